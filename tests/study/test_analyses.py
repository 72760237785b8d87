"""Averages, regions and whole-map tests in whole studies."""

import itertools

import mne
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from mne_fcncp import ITPC, read_fcncp
from mne_fcncp.evaluation import compare_conditions, grand_average
from mne_fcncp.federation.maps import procedure
from mne_fcncp.federation.maps.messages import AddOn
from mne_fcncp.messaging import protocol
from mne_fcncp.messaging.codec import pack, unpack
from mne_fcncp.messaging.guard import Guard
from mne_fcncp.messaging.policy import Policy, PolicyError
from mne_fcncp.messaging.sums import Terms
from mne_fcncp.messaging.transports.in_process import run
from mne_fcncp.study import check_site, init_study, join
from mne_fcncp.study.admission import admit
from mne_fcncp.study.study_file import read_study
from mne_fcncp.viz.report import outputs

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
SITES = ["lyon", "oslo", "turku"]
THREE = '["oslo", "turku"]', str(SITES)
MASK = "n_cycles = 3", 'n_cycles = 3\nmissing = "mask"'
ALL = "totals", "averages", "summaries"
REGION = '[[region]]\nname = "back"\nchannels = ["Pz", "Oz"]\nfmax = 12\ntmin = 0.2\n'
TABLES = f"""\
[averages]
column = "group"

{REGION}
[[test]]
column = "group"
on = "regions"

[[test]]
conditions = ["left", "right"]
on = "map"
"""


def adding(tables):
    return "[network]", f"{tables}\n[network]"


@pytest.fixture
def save(tmp_path):
    """Write a site's subjects and their groups, and return the pattern of its files."""

    def write(site, subjects, groups):
        (folder := tmp_path / "data" / site).mkdir(parents=True)
        labels = [f"sub-{site}{n}" for n in range(len(subjects))]
        for label, epochs in zip(labels, subjects, strict=True):
            epochs.save(folder / f"{label}_epo.fif", fmt="double")
        table = pd.DataFrame({"participant_id": labels, "group": groups})
        table.to_csv(folder / "participants.tsv", sep="\t", index=False)
        return folder / "*_epo.fif"

    return write


def test_real_results_equal_mne_and_statsmodels_at_every_party(
    tmp_path, data_path, study_file, write_policy, run_study, run, monkeypatch
):
    root = data_path / "uci-visual"
    table = pd.read_csv(root / "participants.tsv", sep="\t")
    table["site"] = np.resize(SITES, len(table))
    sites = {
        s: [root / p for p in own.participant_id] for s, own in table.groupby("site")
    }
    picks, freqs, times = ["Pz", "Oz", "P3", "P4"], [6, 12, 18], [0.25, 0.375, 0.5]
    study = study_file(
        THREE,
        adding(TABLES.replace('"left", "right"', '"match", "nonmatch"')),
        ("{ start = 6, stop = 24, step = 2 }", f"{freqs}\npicks = {picks}"),
        ("{ start = 0.0, stop = 0.6, step = 0.05 }", str(times)),
        ("n_cycles = 3", "n_cycles = 2\ndebias = false"),
    )
    init_study(study, tmp_path / "kits")
    policies = dict.fromkeys(sites, write_policy(*ALL))
    found = run_study(tmp_path / "kits", sites, tmp_path, policies)
    models = []
    monkeypatch.setattr(outputs, "write_outputs", lambda m, *_, **__: models.append(m))
    options = [f"--site={site}={path}" for site in SITES for path in sites[site]]
    assert run("fit", "--study", study, *options, "--out", tmp_path / "f")[0] == 0

    files = [next(root.glob(f"{p}/eeg/*_epo.fif")) for p in table.participant_id]
    pooled = [mne.read_epochs(file).pick(["PZ", "OZ", "P3", "P4"]) for file in files]
    alcoholic = table.index[table["group"] == "alcoholic"]
    erp = mne.grand_average([pooled[row]["match"].average() for row in alcoholic])
    measure = ITPC(freqs, n_cycles=2, times=times, debias=False)
    tensor = measure.fit_transform(pooled)
    table["y"] = tensor[:, :, :2, :2].mean(tensor.dims[1:])
    table["x"] = 1.0 * (table["group"] == "alcoholic")
    fit = smf.ols("y ~ site + x", table).fit(cov_type="HC3", use_t=True)
    by_site = {site: tensor[own.index] for site, own in table.groupby("site")}
    anywhere = compare_conditions(measure, by_site, ["match", "nonmatch"])

    served = read_fcncp(tmp_path / "coordinator/model-fcncp.h5")
    for model in (served, found["lyon"], *models):
        averages, (region, whole) = model.record_.averages, model.record_.tests.values()
        evoked = averages.evoked["match/alcoholic"]
        np.testing.assert_allclose(evoked.data, erp.data, rtol=1e-6, atol=1e-15)
        mean = tensor.sel(condition="single").mean("subject")
        np.testing.assert_allclose(averages.tfr["single"].data, mean, rtol=1e-6)
        ours = region.table.loc["back", ["estimate", "standard_error", "p_value"]]
        theirs = [part["x"] for part in (fit.params, fit.bse, fit.pvalues)]
        np.testing.assert_allclose(ours.astype(float), theirs, rtol=1e-6)
        assert region.regions["back"]["tmax"] == 0.5
        pd.testing.assert_frame_equal(whole.table, anywhere.table, rtol=1e-6)
        np.testing.assert_allclose(whole.maps["t"], anywhere.maps["t"], rtol=1e-6)


