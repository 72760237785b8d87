import h5io
import mne
import numpy as np
import pytest

from mne_fcncp import memory, storage
from mne_fcncp.storage import read_file, write_file


def test_content_comes_back_whole(tmp_path):
    info = mne.create_info(["Fz", "Cz"], 250.0, "eeg").set_montage("colin27_1005")
    plain = {"a/b": [1, 2.5, None, True, ""], 0: ("<b>", "=SUM(", "Jyväskylä"), "": {}}
    arrays = [np.eye(2, dtype="f4"), np.empty((3, 0)), np.array(["é", "a/b"])]
    content = {"plain": plain, "arrays": arrays, "info": info}
    write_file(tmp_path / "a.h5", "model", 1, content, overwrite=False)
    read = read_file(tmp_path / "a.h5", "model", 1)
    assert read["plain"] == plain
    for got, expected in zip(read["arrays"], arrays, strict=True):
        np.testing.assert_array_equal(got, expected, strict=True)
    np.testing.assert_array_equal(read["info"]["chs"][1]["loc"], info["chs"][1]["loc"])


def test_old_file_survives_refusal_and_crash(tmp_path, monkeypatch):
    path = tmp_path / "a.h5"
    write_file(path, "model", 1, "old", overwrite=False)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write_file(path, "model", 1, "new", overwrite=False)

    def crash(fname, *args, **kwargs):
        with open(fname, "wb") as file:
            file.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(storage.h5io, "write_hdf5", crash)
    with pytest.raises(KeyboardInterrupt):
        write_file(path, "model", 1, "new", overwrite=True)
    assert read_file(path, "model", 1) == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_truncated_newer_and_foreign_files_are_refused(tmp_path):
    path = tmp_path / "a.h5"
    write_file(path, "model", 2, np.ones(1000), overwrite=False)
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        read_file(path, "model", 1)
    with pytest.raises(ValueError, match="saved model, not filter"):
        read_file(path, "filter", 2)
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(ValueError, match="truncated"):
        read_file(path, "model", 2)


def test_a_file_cannot_name_code_to_import(tmp_path):
    stored = {"format": "model", "format_version": 1, "content": dict}
    h5io.write_hdf5(str(tmp_path / "a.h5"), stored, title="mne_fcncp")
    with pytest.raises(ValueError, match="another program"):
        read_file(tmp_path / "a.h5", "model", 1)


def test_work_beyond_memory_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"The fit needs 1,048,576\.0 GiB.*Use less"):
        memory.require_memory(2**50, "The fit", "Use less.")
