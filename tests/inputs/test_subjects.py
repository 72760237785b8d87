import gc
import weakref

import h5io
import mne
import numpy as np
import pytest
from mne.time_frequency import write_tfrs
from numpy.testing import assert_allclose
from scipy.io import loadmat, savemat

from mne_fcncp.inputs import eeglab
from mne_fcncp.tensors import ITPC, read_subject, site_tensors

FREQS = np.array([8.0, 20.0])


@pytest.mark.filterwarnings("ignore:.*holds the same trials")  # on purpose
def test_every_kind_of_file_gives_the_same_tensor(make_epochs, tmp_path):
    epochs = make_epochs().set_montage("biosemi32")
    names = ["é &amp;-epo.fif", "odd.fif.gz", "lab.set", "trials-tfr.h5", "itc-tfr.h5"]
    paths = [tmp_path / name for name in names]
    epochs.save(paths[0])
    epochs.save(paths[1], verbose="error")
    epochs.export(paths[2], verbose="error")
    options = {"method": "morlet", "freqs": FREQS, "n_cycles": 3}
    epochs.compute_tfr(**options, output="complex").save(paths[3])
    itcs = []
    for name in ("right", "left"):
        itcs.append(
            epochs[name].compute_tfr(**options, average=True, return_itc=True)[1]
        )
        itcs[-1].comment = name
    write_tfrs(paths[4], itcs)
    tensor = ITPC(n_cycles=3).fit_transform([epochs, *paths[:4], str(paths[4])])
    labels = ["1", "é &amp;-epo", "odd", "lab", "trials-tfr", "itc-tfr"]
    assert tensor.subject.values.tolist() == labels
    assert_allclose(tensor, tensor[[0] * 6], atol=1e-4)


@pytest.mark.parametrize("names", [("left", "right"), ("a/left", "a/right")])
def test_other_events_in_eeglab_epochs_make_no_conditions(make_epochs, tmp_path, names):
    epochs = make_epochs(event_id=dict(zip(names, (1, 2), strict=True)))
    epochs.export(path := tmp_path / "lab.set", verbose="error")
    content = loadmat(path, simplify_cells=True)
    fields = {key: value for key, value in content.items() if key[0] != "_"}
    events = []
    for number, epoch in enumerate(fields["epoch"]):
        inside = [("cue", -300.0), (epoch["eventtype"], 0.0), ("press", 400.0)]
        inside = (inside, inside[1:], inside[1:2])[number % 3]
        epoch["eventtype"], epoch["eventlatency"] = np.array(inside, object).T
        events += [(name, 151 * number + 51 + ms / 10) for name, ms in inside]
    fields["event"] = np.array(events, [("type", object), ("latency", object)])
    expected = ITPC(FREQS, times=[0]).fit_transform([epochs])
    rows = [(epoch["eventtype"], epoch["eventlatency"]) for epoch in fields["epoch"]]
    struct = np.array(rows, [("eventtype", object), ("eventlatency", object)])
    for layout in (fields, fields | {"epoch": struct}, {"EEG": fields}):
        savemat(path, layout)
        assert len(mne.read_epochs_eeglab(path, verbose="error").event_id) == 6
        tensor = ITPC(FREQS, times=[0]).fit_transform([path])
        assert tensor.condition.values.tolist() == list(names)
        assert_allclose(tensor, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("types", "latencies", "name"),
    [
        (np.array([7, 11]), np.array([-2.0, 6.0]), "7"),
        (["target", "left", "left", "press"], [0, 0, 0, 300], "left/target"),
        (["cue", "press"], [-300, 300], ""),
    ],
)
def test_the_locking_event_is_the_nearest_within_a_sample(types, latencies, name):
    assert eeglab._at_zero(types, latencies, 10.0) == name


@pytest.mark.filterwarnings("ignore:.*holds the same trials")  # on purpose
def test_files_of_one_name_get_labels_of_their_own(make_epochs, tmp_path):
    paths = [tmp_path / folder / "s-epo.fif" for folder in ("a", "b")]
    for path in paths:
        path.parent.mkdir()
        make_epochs().save(path)
    tensor = ITPC([10], times=[0]).fit_transform([*paths, paths[1]])
    assert tensor.subject.values.tolist() == ["a/s-epo", "b/s-epo (2)", "b/s-epo (3)"]


@pytest.mark.filterwarnings("ignore:.*holds the same trials")  # on purpose
def test_one_subject_is_in_memory_at_a_time(make_epochs, tmp_path, monkeypatch):
    make_epochs().save(path := tmp_path / "s-epo.fif")
    loaded = []

    read_epochs = mne.read_epochs

    def read_and_track(path, **options):
        assert all(data() is None for data in loaded)
        epochs = read_epochs(path, **options)
        data = epochs.get_data(copy=False)
        loaded.append(weakref.ref(data if data.base is None else data.base))
        return epochs

    monkeypatch.setattr(mne, "read_epochs", read_and_track)
    gc.disable()
    try:
        ITPC([10], times=[0]).fit_transform([path] * 3)
    finally:
        gc.enable()
    assert len(loaded) == 6


class Unwelcome:
    def __init__(self):
        self.payload = 1


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent-epo.fif", "There is no file"),
        ("fieldtrip.mat", "mne.read_epochs_fieldtrip"),
        ("notes.txt", "not of a known kind"),
        ("cut-epo.fif", "copy it again"),
        ("empty.set", "copy it again"),
        ("continuous_raw.fif", "cut epochs first"),
        ("object-tfr.h5", "pickle"),
    ],
)
def test_unreadable_files_are_refused_by_name(make_epochs, tmp_path, name, message):
    epochs, path = make_epochs(), tmp_path / name
    if name.startswith("cut"):
        epochs.save(path)
        path.write_bytes(path.read_bytes()[:9000])
    elif name.startswith("continuous"):
        mne.io.RawArray(epochs.get_data()[0], epochs.info).save(path)
    elif name.startswith("object"):
        h5io.write_hdf5(path, Unwelcome(), title="mnepython", use_state=True)
    elif not name.startswith("absent"):
        path.touch()
    with pytest.raises((OSError, ValueError), match=f"'oslo', subject '.*{message}"):
        site_tensors(ITPC(), {"oslo": [path]})


def test_a_folder_or_a_pattern_is_told_from_a_wrong_path(tmp_path):
    for path in (tmp_path, tmp_path / "*-epo.fif"):
        with pytest.raises(FileNotFoundError, match="List the subjects' files"):
            read_subject(path)


def test_a_continuous_eeglab_file_is_refused(data_path):
    with pytest.raises(ValueError, match="cut epochs first"):
        read_subject(data_path / "eeglab" / "eeglab_data.set")
