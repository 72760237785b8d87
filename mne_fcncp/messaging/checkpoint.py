"""A state that survives a kill or a power cut at any moment."""

import os
import struct
import zlib
from pathlib import Path

import numpy as np

from mne_fcncp.messaging.codec import pack, reusable_packer, unpack
from mne_fcncp.messaging.protocol import State
from mne_fcncp.storage import flush_to_disk, open_private, writing

CHECKPOINT_VERSION = 2
RESTART = (
    "To begin the run anew, restart the coordinator and every site with --restart."
)

_MAGIC = b"FCNCPCKP"
_HEADER = struct.Struct("<8sIQQ")  # magic, version, sequence number, payload bytes
_CHECKSUM = struct.Struct("<I")
_START = _HEADER.size + _CHECKSUM.size
_BLOCK = 2**14
# Fingerprints of data are recomputed on resuming, perhaps by another BLAS.
_ROUNDING = 1e-5


def fingerprint(data: np.ndarray) -> np.ndarray:
    """Return a few numbers per row of ``data`` that change if its values do.

    Unlike a hash, they move only by rounding error when the data do.
    """
    rng = np.random.default_rng(0)
    signs = rng.integers(2, size=data[0].size, dtype=np.int8) * 2 - 1
    starts = np.unique(np.linspace(0, signs.size - 1, 8, dtype=int))
    rows = []
    for entry in data:
        values = np.nan_to_num(np.ravel(entry).astype(np.float64))
        rows.append([np.linalg.norm(values), *np.add.reduceat(values * signs, starts)])
    return np.array(rows)


class Checkpoint:
    """The latest state of one party, in two files that are overwritten in turn.

    A write that is cut short fails its checksum and leaves the other file as the
    latest. This is many times cheaper than an HDF5 file or a rename per round.

    ``identity`` maps a description ("the data") to what must not change between
    runs: a plain value, or an array from `fingerprint`.
    """

    def __init__(self, folder: Path, identity: State) -> None:
        self._folder = folder
        self._identity = identity
        self._sequence = 0
        self._packer = reusable_packer()
        self._held: dict[int, bytearray] = {}  # what each file is known to hold

    @staticmethod
    def files(folder: Path) -> list[Path]:
        """Return the paths that a checkpoint in ``folder`` takes."""
        return [folder / f"checkpoint-{slot}.bin" for slot in "ab"]

    def load(self) -> State | None:
        """Return the latest state, or None if there is none yet."""
        if not (intact := self._intact()):
            if not all(map(Path.exists, self.files(self._folder))):
                # At most the very first write, cut short.
                return None
            raise ValueError(f"The checkpoint in {self._folder} is damaged. {RESTART}")
        self._sequence, payload = max(intact)
        stored = unpack(payload)
        run = f"the run in {self._folder}"
        require_unchanged(stored["identity"], self._identity, run)
        return stored["state"]

    def previous(self) -> State | None:
        """Return the state before the latest, if its file is intact."""
        payload = dict(self._intact()).get(self._sequence - 1)
        return unpack(payload)["state"] if payload else None

    def _intact(self) -> list[tuple[int, bytes]]:
        paths = filter(Path.exists, self.files(self._folder))
        return [slot for path in paths if (slot := _read_slot(path))]

    def save(self, state: State) -> None:
        """Make ``state`` the latest, and return once it is on the disk."""
        self._packer.reset()
        self._packer.pack({"identity": self._identity, "state": state})
        sequence = self._sequence + 1
        slot = sequence % 2
        path = self.files(self._folder)[slot]
        # Taken out until the write is complete: one that fails leaves it unknown.
        held = self._held.pop(slot, bytearray())
        with (
            writing(path),
            self._packer.getbuffer() as payload,
            os.fdopen(open_private(path, os.O_WRONLY), "wb") as file,
        ):
            if file.seek(0, os.SEEK_END) < _START + len(held):  # deleted meanwhile
                held.clear()
            header = _HEADER.pack(_MAGIC, CHECKPOINT_VERSION, sequence, len(payload))
            file.seek(0)
            file.write(header + _CHECKSUM.pack(zlib.crc32(payload, zlib.crc32(header))))
            # Most of a site's state is its restarts, which never change.
            kept = _common_start(held, payload)
            file.seek(_START + kept)
            file.write(payload[kept:])
            file.flush()
            flush_to_disk(file.fileno())
            held[kept:] = payload[kept:]
        self._held[slot], self._sequence = held, sequence


def require_unchanged(stored: State, identity: State, run: str) -> None:
    """Raise `ValueError` unless ``identity`` is that with which ``run`` began."""
    for what, value in identity.items():
        if not _same(stored.get(what), value):
            raise ValueError(
                f"Cannot resume {run}: {what} changed since it began. Undo the change "
                f"to go on, or keep that run and give another output folder. {RESTART}"
            )


def _common_start(old: bytearray, new: memoryview) -> int:
    """Return a number of bytes with which ``old`` and ``new`` begin alike."""
    kept = 0
    while kept + _BLOCK <= len(new) and old.startswith(new[kept : kept + _BLOCK], kept):
        kept += _BLOCK
    return kept


def _read_slot(path: Path) -> tuple[int, bytes] | None:
    data = path.read_bytes()
    if len(data) < _START or not data.startswith(_MAGIC):
        return None
    _, version, sequence, size = _HEADER.unpack_from(data)
    if version > CHECKPOINT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this mne-fcncp reads versions "
            f"up to {CHECKPOINT_VERSION}. Upgrade mne-fcncp."
        )
    payload = data[_START : _START + size]
    checksum = zlib.crc32(payload, zlib.crc32(data[: _HEADER.size]))
    intact = (checksum,) == _CHECKSUM.unpack_from(data, _HEADER.size)
    return (sequence, payload) if intact else None


def _same(stored: object, current: object) -> bool:
    if not isinstance(current, np.ndarray):
        return pack(stored) == pack(current)
    if not isinstance(stored, np.ndarray) or stored.shape != current.shape:
        return False
    norms = current[:, :1]
    return bool((np.abs(stored - current) <= _ROUNDING * norms).all())