@pytest.mark.slow
def test_no_subjects_map_and_no_small_cell_leaves(
    tmp_path, study_file, make_epochs, save, write_policy, run_study, monkeypatch
):
    """At oslo, two are in a rare group, one lacks a condition, one Fp1, most T7."""
    names = ["Cz", "Fp1", "Pz", "Oz", "T7"]
    subjects = {
        site: [
            make_epochs(10 * k + n, names=names)
            for n in range(9 if site == "oslo" else 6)
        ]
        for k, site in enumerate(SITES)
    }
    subjects["oslo"][0].info["bads"] = ["Fp1"]
    subjects["oslo"][8] = subjects["oslo"][8]["left"]
    for epochs in subjects["oslo"][2:]:
        epochs.info["bads"] = ["T7"]
    groups = ["patient", "control"] * 3 + ["sibling"] * 2 + ["control"]
    sites = {s: save(s, own, groups[: len(own)]) for s, own in subjects.items()}
    init_study(study_file(THREE, MASK, adding(TABLES)), tmp_path / "kits")

    wire, terms = {site: [] for site in SITES}, {site: [] for site in SITES}
    respond, compute = Guard.respond, Guard._compute

    def record_bytes(guard, request):
        wire[guard.name].append(reply := respond(guard, request))
        return reply

    def record_terms(guard, step, data, request):
        reply, encoded = compute(guard, step, data, request)
        if isinstance(reply, Terms):
            terms[guard.name].append(reply)
        return reply, encoded

    monkeypatch.setattr(Guard, "respond", record_bytes)
    monkeypatch.setattr(Guard, "_compute", record_terms)
    policies = dict.fromkeys(SITES, write_policy(*ALL))
    served = run_study(tmp_path / "kits", sites, tmp_path, policies)["coordinator"]

    for site in SITES:
        sent = [data for data in wire[site] if data]
        by_kind = {unpack(data)["kind"]: unpack(data)["body"] for data in sent}
        assert "Terms" not in by_kind and "MaskedTerms" in by_kind
        assert not any(b"sub-" in data or b"sibling" in data for data in sent)
        assert ("T7" in by_kind["MapAxes"]["cap"]["names"]) == (site != "oslo")
        # Even under its mask, no term rests on one or two subjects.
        counts = [own.exact["counts"] for own in terms[site] if "energy" in own.exact]
        assert len(counts) == 3
        assert set(np.concatenate(counts, axis=None)) - {0} == {3, 6}

    # No combination of what oslo adds to totals is a subject's ERP, or a pair's sum.
    erps = [own["left"].average("Cz").data[0] for own in subjects["oslo"]]
    [sums] = [
        own.bounded["sums"][0, :, 0]
        for own in terms["oslo"]
        if "sums" in own.bounded and own.bounded["sums"].shape[-1] == len(erps[0])
    ]
    sets = [*itertools.combinations(erps, 1), *itertools.combinations(erps, 2)]
    few = np.array([np.sum(own, axis=0) for own in sets]).T
    patients = np.sum(erps[:6:2], axis=0)[:, None]
    targets = np.hstack([few, patients])
    targets /= np.linalg.norm(targets, axis=0)
    unexplained = np.linalg.lstsq(sums.T, targets)[1]
    assert unexplained[:-1].min() > 0.15 and unexplained[-1] < 1e-12

    averages = served.record_.averages
    assert averages.counts.loc["left"].tolist() == [18, 15, 18, 18, 12]
    assert averages.cells["n_subjects"].tolist() == [18, 18, 9, 9, 9, 9]
    assert "Site 'oslo' withheld a few subjects" in averages.withheld[0]
    assert "Site 'oslo' withheld some electrodes" in averages.withheld[1]


