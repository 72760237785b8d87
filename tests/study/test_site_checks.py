import numpy as np
import pandas as pd
import pytest

from mne_fcncp import FCNCP
from mne_fcncp.datasets import simulate_epochs
from mne_fcncp.study import check_site, init_study, join, read_audit
from mne_fcncp.study.flower import prepare_site
from mne_fcncp.study.flower.store import read_site
from mne_fcncp.study.running import fit_study


def late(subjects):
    return [epochs.copy().shift_time(0.06) for epochs in subjects]


def test_a_study_on_one_machine_corrects_a_delay(study_file, no_axes, make_subjects):
    sites, fname = (
        {"oslo": make_subjects(0), "turku": make_subjects(1)},
        study_file(no_axes),
    )
    expected = fit_study(fname, sites, {}, None)
    sites["turku"] = late(sites["turku"])
    found = fit_study(fname, sites, {}, None, {"turku": 0.06})
    np.testing.assert_allclose(
        found.shared_["time"], expected.shared_["time"], atol=1e-4
    )
    assert found.measure_.delay == {"oslo": 0, "turku": 0.06}
    lags = [model.site_checks_["lag"] for model in (found, expected)]
    np.testing.assert_allclose(*lags, atol=0.0015, equal_nan=False)


def test_flower_keeps_the_erp_and_settings(kits, make_subjects, tmp_path):
    subjects = make_subjects(0)
    folder = prepare_site(kits / "oslo", late(subjects), tmp_path / "oslo", delay=0.06)
    stored = read_site(folder).measured
    assert (stored.settings.delay, stored.settings.sfreqs) == (0.06, (100,))
    np.testing.assert_allclose(stored.erp["time"], subjects[0].times, atol=1e-12)
    np.testing.assert_allclose(stored.erp[1, 0], subjects[1].average().data)


@pytest.mark.parametrize(("first", "then"), [(0.05, 0), (0, 0.05)])
def test_a_run_does_not_resume_with_another_delay(
    kits, make_subjects, run_study, tmp_path, first, then
):
    sites = {"oslo": make_subjects(0), "turku": make_subjects(1)}
    models = run_study(kits, sites, tmp_path, delays={"oslo": first})
    assert models["oslo"].site_checks_.loc["oslo", "delay"] == first
    assert models["coordinator"].site_checks_["delay"].isna().all()  # no averages
    with pytest.raises(ValueError, match="the trigger delay changed"):
        join(kits / "oslo", sites["oslo"], tmp_path / "oslo", delay=then)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_every_party_has_the_table_of_one_machine_less_what_is_withheld(
    tmp_path, study_file, write_policy, run_study
):
    rates = [100, 128, 100]
    simulated = simulate_epochs(
        3, 2, 0, 4, n_trials=8, sfreq=rates, montage="biosemi16", snr=4, random_state=0
    )
    sites = dict(zip(["lyon", "oslo", "turku"], simulated.sites.values(), strict=True))
    sites["oslo"] = [epochs.drop_channels("Fp1") for epochs in late(sites["oslo"])]
    sites["turku"] = [epochs["left"] for epochs in late(sites["turku"])]
    delays = {"turku": 0.06}
    fname = study_file(
        ('["oslo", "turku"]', str(list(sites))), ("[network]", "[averages]\n[network]")
    )
    init_study(fname, kits := tmp_path / "kits")
    policies = dict.fromkeys(sites, write_policy("totals", "averages", "summaries"))
    policies["lyon"] = write_policy("totals", "averages")
    with pytest.warns(RuntimeWarning, match="at site 'oslo' comes .* later"):
        here = fit_study(fname, sites, {}, None, delays)
        plain = FCNCP(1, 1, measure=here.measure_, n_init=1, max_iter=1).fit(sites)
        found = run_study(kits, sites, tmp_path, policies, delays)

    expected = here.site_checks_
    assert expected.loc["oslo", "lag"] == pytest.approx(0.06, abs=0.005)
    assert expected["common_channels"].tolist() == [15] * 3
    for model in (plain, found.pop("lyon")):
        pd.testing.assert_frame_equal(model.site_checks_, expected, atol=0.0015)
    for model in found.values():
        table = model.site_checks_
        pd.testing.assert_frame_equal(table[1:], expected[1:], atol=0.0015)
        assert table.loc["lyon"].dropna().to_dict() == {"withheld": True}
    for site, tells in {"lyon": False, "oslo": True}.items():
        assert ("check.lag" in str([*read_audit(tmp_path / site)["values"]])) == tells
        preview = check_site(kits / site, sites[site], policy=policies[site])
        assert ("CheckedReport" in preview) == tells
