import mne
import numpy as np
import pytest
from scipy.io import savemat

from mne_fcncp import ITPC, NCP
from mne_fcncp.tensors import read_subject, site_tensors

AXES = {"freqs": [8, 12], "times": [0, 0.1]}


@pytest.fixture(params=["fields", "struct"])
def write(request, tmp_path):
    """Write eight epochs, which take turns at ``events``: (type, latency) pairs."""

    def save(events=((("go", 0.0),),), channels=(("Cz", ""), ("Pz", "")), **more):
        inside = [events[n % len(events)] for n in range(8)]
        epoch = np.zeros(8, [("eventtype", "O"), ("eventlatency", "O")])
        for n, own in enumerate(inside):
            epoch[n] = own[0] if len(own) == 1 else tuple(np.array(own, object).T)
        rows = [(x, 200 * n + 51 + ms / 10) for n in range(8) for x, ms in inside[n]]
        data = np.random.default_rng(0).normal(size=(len(channels), 200, 8))
        fields = {
            "nbchan": len(channels),
            "pnts": 200,
            "trials": 8,
            "srate": 100.0,
            "xmin": -0.5,
            "xmax": 1.49,
            "chanlocs": np.array(list(channels), [("labels", "O"), ("type", "O")]),
            "data": data.astype("f4"),
            "event": np.array(rows, [("type", "O"), ("latency", "O")]),
            "epoch": epoch,
            **more,
        }
        path = tmp_path / "s.set"
        savemat(path, fields if request.param == "fields" else {"EEG": fields})
        return path

    return save


@pytest.mark.parametrize(
    ("events", "names"),
    [
        ([[(11.0, 0.0)], [(0.5, 0.0)]], ["0.5", "11"]),
        ([[(11.0, 0.0), (201.0, 400.0)], [(12.0, 0.0)]], ["11", "12"]),
        ([[("1.0", 0.0)]], ["1.0"]),
    ],
)
def test_numeric_codes_are_named_without_a_point(write, events, names):
    assert ITPC(**AXES).fit([write(events)]).conditions_ == names


def test_scripts_and_models_that_say_11_point_0_keep_working(write):
    path = write([[(11.0, 0.0)], [(12.0, 0.0)]])
    tensor = ITPC(**AXES, conditions=["11.0"]).fit_transform([path])
    assert tensor.n_trials.values.tolist() == [[4]]
    as_mne_reads_it = mne.read_epochs_eeglab(path, verbose="error")
    model = NCP(1, measure=ITPC(**AXES, debias=False), random_state=0).fit(
        [as_mne_reads_it]
    )
    assert list(model.components_.coords["condition"]) == ["11.0", "12.0"]
    assert model.transform([path]) == pytest.approx(model.transform([as_mne_reads_it]))


def test_untyped_eye_heart_and_muscle_channels_are_left_out(write, capsys):
    others = {"VEOG": "eog", "heog-L": "eog", "HEO": "eog", "EKG": "ecg", "EMG1": "emg"}
    channels = [("Cz", ""), ("O1", ""), *((name, "") for name in others)]
    path = write(channels=[*channels, ("EXG3", "VEOG")])
    assert ITPC(**AXES, verbose="info").fit([path]).ch_names_ == ["Cz", "O1"]
    assert capsys.readouterr().out.count("Subject 's': taking 'VEOG'") == 1
    assert read_subject(path).get_channel_types()[2:] == [*others.values(), "eog"]
    assert ITPC(**AXES, picks=["VEOG"]).fit([path]).ch_names_ == ["VEOG"]


def test_an_eye_channel_that_is_typed_as_eeg_is_kept_with_a_warning(write):
    path = write(channels=[("Cz", "EEG"), ("VEOG", "EEG")])
    with pytest.warns(RuntimeWarning, match="'VEOG' will be analysed as EEG"):
        assert ITPC(**AXES).fit([path]).ch_names_ == ["Cz", "VEOG"]


def test_trials_marked_for_rejection_warn_once(write):
    reject = {"rejmanual": np.zeros(8), "rejthresh": [], "rejjpE": np.ones((2, 8))}
    read_subject(write(reject=reject))
    path = write(reject=reject | {"rejthresh": np.eye(8)[0], "rejkurt": np.eye(8)[5]})
    with pytest.warns(
        RuntimeWarning, match="'a', subject 's': 2 of 8 trials"
    ) as caught:
        site_tensors(ITPC(**AXES), {"a": [path]})
    assert len(caught) == 1
    with pytest.warns(RuntimeWarning, match=r"s\.set: 2 of 8 trials are marked"):
        read_subject(path)


@pytest.mark.parametrize(
    ("odd", "name"),
    [
        ([("cue", -300.0), (7.0, 300.0)], "cue/7"),
        ([("press", 300.0)], "press"),
        ([("go", 0.0), ("left", 0.0)], "go/left"),
    ],
)
def test_a_guessed_condition_warns(write, odd, name):
    with pytest.warns(RuntimeWarning, match=f"4 of 8 epochs .* guesses: '{name}'"):
        assert list(read_subject(write([[("go", 0.0)], odd])).event_id) == ["go", name]
