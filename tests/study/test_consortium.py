"""Tests across sites, summaries and consents, in whole studies over sockets."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from mne_fcncp import read_fcncp
from mne_fcncp.messaging.codec import pack, unpack
from mne_fcncp.messaging.guard import Guard
from mne_fcncp.messaging.transports import tls
from mne_fcncp.messaging.transports.in_process import run
from mne_fcncp.study import (
    amend_study,
    check_site,
    init_study,
    join,
    review_update,
    serve,
)
from mne_fcncp.study.admission import admit
from mne_fcncp.study.study_file import read_policy, read_study
from mne_fcncp.viz import view_of
from mne_fcncp.viz.report import outputs
from mne_fcncp.viz.report.document import assemble_report

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
SITES = ["lyon", "oslo", "turku"]
THREE = '["oslo", "turku"]', str(SITES)
TEST = "[network]", '[[test]]\ncolumn = "group"\n\n[network]'
MASK = "n_cycles = 3", 'n_cycles = 3\nmissing = "mask"'
ALL = "totals", "summaries"


def write_table(folder, subjects, groups):
    table = pd.DataFrame({"participant_id": subjects, "group": groups})
    table.to_csv(folder / "participants.tsv", sep="\t", index=False)


@pytest.fixture
def folders(tmp_path, make_subjects):
    """Sites of 7, 8 and 9. At oslo, two are in a rare group, and two have Oz."""
    patterns = {}
    for seed, site in enumerate(SITES):
        (folder := tmp_path / "data" / site).mkdir(parents=True)
        labels = [f"sub-{site}{n}" for n in range(7 + seed)]
        groups = np.resize(["patient", "control"], len(labels)).astype(object)
        for n, epochs in enumerate(make_subjects(seed, len(labels))):
            epochs.info["bads"] = ["Oz"] * (site == "oslo" and n > 1)
            epochs.save(folder / f"{labels[n]}_epo.fif")
        if site == "oslo":
            groups[:2] = "sibling"
        write_table(folder, labels, groups)
        patterns[site] = folder / "*_epo.fif"
    return patterns


@pytest.fixture
def wire(monkeypatch):
    """Collect the bytes of every reply, by site."""
    sent, respond = {site: [] for site in SITES}, Guard.respond

    def record(guard, request):
        if reply := respond(guard, request):
            sent[guard.name].append(reply)
        return reply

    monkeypatch.setattr(Guard, "respond", record)
    return sent


def numbers(value):
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return [number for item in items for number in numbers(item)]
    return np.ravel(value).tolist() if isinstance(value, float | np.ndarray) else []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "consents"),
    [
        ("joint", [["totals"]] * 3),
        ("joint", [ALL] * 3),
        ("joint", [["totals"], ALL, ALL]),
        ("fcncp", [ALL] * 3),
        ("fcncp without tests", [[]] * 3),
        ("fcncp without tests", [[], ["summaries"], ["summaries"]]),
    ],
)
def test_no_subjects_value_and_no_small_cell_leaves(
    method,
    consents,
    tmp_path,
    study_file,
    joint,
    folders,
    wire,
    write_policy,
    run_study,
):
    changes = {"joint": [joint, TEST], "fcncp": [MASK, TEST]}.get(method, [MASK])
    init_study(study_file(THREE, *changes), tmp_path / "kits")
    policies = {s: write_policy(*own) for s, own in zip(SITES, consents, strict=True)}
    found = run_study(tmp_path / "kits", folders, tmp_path, policies)
    record, has_test = found["coordinator"].record_, TEST in changes
    gave = [s for s, own in zip(SITES, consents, strict=True) if "summaries" in own]
    # Beside a total, turku's figures would give lyon's away.
    named = gave[:1] if has_test and len(gave) == 2 else gave
    # Beside the test's 22 subjects, oslo's size or the total would count the siblings.
    counted = [site for site in named if not (has_test and site == "oslo")]

    for site in SITES:
        own, messages = found[site], [unpack(data) for data in wire[site]]
        personal = [own.components_[site].factors["subject"]]
        personal += getattr(own, "loadings_", {}).values()
        personal += [test.scores for test in own.record_.tests.values()]
        values = np.concatenate([np.ravel(part) for part in personal])
        values = values[(abs(values) > 1e-6) & (abs(values - 1) > 1e-6)]
        readable = numbers([m["body"] for m in messages if m["kind"] != "MaskedTerms"])
        assert len(values) > 10 and len(readable) > 20
        assert not np.isclose(values[:, None], readable, rtol=1e-9, atol=0).any()
        assert not any(b"sub-" in data or b"sibling" in data for data in wire[site])

        by_kind = {m["kind"]: m["body"] for m in messages}
        assert "Terms" not in by_kind
        assert ("SiteReport" in by_kind) == (site in gave)
        effects = by_kind.get("SiteEffects", {}).get("summaries", [])
        assert bool(effects) == (has_test and site in named)
        assert all(min(e["groups"].values(), default=3) >= 3 for e in effects)
        if site in gave:
            report = by_kind["SiteReport"]
            assert ("Oz" in report["cap"]["names"]) == (site != "oslo")
            assert (report["subjects"] is not None) == (site in counted)
            assert ("strength" in report["figures"]) == (
                site in named and method == "joint"
            )
        if gave or has_test:  # every site has the consortium's results
            assert own.record_.withheld == record.withheld
            others = [other for other in SITES if other != site]
            pd.testing.assert_frame_equal(
                own.record_.sites.loc[others], record.sites.loc[others]
            )
        else:  # and otherwise, the conversation is that of the first release
            assert list(by_kind) == ["Candidates", "Upload", "Done"]

    sizes = {site: 7 + SITES.index(site) for site in counted}
    assert record.sites["subjects"].dropna().to_dict() == sizes
    assert record.n_subjects is record.n_trials is None
    assert (record.transport, record.masked) == ("socket", has_test)
    if gave:
        for site in set(SITES) - set(counted):
            assert any(repr(site) in sentence for sentence in record.withheld)
    if method == "joint":
        presence = found["coordinator"].presence_
        assert presence.dropna(axis="columns").columns.tolist() == gave
        for site in gave:
            own = found[site].by_site_.xs(site, level="site")
            told = found["coordinator"].by_site_.xs(site, level="site")
            pd.testing.assert_frame_equal(told.iloc[:, :2], own.iloc[:, :2])
    else:
        assert list(record.maps) == gave
        for site, maps in record.maps.items():
            own = found[site].record_.maps[site].loc[maps.index]
            pd.testing.assert_frame_equal(maps, own)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("untested", "named", "total"),
    [("lyon", {"oslo": 8, "turku": 9}, None), ("turku", {"turku": 9}, 24)],
)
def test_the_size_of_a_site_without_summaries_does_not_follow_from_the_others(
    untested, named, total, tmp_path, study_file, folders, write_policy, run_study
):
    for number, site in enumerate(SITES):
        labels = [f"sub-{site}{n}" for n in range(7 + number)]
        groups = ["n/a"] if site == untested else ["patient", "control"]
        write_table(folders[site].parent, labels, np.resize(groups, len(labels)))
    init_study(study_file(THREE, TEST, MASK), tmp_path / "kits")
    policies = dict.fromkeys(SITES, write_policy(*ALL))
    policies["lyon"] = write_policy("totals")
    found = run_study(tmp_path / "kits", folders, tmp_path, policies)
    record = found["coordinator"].record_
    assert record.sites["subjects"].dropna().to_dict() == named
    assert record.n_subjects == total
    by_site = record.tests["group"].by_site["n_subjects"].dropna()
    assert set(by_site.index.unique("site")) == set(named) - {untested}
    said = any("study's numbers of subjects" in line for line in record.withheld)
    assert said == (total is None)


@pytest.mark.slow
def test_a_test_that_every_site_withholds_has_one_reason_and_no_method(
    tmp_path, study_file, folders, write_policy, run_study
):
    for number, site in enumerate(SITES):
        labels = [f"sub-{site}{n}" for n in range(7 + number)]
        groups = ["patient"] * 2 + ["control"] * (5 + number)
        write_table(folders[site].parent, labels, groups)
    init_study(study_file(THREE, TEST, MASK), tmp_path / "kits")
    policies = dict.fromkeys(SITES, write_policy(*ALL))
    model = run_study(tmp_path / "kits", folders, tmp_path, policies)["coordinator"]
    html = "".join(assemble_report(view_of(model), []).html)
    assert html.count("would single out a small cell") == 1
    assert "The test was not run: see" in html
    for untrue in ("can be scored", "Least squares", "Holm", "a score per component"):
        assert untrue not in html


def test_a_map_that_two_subjects_carry_is_withheld(
    tmp_path, study_file, make_subjects, write_policy, run_study
):
    sites = {"oslo": make_subjects(0, 5, 40), "turku": make_subjects(1, 5, 40)}
    rng = np.random.default_rng(0)
    for epochs in sites["oslo"][2:]:
        epochs.apply_function(lambda data: 1e-5 * rng.standard_normal(data.shape))
    init_study(
        study_file(("= 3\nn_shared = 2", "= 2\nn_shared = 1")), tmp_path / "kits"
    )
    policies = dict.fromkeys(sites, write_policy("summaries"))
    found = run_study(tmp_path / "kits", sites, tmp_path, policies)
    record = found["coordinator"].record_
    assert record.maps["oslo"].isna().all(axis=None)
    assert record.maps["turku"].notna().all(axis=None)
    figure = found["coordinator"].plot_shared(show=False)
    assert "Withheld" in [text.get_text() for ax in figure.axes for text in ax.texts]
    assert record.withheld == [
        "Site 'oslo' withheld its scalp map of component 0, which too few of its "
        "subjects carry."
    ]
    assert found["oslo"].record_.maps["oslo"].notna().all(axis=None)
    pd.testing.assert_frame_equal(
        found["oslo"].agreement_, found["coordinator"].agreement_
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", ["joint", "joint on noise", "nothing shared", "power", "single trials"]
)
def test_a_study_goes_on_from_its_state_after_every_exchange(
    case, study_file, joint, make_epochs, write_policy
):
    test = "[network]", '[[test]]\nconditions = ["left", "right"]\n[network]'
    kind = 'n_cycles = 3\nsfreq = 100\nkind = "{}"'
    changes = {
        "joint": [joint, test],
        "joint on noise": [joint, ("n_components = 3\n", ""), test],
        "nothing shared": [("n_shared = 2", "n_shared = 0"), test],
        "power": [("n_cycles = 3", kind.format("power")), test],
        "single trials": [("n_cycles = 3", kind.format("trial_power"))],
    }
    study = read_study(study_file(*changes[case]))
    method, policy = study.method, read_policy(write_policy(*ALL))
    measured = {
        site: method.measure_site(
            site, admit([make_epochs(4 * k + n) for n in range(4)], site, policy), None
        )
        for k, site in enumerate(study.sites)
    }

    def start():
        sites = {
            site: method.prepare_measured(site, own, policy, None).participant
            for site, own in measured.items()
        }
        return {None: method.lead(study.sites), **sites}

    whole, parties = start(), start()
    run(whole[None], whole)
    while requests := parties[None].requests():
        parties[None].advance({s: parties[s].handle(r) for s, r in requests.items()})
        states = {name: pack(party.get_state()) for name, party in parties.items()}
        for name, party in (parties := start()).items():
            party.set_state(unpack(states[name]))
    assert pack(parties[None].get_state()) == pack(whole[None].get_state())
    served = method.result(leader=parties[None])
    assert (served.record_.n_subjects, served.record_.n_trials) == (8, 96)
    assert served.record_.components.empty == case.endswith(("noise", "shared"))
    own = method.result(participant=parties["oslo"]).record_
    pd.testing.assert_frame_equal(own.sites, served.record_.sites)
    assert list(own.tests) == ["left against right"] * (test in changes[case])


def test_real_tests_equal_statsmodels_and_the_fit_on_one_machine(
    tmp_path, data_path, study_file, joint, write_policy, run_study, run, monkeypatch
):
    root = data_path / "uci-visual"
    table = pd.read_csv(root / "participants.tsv", sep="\t")
    table["site"] = np.resize(SITES, len(table))
    sites = {
        s: [root / p for p in own.participant_id] for s, own in table.groupby("site")
    }
    tests = TEST[1].replace("\n\n", '\n[[test]]\nconditions = ["match", "nonmatch"]\n')
    study = study_file(
        THREE,
        (joint[0], "[joint]\nn_components = 3\nmax_iter = 10\n"),
        (TEST[0], tests),
        ("start = 6, stop = 24, step = 2", "start = 6, stop = 18, step = 4"),
        ("start = 0.0, stop = 0.6, step = 0.05", "start = 0.1, stop = 0.5, step = 0.1"),
    )
    init_study(study, tmp_path / "kits")
    policies = dict.fromkeys(sites, write_policy(*ALL))
    found = run_study(tmp_path / "kits", sites, tmp_path, policies)
    served = read_fcncp(tmp_path / "coordinator/model-fcncp.h5").record_.tests

    for name, result in served.items():
        assert result.scores is None
        scores = [found[site].record_.tests[name].scores for site in SITES]
        for component, row in result.table.iterrows():
            wide = pd.concat(own.sel(component=component).to_pandas() for own in scores)
            pooled = table.join(wide, on="participant_id")
            if name == "group":
                pooled["y"] = pooled[["single", "match", "nonmatch"]].mean(axis=1)
                pooled["x"] = 1.0 * (pooled["group"] == "alcoholic")
                fit = smf.ols("y ~ site + x", pooled).fit(cov_type="HC3", use_t=True)
            else:
                fit = smf.ols("I(match - nonmatch) ~ 1", pooled).fit()
            theirs = [part.iloc[-1] for part in (fit.params, fit.bse, fit.pvalues)]
            ours = row[["estimate", "standard_error", "p_value"]].astype(float)
            assert row["n_subjects"] == fit.nobs == 20
            np.testing.assert_allclose(ours, theirs, rtol=1e-8)
        for site in SITES:
            pd.testing.assert_frame_equal(
                found[site].record_.tests[name].table, result.table
            )

    models = []
    monkeypatch.setattr(outputs, "write_outputs", lambda m, *_, **__: models.append(m))
    options = [f"--site={site}={path}" for site in SITES for path in sites[site]]
    status, output, _ = run("fit", "--study", study, *options, "--out", tmp_path / "f")
    assert status == 0
    printed = output.split("Test 'group'")[1].splitlines()[3].split()
    assert float(printed[2]) == pytest.approx(served["group"].table.estimate[0], 0.01)
    (here,) = models
    assert (here.record_.study, here.record_.transport) == ("test", "in_process")
    pd.testing.assert_frame_equal(here.by_site_, found["coordinator"].by_site_)
    pd.testing.assert_frame_equal(here.record_.sites, found["lyon"].record_.sites)
    for name, result in served.items():
        pd.testing.assert_frame_equal(here.record_.tests[name].table, result.table)


@pytest.mark.slow
def test_every_site_hears_of_a_wrong_spelling_before_the_fit(
    tmp_path, study_file, folders, wire, write_policy, monkeypatch
):
    monkeypatch.setattr(tls, "LINGER", 120)  # for sites that have not heard
    kits = init_study(study_file(THREE, TEST, MASK), tmp_path / "kits")
    labels = [f"sub-lyon{n}" for n in range(7)]
    write_table(tmp_path, labels, np.resize(["patient", "ctrl"], 7))
    tables, policy = {"lyon": tmp_path / "participants.tsv"}, write_policy("totals")
    with ThreadPoolExecutor(4) as pool:
        parties = [pool.submit(serve, tmp_path / "kits/coordinator")]
        for site, kit in kits.items():
            options = {"participants": tables.get(site), "policy": policy}
            parties += [
                pool.submit(join, kit, folders[site], tmp_path / site, **options)
            ]
        for party in parties:
            with pytest.raises((ValueError, RuntimeError), match=r"'lyon' has \['ctrl"):
                party.result(timeout=100)
    assert [unpack(data)["kind"] for data in wire["lyon"]] == ["Codebook"]


def test_a_site_sees_a_new_method_and_test_before_accepting(kits, study_file, joint):
    amend_study(kits, study_file(joint, TEST))
    changes = review_update(kits / "oslo", kits / "update.json")
    assert "joint" in changes and '"group"' in changes


def test_the_check_shows_groups_and_missing_values(
    tmp_path, study_file, folders, write_policy, run
):
    kit = init_study(study_file(THREE, TEST), tmp_path / "kits")["lyon"]
    with pytest.raises(ValueError, match=r"add \['totals'\] to 'allow'"):
        check_site(kit, folders["lyon"])
    labels = [f"sub-lyon{n}" for n in range(7)]
    write_table(tmp_path, labels, ["ill", "well"] * 3 + ["n/a"])
    options = ["join", kit, folders["lyon"], "--check", "--policy", write_policy(*ALL)]
    table = "--participants", tmp_path / "participants.tsv"
    _, output, _ = run(*options, *table, "--details")
    assert "own data show: 1 of 7 subjects from" in output
    for part in ("84 trials", "'ill' 3, 'well' 3", "lack of 'group': 1", "SiteReport"):
        assert part in output
    _, _, errors = run(*options, "--participants", "absent.tsv")
    assert "no participants table absent.tsv" in errors


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("column", "colum"), r"test\[0\].colum: unknown key. Use 'column'"),
        (("[[test]]", "[test]"), r"\[\[test\]\]"),
        (("[[test]]", '[[test]]\ncolumn = "group"\n[[test]]'), "two tests are called"),
        (("n_cycles = 3", 'n_cycles = 3\nkind = "trial_power"\nsfreq = 99'), "trials"),
    ],
)
def test_a_wrong_test_is_refused_with_the_study_file(study_file, change, message):
    with pytest.raises(ValueError, match=message):
        read_study(study_file(TEST, change))
