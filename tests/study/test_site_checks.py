import numpy as np
import pytest

from mne_fcncp.study import join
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
    assert models["oslo"].measure_.delay == first
    with pytest.raises(ValueError, match="the trigger delay changed"):
        join(kits / "oslo", sites["oslo"], tmp_path / "oslo", delay=then)
