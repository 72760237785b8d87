"""JointNCP from a study file, over sockets."""

import numpy as np
import pytest

from mne_fcncp import ITPC, JointNCP
from mne_fcncp.study import check_site, init_study, join, read_audit

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.mark.slow
def test_a_study_gives_the_in_process_model(
    tmp_path, study_file, joint, make_subjects, run_study, write_policy
):
    init_study(study_file(joint, ("n_components = 3\n", "")), tmp_path / "kits")
    sites = {"oslo": make_subjects(0, n_trials=30), "turku": make_subjects(1, 4, 30)}
    sites["oslo"][0].info["bads"] = ["Cz"]
    policy = write_policy("totals")
    preview = check_site(tmp_path / "kits/oslo", sites["oslo"], policy=policy)
    found = run_study(tmp_path / "kits", sites, tmp_path, dict.fromkeys(sites, policy))

    times = np.arange(13) / 20
    measure = ITPC(
        range(6, 25, 2), n_cycles=3, times=times, debias=True, missing="mask"
    )
    expected = JointNCP(measure=measure, max_iter=2, random_state=0).fit(sites)
    assert expected.n_components_ > 0
    for model in found.values():
        for mode, profiles in expected.shared_.items():
            np.testing.assert_allclose(model.shared_[mode], profiles, atol=1e-9)
    assert found["coordinator"].loadings_ == {}
    record = found["coordinator"].record_
    assert (record.n_subjects, record.n_trials) == (7, 210)
    assert record.sites.isna().all(axis=None)
    for site, loadings in expected.loadings_.items():
        np.testing.assert_allclose(found[site].loadings_[site], loadings, atol=1e-9)

    terms = [line for line in preview.splitlines() if line.startswith("  Terms")]
    assert terms and all(line.endswith(", masked") for line in terms)
    assert preview.count("masked: random numbers") == 1
    log = read_audit(tmp_path / "oslo")
    assert log["masked"][log["kind"] == "Terms"].all()
    for kind, shapes in zip(log["kind"], log["shapes"], strict=True):
        assert kind in preview
        assert kind == "KeyOffer" or all(f"{name}: " in preview for name in shapes)


@pytest.mark.slow
def test_a_coordinator_learns_of_a_decrease_from_masked_sums(
    tmp_path, study_file, joint, induced, run_study, write_policy
):
    sites, ersp = induced
    tests = "[network]", '[[test]]\nconditions = ["left", "right"]\n[network]'
    init_study(
        study_file(joint, ersp, tests, ("nents = 3", "nents = 1")), tmp_path / "kits"
    )
    policies = dict.fromkeys(sites, write_policy("totals"))
    found = run_study(tmp_path / "kits", sites, tmp_path, policies)
    served = found["coordinator"]
    assert served.record_.masked and served.measure_.baseline == (-0.25, -0.16)
    assert served.summary()["direction"].tolist() == ["decrease"]
    (test,) = served.record_.tests.values()
    assert (test.table[["mean_left", "mean_right"]] < -1).all(axis=None)
    expected = JointNCP(1, measure=served.measure_, max_iter=2, random_state=0).fit(
        sites
    )
    for site, loadings in expected.loadings_.items():
        np.testing.assert_allclose(found[site].loadings_[site], loadings, atol=1e-8)


def test_a_site_is_told_which_consent_to_add(study_file, joint, tmp_path):
    own = init_study(study_file(joint), tmp_path / "joint")["oslo"]
    with pytest.raises(ValueError, match=r"add \['totals'\] to 'allow'.*masked sums"):
        join(own, ["absent-epo.fif"], tmp_path / "out")
