import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_fcncp import ITPC, NCP, Power, TrialPower, read_fcncp
from mne_fcncp.study.study_file import read_study
from mne_fcncp.tensors import site_tensors

AXES = {"freqs": [8, 12], "n_cycles": 3, "times": [0, 0.1, 0.2]}
NAMES = ["Fp1", "Cz", "T3", "Oz", "Pz", "eye", "MEG 0111"]
STUDY = """
name = "s"
sites = ["a", "b"]
model = { n_components = 1 }
[measure]
freqs = [8, 12]
n_cycles = 3
times = [0.0, 0.1]
"""


@pytest.fixture
def epochs(make_epochs):
    epochs = make_epochs(names=NAMES, types=[*["eeg"] * 5, "eog", "mag"])
    epochs.info["bads"] = ["Pz"]
    return epochs


@pytest.mark.parametrize("measure", [ITPC, Power, TrialPower])
@pytest.mark.parametrize(
    ("reference", "channels"),
    [("average", "average"), ("cz", ["Cz"]), (["T7", "Oz"], ["T3", "Oz"])],
)
def test_a_reference_is_mnes(epochs, measure, reference, channels):
    before = epochs.get_data()
    tensor = measure(**AXES, reference=reference).fit_transform(epochs)
    assert_array_equal(epochs.get_data(), before)
    assert epochs.info["bads"] == ["Pz"]
    epochs.set_eeg_reference(channels)
    epochs.info["bads"] += ["Cz"] * (reference == "cz")
    expected = measure(**AXES).fit_transform(epochs)
    assert_array_equal(tensor.channel, expected.channel)
    assert_allclose(tensor, expected, atol=1e-5 * float(expected.max()))


def test_recordings_against_different_references_agree(epochs):
    other = epochs.copy().set_eeg_reference(["Fp1", "Cz"])
    tfr = other.compute_tfr("morlet", [8, 12], n_cycles=3, output="complex")
    measure = ITPC(**AXES, reference="average").fit(epochs)
    tensor = measure.transform(
        [epochs, other, tfr, {c: other[c] for c in other.event_id}]
    )
    assert_allclose(tensor, tensor[[0] * 4], atol=1e-5)


def test_a_dead_channel_is_not_revived_by_the_reference(epochs):
    epochs.get_data(copy=False)[:, 0] = 0
    with pytest.warns(RuntimeWarning, match="'Fp1' is flat"):
        tensor = ITPC(**AXES, reference="average").fit_transform(epochs)
    linked = epochs.copy().set_eeg_reference(["Fp1", "Oz"])  # Fp1 as the online one
    found = ITPC(**AXES, reference=["Fp1", "Oz"]).fit_transform(epochs)
    assert_allclose(found, ITPC(**AXES).fit_transform(linked), atol=1e-5)
    epochs.info["bads"] += ["Fp1"]
    expected = ITPC(**AXES).fit_transform(epochs.set_eeg_reference())
    assert_allclose(tensor, expected, atol=1e-5)


def with_nan(epochs):
    epochs.get_data(copy=False)[3, 3, 70] = np.nan
    return epochs


@pytest.mark.parametrize(
    ("reference", "change", "message"),
    [
        ("M1", lambda e: e, "no reference channel 'M1'.*add_reference_channels"),
        (["Cz", "Pz"], lambda e: e, "'Pz' is marked as bad"),
        ("average", lambda e: e.pick("mag"), "0 good EEG channels"),
        ("average", with_nan, "'Oz' holds NaN"),
        (
            "average",
            lambda e: e.compute_tfr("morlet", [8], n_cycles=3),
            "cannot be re-ref",
        ),
    ],
)
def test_an_impossible_reference_is_refused(epochs, reference, change, message):
    with pytest.raises(ValueError, match=f"Site 'oslo', subject 1: .*{message}"):
        site_tensors(Power(**AXES, reference=reference), {"oslo": [change(epochs)]})


@pytest.mark.parametrize("reference", [[], "", 3, True, [1], {"Cz": "Pz"}])
def test_a_reference_that_names_nothing_is_refused(epochs, reference):
    with pytest.raises(ValueError, match="reference must be"):
        ITPC(reference=reference).fit(epochs)


