import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_fcncp import FCNCP, ITPC, NCP, JointNCP, Power
from mne_fcncp.evaluation import compare_conditions
from mne_fcncp.fusion.subjects import name_subjects

AXES = {"freqs": [8, 12], "n_cycles": 3, "times": [0, 0.1, 0.2]}
EVENTS = {"target": 1, "target/miss": 2, "standard": 3}
ONE_TRIAL = "'right' has one trial"


@pytest.mark.parametrize("measure", [ITPC, Power])
def test_an_event_that_is_also_a_tag_is_reported_once(make_epochs, measure):
    subjects = [make_epochs(n, event_id=EVENTS) for n in range(2)]
    with pytest.warns(RuntimeWarning, match="only the event 'target'.*/miss") as said:
        tensor = measure(**AXES, conditions=["target"]).fit_transform(subjects)
    assert len(said) == 1 and (tensor.n_trials == 4).all()
    for conditions in (None, ["target", "target/miss"]):  # apart, as advised
        apart = measure(**AXES, conditions=conditions).fit(subjects).transform(subjects)
        assert_array_equal(apart.sel(condition=["target"]), tensor)
    n_tagged = len(subjects[0]["target"])
    subjects[0].event_id["target/other"] = subjects[0].event_id.pop("target")
    pooled = measure(**AXES, conditions=["target"]).fit_transform(subjects[:1])
    assert pooled.n_trials.item() == n_tagged == 8


def test_fusion_reports_an_event_that_is_also_a_tag(make_epochs):
    with pytest.warns(RuntimeWarning, match="only the event 'target'"):
        name_subjects([make_epochs(event_id=EVENTS)], ["target"])


def test_one_condition_does_not_stand_in_for_another(make_epochs):
    misses = make_epochs(1, event_id={"target/miss": 2, "standard": 3})
    subjects = [make_epochs(event_id=EVENTS), misses]
    measure = ITPC(**AXES, missing="mask")
    for tensor in (measure.fit_transform(subjects), measure.transform(subjects)):
        lacking = tensor[1].sel(condition="target")
        assert lacking.isnull().all() and lacking.n_trials == 0


def with_rare(epochs, n_trials):
    """Keep this many trials of the condition 'right'."""
    return epochs.copy().drop(np.flatnonzero(epochs.events[:, 2] == 2)[n_trials:])


def as_itc(epochs):
    options = {"n_cycles": 3, "average": True, "return_itc": True}
    return {
        name: epochs[name].compute_tfr("morlet", [8, 12], **options)[1]
        for name in epochs.event_id
    }


@pytest.mark.parametrize("debias", [False, True])
@pytest.mark.parametrize(
    "form",
    [
        lambda epochs: epochs,
        lambda epochs: {name: epochs[name] for name in epochs.event_id},
        lambda epochs: epochs.compute_tfr(
            "morlet", [8, 12], n_cycles=3, output="complex"
        ),
        as_itc,
    ],
)
def test_one_trial_is_missing_data(make_epochs, form, debias):
    subjects = [make_epochs(), form(with_rare(make_epochs(1), 1))]
    measure = ITPC(**AXES, debias=debias)
    with pytest.raises(ValueError, match=f'2: .*{ONE_TRIAL}.*"mask".*`conditions`'):
        measure.fit(subjects)
    left = ITPC(**AXES, debias=debias, conditions=["left"]).fit_transform(subjects)
    with pytest.warns(RuntimeWarning, match=f"2: .*{ONE_TRIAL}.*treated as missing"):
        tensor = measure.set_params(missing="mask").fit_transform(subjects)
    assert tensor[1, 1].isnull().all() and tensor.n_trials[1, 1] == 0
    assert_array_equal(tensor[:, :1], left)


def test_a_subject_of_single_trials_is_refused_under_a_mask(make_epochs):
    with pytest.raises(ValueError, match=r"one trial.*Leave the subject out"):
        ITPC(**AXES, missing="mask").fit([make_epochs(), make_epochs(1)[:2]])


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [NCP, FCNCP, JointNCP])
def test_estimators_and_tests_take_one_trial_as_none(make_epochs, estimator):
    results = []
    for n_trials in (0, 1):
        subjects = [make_epochs(n) for n in range(12)]
        subjects[0] = with_rare(subjects[0], n_trials)
        subjects[1] = with_rare(subjects[1], 3)  # one of its halves is a single trial
        X = subjects if estimator is NCP else {"a": subjects[:6], "b": subjects[6:]}
        measure = ITPC(**AXES, debias=True, missing="mask")
        model = estimator(1, measure=measure, max_iter=5, random_state=0)
        if estimator is FCNCP:
            model.set_params(n_shared=1)
        with warnings.catch_warnings(action="ignore"):
            test = compare_conditions(model.fit(X), X, random_state=0)
            loadings = model.transform(subjects[:2])
        assert np.isfinite(test.table["p_value"]).all()
        results.append(np.r_[test.table["p_value"], loadings.ravel()])
    assert_allclose(*results)


def test_a_new_subject_may_have_one_trial_though_the_fit_had_no_mask(make_epochs):
    sites = {
        name: [make_epochs(k + n) for n in range(3)] for name, k in [("a", 0), ("b", 3)]
    }
    model = JointNCP(1, measure=ITPC(**AXES, debias=True), max_iter=5, random_state=0)
    new = [make_epochs(6), make_epochs(7)]
    with warnings.catch_warnings(action="ignore"):
        model.fit(sites)
        none, one = (
            model.find_presence([*new, with_rare(make_epochs(8), n)]) for n in (0, 1)
        )
    assert one.equals(none)


@pytest.mark.filterwarnings("ignore")
def test_the_command_takes_the_advice_on_one_trial(make_epochs, fit_command, tmp_path):
    for n in range(4):
        with_rare(make_epochs(n), 6 if n else 1).save(tmp_path / f"{n}-epo.fif")
    sites = [f"--site=a={tmp_path}/[01]-epo.fif", f"--site=b={tmp_path}/[23]-epo.fif"]
    assert "--missing mask" in fit_command(*sites, "--missing", "common")
    model = fit_command(*sites, "--missing", "mask")
    assert model.components_["a"].n_trials.tolist() == [[6, 0], [6, 6]]