def in_process(method, subjects, policies):
    """Return what makes a study's parties anew."""
    measured = {
        site: method.measure_site(site, admit(own, site, policies[site]), None)
        for site, own in subjects.items()
    }

    def start():
        sites = {
            site: method.prepare_measured(site, own, policies[site], None).participant
            for site, own in measured.items()
        }
        return {None: method.lead(list(subjects)), **sites}

    return start


def test_an_average_less_a_test_is_no_small_cell(study_file, make_epochs, save):
    """One subject has no group, so the test lacks that subject. So must the average."""
    tables = f'[averages]\n{REGION}[[test]]\ncolumn = "group"\non = ["back"]\n'
    method = read_study(study_file(adding(tables))).method
    subjects = [make_epochs(n) for n in range(13)]
    groups = ["patient", "control"] * 3
    sites = {
        "oslo": save("oslo", subjects[:6], groups),
        "turku": save("turku", subjects[6:], [*groups, "n/a"]),
    }
    parties = in_process(method, sites, dict.fromkeys(sites, Policy(allow=[*ALL])))()
    run(parties[None], parties)
    found = method.result(leader=parties[None]).record_.averages.evoked["left"]
    expected = mne.grand_average([own["left"].average() for own in subjects[:12]])
    np.testing.assert_allclose(found.data, expected.data, rtol=1e-6, atol=1e-15)


def test_the_strengths_less_the_averages_are_no_small_cell(
    study_file, joint, make_epochs, save
):
    """A strength is a mean over all subjects, and the averages lack one at turku."""
    tables = adding('[averages]\ncolumn = "group"')
    once = "n_components = 3", "n_components = 1\nn_init = 1"
    method = read_study(study_file(joint, once, tables)).method
    subjects = [make_epochs(n, n_trials=4) for n in range(7)]
    sites = {
        "oslo": save("oslo", subjects[:3], ["patient"] * 3),
        "turku": save("turku", subjects[3:], ["patient"] * 3 + ["n/a"]),
    }
    parties = in_process(method, sites, dict.fromkeys(sites, Policy(allow=[*ALL])))()
    run(parties[None], parties)
    model = method.result(leader=parties[None])
    told = model.by_site_.loc[0, ["strength", "standard_error"]].notna()
    assert told.loc["oslo"].all() and not told.loc["turku"].any()
    assert "Site 'turku' withheld its strengths" in model.record_.withheld[-1]
    assert "part of the means" not in model.record_.averages.withheld[0]


def test_a_subject_who_lacks_an_electrode_is_hidden_among_others(
    study_file, make_epochs, save
):
    """Where neighbours are alike, their sums differ by those who lack one of them."""
    method = read_study(study_file(MASK, adding('[averages]\ncolumn = "group"'))).method
    subjects = [make_epochs(n) for n in range(19)]
    for epochs in subjects:
        epochs._data[:, 0] = epochs._data[:, 1]
    subjects[12].info["bads"] = ["Fp1"]
    sites = {
        "oslo": save("oslo", subjects[:13], ["control"] * 6 + ["patient"] * 7),
        "turku": save("turku", subjects[13:], ["patient", "control"] * 3),
    }
    parties = in_process(method, sites, dict.fromkeys(sites, Policy(allow=[*ALL])))()
    run(parties[None], parties)
    found = method.result(leader=parties[None]).record_.averages
    counts = found.counts[["Fp1", "Cz"]]
    assert counts.loc["left/control"].tolist() == [9, 9]
    assert counts.loc["left/patient"].tolist() == [7, 10]
    difference = [-7, 10] @ found.evoked["left/patient"].data[:2]
    erps = np.vstack([own["left"].average("Cz").data for own in subjects])
    shares = np.linalg.lstsq(erps.T, difference)[0].round(6)
    assert sorted(shares) == [0] * 16 + [1] * 3 and shares[12] == 1


