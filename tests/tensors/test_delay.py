import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_fcncp import ERSP, FCNCP, ITPC, NCP, JointNCP, Power, TrialPower, read_fcncp
from mne_fcncp.evaluation import Regions, compare_conditions, grand_average

AXES = {"freqs": [10, 14], "n_cycles": 2, "times": [0.1, 0.2, 0.3]}
DELAY = 0.063  # no whole number of samples


@pytest.fixture
def sites(make_epochs):
    """Two sites as they should be, and with the second one late."""
    true = {s: [make_epochs(3 * n + k) for k in range(3)] for n, s in enumerate("ab")}
    return true, true | {"b": [epochs.copy().shift_time(DELAY) for epochs in true["b"]]}


@pytest.mark.parametrize("kind", [ITPC, ERSP, Power, TrialPower])
def test_a_delay_is_shift_time_beforehand(make_epochs, kind):
    epochs = make_epochs()
    expected = kind().fit_transform([epochs.copy().shift_time(-DELAY)])
    measure = kind(delay=DELAY)
    assert_allclose(measure.fit_transform([epochs]), expected, rtol=1e-6)
    assert_allclose(measure.transform([epochs])["time"], expected["time"])
    assert_allclose(measure.transform([epochs]), expected, rtol=1e-6)
    assert epochs.tmin == -0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("model", [JointNCP(1, max_iter=3), FCNCP(1, 1, max_iter=3)])
def test_a_saved_model_corrects_each_site_in_later_calls(sites, model, tmp_path):
    def outputs(X, delay):
        measure = ITPC(**AXES, debias=False, delay=delay)
        model.set_params(measure=measure, n_init=1, random_state=0).fit(X)
        model.save(tmp_path / "model-fcncp.h5", overwrite=True)
        saved = read_fcncp(tmp_path / "model-fcncp.h5")
        return saved, [
            saved.transform(X),
            saved.transform({"b": X["b"]}),
            saved.components_["b"].project(X["b"]),
            compare_conditions(saved, X, ["left", "right"]).table["estimate"],
            saved.site_checks_["lag"],
        ]

    (_, expected), (saved, found) = (
        outputs(sites[0], 0),
        outputs(sites[1], {"b": DELAY}),
    )
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-4, atol=1e-6)
    assert saved.site_checks_["delay"].tolist() == [0, DELAY]
    with pytest.warns(RuntimeWarning, match="no delay is corrected"):
        saved.project(sites[1]["b"])


def test_averages_and_regions_correct_each_site(sites):
    (true, late), plain, measure = sites, ERSP(**AXES), ERSP(**AXES, delay={"b": DELAY})
    found, expected = grand_average(measure, late), grand_average(plain, true)
    assert_allclose(found.evoked["left"].data, expected.evoked["left"].data, atol=1e-12)
    assert_allclose(found.tfr["left"].data, expected.tfr["left"].data, atol=1e-4)
    box = {"channels": ["Cz"], "fmin": 10, "fmax": 14, "tmin": 0.1, "tmax": 0.3}
    scores = Regions(measure, {"box": box}).fit(late).transform(late)
    assert_allclose(scores, Regions(plain, {"box": box}).fit_transform(true), atol=1e-4)


@pytest.mark.parametrize(
    ("delay", "message"),
    [
        (60, "looks like milliseconds. Give it in seconds: 0.06"),
        ({"a": -1}, "looks like milliseconds"),
        ({"B": 0.06}, "delay names 'B', and the sites are 'a', 'b'"),
        *[(odd, "a number of seconds") for odd in (np.nan, "0.06", True, None)],
    ],
)
def test_a_wrong_delay_is_refused(sites, delay, message):
    with pytest.raises(ValueError, match=message):
        JointNCP(measure=ERSP(delay=delay)).fit(sites[0])


def test_delays_by_site_need_sites(make_epochs):
    measure = Power(delay={"a": 0.06})
    for fit in (measure.fit, NCP(measure=measure).fit):
        with pytest.raises(ValueError, match="these subjects name no site"):
            fit([make_epochs()])
