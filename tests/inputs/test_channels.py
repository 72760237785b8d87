import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_fcncp import FCNCP, ITPC, NCP, read_fcncp
from mne_fcncp.artifacts import TensorDenoiser
from mne_fcncp.decoding.transfer.regions import sensor_directions
from mne_fcncp.decoding.trials import fit_layout, read_trials
from mne_fcncp.evaluation import compare_conditions
from mne_fcncp.fusion.responses import gather
from mne_fcncp.fusion.subjects import name_subjects
from mne_fcncp.inputs.channels import channel_keys, find_channels

MODERN = ["Fp1", "Cz", "T7", "P8"]
CLINICAL = ["EEG FP1-REF", "EEG CZ-REF", "EEG T3-REF", "EEG T6-REF"]
AXES = {"freqs": [8, 12], "n_cycles": 3, "times": [0, 0.1, 0.2]}


@pytest.mark.parametrize(
    "spellings",
    [
        [
            "T7",
            "t3",
            "T3 ",
            "EEG T3-REF",
            "EEG T7-LE",
            "T7..",
            "T3-A1",
            "EEG_T7",
            "T3:Ref",
        ],
        ["FCC3h", "fcc3H", "EEG FCC3h-AVG"],
        ["MEG 0113", "MEG0113"],
        ["MLC11-2622", "MLC11-4408", "MLC11"],
    ],
)
def test_one_electrode_has_one_key(spellings):
    assert len({channel_keys([name])[0] for name in spellings}) == 1


def test_other_channels_keep_other_keys():
    names = ["Fp1", "Fp1-F7", "Fp1-F3", "A1", "M1", "T1", "EEG 001", "MEG 001", "E1"]
    assert len({channel_keys([name])[0] for name in names}) == len(names)


def test_two_channels_of_one_recording_are_never_merged(make_epochs):
    names = ["T3", "T7", "C3-A1", "C3-A2", "EEG T3-REF"]
    assert len(set(channel_keys(names))) == 5
    assert find_channels(names, ["t7", "C3", "T3"]).tolist() == [2, 0, -1, -1, -1]
    assert find_channels(["T7", "C3"], names).tolist() == [1, -1]
    subjects = [make_epochs(0, names=["T3", "T7"]), make_epochs(1, names=["T3"])]
    tensor = ITPC(**AXES, missing="mask").fit_transform(subjects)
    assert np.isnan(tensor[1, 0, :, 0, 0]).values.tolist() == [False, True]


def test_spelling_changes_no_tensor(make_epochs):
    expected = ITPC(**AXES).fit_transform(
        [make_epochs(n, names=MODERN) for n in (0, 1)]
    )
    mixed = [make_epochs(0, names=MODERN), make_epochs(1, names=CLINICAL)]
    assert ITPC(**AXES).fit_transform(mixed).identical(expected)
    assert ITPC(**AXES, picks=["T7"]).fit(mixed[1]).ch_names_ == ["EEG T3-REF"]


def test_a_saved_model_keeps_its_spelling_and_takes_any(make_epochs, tmp_path):
    old = [make_epochs(seed, names=CLINICAL) for seed in range(2)]
    NCP(1, measure=ITPC(**AXES, debias=False), random_state=0).fit(old).save(
        tmp_path / "m.h5"
    )
    model = read_fcncp(tmp_path / "m.h5")
    assert list(model.components_.coords["channel"]) == CLINICAL
    new = [make_epochs(n, names=MODERN).reorder_channels(MODERN[::-1]) for n in (0, 1)]
    assert_allclose(model.transform(new), model.transform(old), rtol=1e-5)


def test_coupled_channels_are_matched_across_spellings(make_epochs):
    def shared(other):
        modes = ("channel", "time")
        model = FCNCP(
            1,
            1,
            measure=ITPC(**AXES, debias=False),
            coupled_modes=modes,
            random_state=0,
        )
        return model.fit({"a": [make_epochs(0, names=MODERN)], "b": [other]}).shared_

    clinical = make_epochs(1, names=CLINICAL).reorder_channels(CLINICAL[::-1])
    expected = shared(make_epochs(1, names=MODERN))["channel"]
    assert_allclose(shared(clinical)["channel"], expected, atol=1e-5)


def test_conditions_named_like_electrodes_are_not_aliases(make_epochs):
    first, second = (
        make_epochs(n, event_id={x: 1}) for n, x in enumerate(["T3", "T7"])
    )
    model = NCP(1, measure=ITPC(**AXES, debias=False), random_state=0).fit([first])
    with pytest.raises(ValueError, match="mode 'condition'"):
        model.transform([second])


def test_the_companions_match_spellings(make_epochs):
    modern, clinical = (make_epochs(names=names) for names in (MODERN, CLINICAL))
    assert_array_equal(sensor_directions(clinical.info), sensor_directions(modern.info))
    clinical.reorder_channels(CLINICAL[::-1])
    layout, _ = fit_layout(read_trials(modern))
    assert_array_equal(layout.conform(clinical).data, modern.get_data())
    responses = gather(name_subjects([modern, clinical], None), None)
    assert_array_equal(responses.data[0], responses.data[1])


def test_conditions_in_another_language_are_never_compared(make_epochs):
    english = [make_epochs(seed) for seed in range(3)]
    french = [make_epochs(n, event_id={"gauche": 1, "droite": 2}) for n in (3, 4, 5)]
    sites = {"oslo": english, "lyon": french}
    model = FCNCP(1, 1, measure=ITPC(**AXES, debias=False), random_state=0).fit(sites)
    for work in [
        lambda: compare_conditions(
            model.components_["lyon"], french, ["left", "right"]
        ),
        lambda: model.set_params(coupled_modes=("condition", "time")).fit(sites),
        lambda: name_subjects([english[0], french[0]], None),
    ]:
        with pytest.raises(ValueError, match="gauche"):
            work()
    with pytest.raises(ValueError, match="no channels or conditions in common"):
        model.transform(sites)


def test_misc_channels_alone_are_refused_with_the_picks_that_work(make_epochs):
    labels = make_epochs(names=["precuneus-lh", "cuneus-rh"], types="misc")
    for work in (
        ITPC(**AXES).fit,
        TensorDenoiser().fit,
        lambda e: fit_layout(read_trials(e)),
    ):
        with pytest.raises(ValueError, match='picks="misc"'):
            work(labels)
    assert ITPC(**AXES, picks="misc").fit(labels).ch_names_ == labels.ch_names


def test_another_compensation_grade_is_refused(make_epochs):
    def at_grade(grade):
        epochs = make_epochs(types="mag")
        for channel in epochs.info["chs"]:
            channel["coil_type"] = mne.io.constants.FIFF.FIFFV_COIL_CTF_GRAD + (
                grade << 16
            )
        assert epochs.compensation_grade == grade
        return epochs

    denoiser = TensorDenoiser(2, freqs=[8, 12, 20], random_state=0).fit(at_grade(3))
    layout, _ = fit_layout(read_trials(at_grade(3)))
    for work in (
        denoiser.get_sources,
        lambda e: denoiser.apply(e, exclude=[0]),
        layout.conform,
    ):
        work(at_grade(3))
        with pytest.raises(ValueError, match="grade was 3 in fitting and is 0"):
            work(at_grade(0))