def test_a_saved_model_applies_its_reference_to_new_subjects(epochs, tmp_path):
    measure = ITPC(**AXES, debias=True, reference="Cz")
    NCP(1, measure=measure, random_state=0).fit([epochs]).save(tmp_path / "m.h5")
    other = epochs.copy().set_eeg_reference()
    model = read_fcncp(tmp_path / "m.h5")
    assert_allclose(model.transform([other]), model.transform([epochs]), rtol=1e-4)


def test_a_study_file_can_name_the_reference(tmp_path):
    def read(line):
        (tmp_path / "study.toml").write_text(STUDY + line)
        return read_study(tmp_path / "study.toml")

    plain, average, linked = map(
        read, ["", 'reference = "average"', 'reference = ["M1", "M2"]']
    )
    assert len({plain.digest, average.digest, linked.digest}) == 3
    assert linked.method.measure.build().reference == ["M1", "M2"]
    assert "reference" not in plain.method.model_dump()["measure"]


@pytest.mark.parametrize("name", ["VEOG", "EKG", "EMG chin", "Status", "GSR1", "Resp"])
@pytest.mark.parametrize("measure", [ITPC, Power, TrialPower])
def test_another_signal_stays_out_of_the_average(make_epochs, measure, name):
    scalp = ["Fz", "Cz", "Pz"]
    epochs = make_epochs(names=[*scalp, name])
    tensor = measure(**AXES, reference="average", picks=scalp).fit_transform(epochs)
    expected = measure(**AXES).fit_transform(epochs.pick(scalp).set_eeg_reference())
    assert_allclose(tensor, expected, atol=1e-5 * float(expected.max()))


def test_the_eyes_of_a_real_recording_stay_out_of_the_average(data_path):
    raw = mne.io.read_raw_eeglab(next(data_path.glob("eeglab/*.set")), preload=True)
    epochs = mne.Epochs(raw, None, "square", -0.5, 1, preload=True)
    scalp = [name for name in epochs.ch_names if name not in ("EOG1", "EOG2")]
    tensor = ITPC(**AXES, reference="average", picks=scalp).fit_transform(epochs)
    expected = ITPC(**AXES).fit_transform(epochs.pick(scalp).set_eeg_reference())
    assert_allclose(tensor, expected, atol=1e-5)


@pytest.mark.parametrize("projection", [False, True])
def test_an_eye_in_the_recordings_own_average_is_reported(make_epochs, projection):
    epochs = make_epochs(names=["Fz", "Cz", "Pz", "VEOG"])
    measure = ITPC(**AXES, picks=["Fz", "Cz", "Pz"]).fit(epochs)
    mixed = epochs.copy().set_eeg_reference(projection=projection)
    with pytest.warns(RuntimeWarning, match="includes 'VEOG'.*reference=\"average\""):
        measure.transform(mixed)
    measure.set_params(reference="average")
    assert_allclose(measure.transform(mixed), measure.transform(epochs), atol=1e-5)


@pytest.mark.parametrize(("name", "montage"), [("EXG3", None), ("left", "biosemi64")])
def test_a_doubtful_electrode_in_the_average_is_reported(make_epochs, name, montage):
    epochs = make_epochs(names=["Fz", "Cz", "Pz", name])
    epochs.set_montage(montage, on_missing="ignore")
    measure = ITPC(**AXES, reference="average", picks=["Fz", "Cz"])
    with pytest.warns(RuntimeWarning, match=f"average reference includes '{name}'"):
        measure.fit(epochs)
    measure.fit(epochs.set_channel_types({name: "eog"}))


def test_implanted_contacts_are_averaged_whatever_their_names(make_epochs):
    epochs = make_epochs(names=["LO1", "LO2", "TEMP1", "H1"], types="seeg")
    tensor = ITPC(**AXES, reference="average").fit_transform(epochs)
    expected = ITPC(**AXES).fit_transform(epochs.set_eeg_reference())
    assert_allclose(tensor, expected, atol=1e-5)
