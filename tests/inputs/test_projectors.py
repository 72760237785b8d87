import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_fcncp import ITPC, Power, TrialPower
from mne_fcncp.fusion.responses import gather
from mne_fcncp.fusion.subjects import name_subjects

AXES = {"freqs": [8, 12], "n_cycles": 3, "times": [0, 0.1, 0.2]}


@pytest.fixture
def cut():
    """Cut epochs from a recording that carries an average reference as a projector."""
    info = mne.create_info(["Fz", "Cz", "Pz", "Oz", "O1"], 100.0, "eeg")
    data = 1e-5 * np.random.default_rng(0).standard_normal((5, 1500))
    raw = mne.io.RawArray(data, info).set_eeg_reference(projection=True)
    events = mne.make_fixed_length_events(raw, start=1, stop=13, duration=1.5)
    return lambda **options: mne.Epochs(raw, events, None, -0.5, 0.9, **options)


def assert_all_alike(measure, subjects):
    first, *others = (measure(**AXES).fit_transform([one]) for one in subjects)
    for tensor in others:
        assert_allclose(tensor, first, atol=1e-4 * float(first.max()))


@pytest.mark.slow
@pytest.mark.parametrize("measure", [ITPC, Power, TrialPower])
@pytest.mark.parametrize("preload", [False, True])
@pytest.mark.parametrize("proj", [False, "delayed"])
def test_an_object_and_its_file_are_projected(cut, tmp_path, measure, preload, proj):
    epochs, path = cut(proj=proj, preload=preload), tmp_path / "a-epo.fif"
    epochs.copy().save(path)
    lazy = mne.read_epochs(path, proj=proj, preload=preload)
    assert_all_alike(measure, [cut(proj=True), epochs, path, lazy])
    assert not epochs.proj and epochs.preload == preload
    assert_array_equal(epochs.get_data(), cut(proj=False).get_data())


def test_a_file_is_not_projected_again_on_fewer_channels(cut, tmp_path):
    epochs = cut(preload=True).drop_channels("O1")
    epochs.save(tmp_path / "a-epo.fif")
    assert_all_alike(Power, [epochs, tmp_path / "a-epo.fif"])


def test_projecting_does_not_spread_nan_from_a_bad_channel(cut):
    clean, broken = (cut(proj=False, preload=True) for _ in range(2))
    clean.info["bads"] = broken.info["bads"] = ["O1"]
    broken.get_data(copy=False)[0, -1] = np.nan
    assert_all_alike(Power, [clean.apply_proj(), broken])


def test_a_tfr_without_its_projectors_is_reported(cut):
    epochs = cut(proj=False, preload=True)
    with pytest.warns(RuntimeWarning, match="computed without the projectors"):
        Power().fit(epochs.compute_tfr("morlet", [8, 12], n_cycles=3))
    Power().fit(epochs.apply_proj().compute_tfr("morlet", [8, 12], n_cycles=3))


def test_fusion_projects_epochs_averages_and_files(cut, tmp_path):
    evoked = cut(proj=False).average()
    evoked.save(tmp_path / "a-ave.fif")
    given = [cut(), cut(proj="delayed"), [evoked], tmp_path / "a-ave.fif"]
    data = gather(name_subjects(given, None), None).data
    assert_allclose(data, [cut().average().data] * 4, atol=1e-11)
    assert not evoked.proj


def test_decoders_read_projected_trials(cut):
    trials = pytest.importorskip("mne_fcncp.decoding.trials", exc_type=ImportError)
    found = trials.read_trials(cut(proj=False)).data
    assert_allclose(found, cut().get_data(), atol=1e-18)
