import errno
import os
import stat
import sys
from types import SimpleNamespace

import h5io
import h5py
import mne
import numpy as np
import pandas as pd
import pytest

from mne_fcncp import storage
from mne_fcncp.hdf5 import read_file, write_file
from mne_fcncp.inputs.channels import ten_five_montage
from mne_fcncp.inputs.subjects import read_subject
from mne_fcncp.tables import write_csv

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX")
VALUES = np.random.default_rng(0).random(50_000)


def write_array(path):
    with storage.atomic_path(path, True) as scratch, scratch.open("wb") as file:
        np.save(file, VALUES)


WRITERS = [
    write_array,
    lambda path: write_file(path, "model", 1, VALUES, overwrite=True),
    lambda path: write_csv(pd.DataFrame({"a": VALUES}), path, overwrite=True),
]


def test_content_comes_back_whole(tmp_path):
    info = mne.create_info(["Fz", "Cz"], 250.0, "eeg").set_montage(ten_five_montage())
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

    def crash(descriptor):
        raise KeyboardInterrupt

    monkeypatch.setattr(storage, "flush_to_disk", crash)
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


@posix
@pytest.mark.parametrize("write", WRITERS)
def test_only_the_owner_can_read_a_file_even_while_it_is_written(
    tmp_path, monkeypatch, write
):
    modes, path = [], tmp_path / "a"
    path.touch()
    path.chmod(0o644)
    monkeypatch.setattr(storage, "flush_to_disk", lambda f: modes.append(os.fstat(f)))
    write(path)
    assert [stat.S_IMODE(s.st_mode) for s in (modes[0], path.stat())] == [0o600] * 2


@posix
@pytest.mark.parametrize("write", WRITERS)
def test_a_disk_that_fills_up_halfway_is_named_and_spoils_nothing(tmp_path, write):
    import resource

    path, limits = tmp_path / "a", resource.getrlimit(resource.RLIMIT_FSIZE)
    path.write_text("old")
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(OSError) as caught:
            write(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    cause = "the disk is full" if write is write_array else "the file is larger than"
    assert str(caught.value).startswith(f"Cannot write {path}: {cause}")
    assert caught.value.errno in (errno.EFBIG, errno.ENOSPC)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_without_file_locks_no_sound_file_is_called_damaged(tmp_path, monkeypatch):
    class Lockless(h5py.File):
        def __init__(self, name, *args, **kwargs):
            if isinstance(name, str | os.PathLike):  # HDF5 locks what it opens itself
                raise OSError(errno.ENOLCK, "unable to lock file")
            super().__init__(name, *args, **kwargs)

    monkeypatch.setattr(h5py, "File", Lockless)
    write_file(tmp_path / "a.h5", "model", 1, "sound", overwrite=False)
    assert read_file(tmp_path / "a.h5", "model", 1) == "sound"
    (tmp_path / "a-tfr.h5").touch()
    with pytest.raises(OSError, match="Set HDF5_USE_FILE_LOCKING=FALSE"):
        read_subject(tmp_path / "a-tfr.h5")


@posix
@pytest.mark.parametrize("full_sync_works", [True, False])
def test_on_macos_the_file_and_then_its_folder_reach_the_drive(
    tmp_path, monkeypatch, full_sync_works
):
    flushed, path = [], tmp_path / "a"

    def note(how, descriptor):
        folder = stat.S_ISDIR(os.fstat(descriptor).st_mode)
        flushed.append((how, folder, path.exists()))

    def control(descriptor, command):
        if not full_sync_works:
            raise OSError(errno.ENOTSUP, "not on a network drive")
        note(command, descriptor)

    fcntl = SimpleNamespace(fcntl=control, F_FULLFSYNC="full")
    monkeypatch.setitem(sys.modules, "fcntl", fcntl)
    monkeypatch.setattr(storage, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.delattr(os, "fdatasync", raising=False)
    monkeypatch.setattr(os, "fsync", lambda descriptor: note("plain", descriptor))
    storage.publish(path, b"content")
    how = "full" if full_sync_works else "plain"
    assert flushed == [(how, False, False), (how, True, True)]
    os.close(storage.open_private(tmp_path / "checkpoint", os.O_WRONLY))
    assert flushed[2:] == [(how, True, True)]


def test_whole_numbers_stay_whole_beside_a_gap(tmp_path):
    table = pd.DataFrame({"component": [np.nan, 0], "p": [0.5, 1.0]}, dtype=object)
    write_csv(table, tmp_path / "a.csv", overwrite=False)
    assert (tmp_path / "a.csv").read_text("utf-8-sig") == "component,p\n,0.5\n0,1.0\n"