@pytest.mark.slow
@pytest.mark.parametrize("gives_summaries", [True, False])
def test_an_electrode_of_one_site_needs_its_summaries(
    study_file, make_epochs, save, gives_summaries
):
    """Oslo alone has both groups at Fp1, though lyon, which has one, has Fp1 too."""
    tables = '[[test]]\ncolumn = "group"\non = "map"\n[averages]\n'
    method = read_study(study_file(THREE, adding(tables))).method
    caps = {"lyon": ["Fp1", "Cz"], "oslo": ["Fp1", "Cz"], "turku": ["Cz", "Oz"]}
    sites = {
        site: save(
            site,
            [make_epochs(6 * k + n, names=caps[site]) for n in range(6)],
            ["n/a"] * 6 if site == "lyon" else ["patient", "control"] * 3,
        )
        for k, site in enumerate(SITES)
    }
    policies = dict.fromkeys(SITES, Policy(allow=[*ALL][: 2 + gives_summaries]))
    policies["lyon"] = Policy(allow=[*ALL])
    parties = in_process(method, sites, policies)()
    run(parties[None], parties)
    [test] = method.result(leader=parties[None]).record_.tests.values()
    assert ("Fp1" in test.maps["channel"].values) == gives_summaries
    assert any("'Fp1' are withheld" in s for s in test.withheld) != gives_summaries


@pytest.mark.slow
def test_a_study_goes_on_from_its_state_after_every_exchange(
    study_file, joint, make_epochs, save, monkeypatch
):
    monkeypatch.setattr(procedure, "BLOCK", 2500)
    method = read_study(study_file(joint, adding(TABLES))).method
    sites = {
        site: save(site, [make_epochs(6 * k + n) for n in range(6)], [*"ab" * 3])
        for k, site in enumerate(["oslo", "turku"])
    }
    start = in_process(method, sites, dict.fromkeys(sites, Policy(allow=[*ALL])))
    whole, parties = start(), start()
    run(whole[None], whole)
    while requests := parties[None].requests():
        parties[None].advance({s: parties[s].handle(r) for s, r in requests.items()})
        if parties[None].effects.finished:
            states = {name: pack(party.get_state()) for name, party in parties.items()}
            for name, party in (parties := start()).items():
                party.set_state(unpack(states[name]))
    assert pack(parties[None].get_state()) == pack(whole[None].get_state())
    expected = grand_average(method.measure.build(), sites, column="group")
    for party in ({"leader": parties[None]}, {"participant": parties["oslo"]}):
        found = method.result(**party).record_.averages
        assert found._maps.equals(expected._maps) and found._erps.equals(expected._erps)

    with pytest.raises(protocol.ProtocolError, match="AddOn is not due"):
        parties["oslo"].handle(AddOn(totals={}))


def test_maps_need_their_own_consent_and_regions_do_not(
    tmp_path, study_file, make_epochs, write_policy
):
    subjects = [make_epochs(n, names=["Cz", "Pz"]) for n in range(3)]
    test = '[[test]]\nconditions = ["left", "right"]\non = "{}"\n'
    earlier = write_policy("totals", "summaries")
    for number, tables in enumerate(["[averages]", test.format("map")]):
        kits = init_study(study_file(adding(tables)), tmp_path / str(number))
        with pytest.raises(PolicyError, match="averages"):
            join(kits["oslo"], subjects, tmp_path / "out", policy=earlier)
    kits = init_study(
        study_file(adding(REGION + test.format("regions"))), tmp_path / "r"
    )
    with pytest.warns(RuntimeWarning, match="Site 'oslo': the region 'back' cannot"):
        text = check_site(kits["oslo"], subjects, policy=earlier)
    assert "region 'back' cannot be scored" in text


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (REGION, r"region\[0\]: no test is on 'back'.* on = \[.back.\]"),
        (REGION.replace("[[region]]", "[region]"), r"\[\[region\]\], in double"),
        (TABLES.replace(REGION, ""), r"test\[0\]: it is on the regions \[\]"),
        (
            TABLES.replace('"regions"', '["back", "bak"]'),
            r"'bak'\], and the file has \['back",
        ),
        (TABLES + REGION, "two regions are called 'back'"),
        (TABLES.replace("tmin = 0.2", "tmin = 200"), "none of the measure's times"),
        (TABLES.replace('"map"', '"maps"'), "on.*'map'"),
        (TABLES.replace('"right"]', '"right", "up"]'), "compares two"),
        ("[averages]\ncolum = 'group'", "colum"),
    ],
)
def test_a_wrong_table_is_refused_with_the_study_file(study_file, tables, message):
    with pytest.raises(ValueError, match=message):
        read_study(study_file(adding(tables)))
