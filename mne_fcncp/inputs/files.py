"""Paths as users type them: patterns, stray quotes, and the parts of split files."""

import glob
import gzip
import struct
import zlib
from collections.abc import Iterable
from pathlib import Path

from mne.io.constants import FIFF

from mne_fcncp.storage import PathLike

QUOTES = "'\""
FIF = (".fif", ".fif.gz")
_TAG = struct.Struct(">iIii")  # kind, type, size of the data, place of the next tag
_LONGEST_LINK = 4096  # bytes


def as_path(entry: PathLike) -> Path:
    """Return ``entry`` with ``~`` expanded, less the quotes that cmd.exe leaves in."""
    path = Path(entry).expanduser()
    return path if path.exists() else Path(str(path).strip(QUOTES)).expanduser()


def is_pattern(path: Path) -> bool:
    """Tell a pattern from a path, which may itself hold brackets."""
    return glob.escape(str(path)) != str(path) and not path.exists()


def expand(pattern: Path) -> list[Path]:
    """Return the files that ``pattern`` matches, or else the participants' folders."""
    found = sorted(map(Path, glob.glob(str(pattern), recursive=True)))
    files = [path for path in found if not path.is_dir()]
    folders = [p for p in found if p.is_dir() and p.name.startswith(("sub-", "ses-"))]
    readable = (*FIF, ".set", ".h5", ".hdf5")
    if folders and not any(path.name.lower().endswith(readable) for path in files):
        return folders
    if not files:
        raise FileNotFoundError(
            f"no file matches {str(pattern)!r}. Check the pattern; a relative one "
            f"starts from {Path.cwd()}."
        )
    return files


def later_parts(paths: Iterable[Path]) -> set[Path]:
    """Return the files, resolved, that MNE reads as the rest of one of ``paths``."""
    later: set[Path] = set()
    for first in paths:
        part: Path | None = first
        chain = {first.resolve()}
        while part and (part := _next_part(part)) and part.resolve() not in chain:
            chain.add(part.resolve())
        later |= chain - {first.resolve()}
    return later


def _next_part(path: Path) -> Path | None:
    """Follow the link by which a FIF file names its continuation.

    MNE follows it too, but has no public way to tell where it leads.
    """
    if not path.is_file():
        return None
    role = None
    try:
        with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
            while True:
                start = file.tell()
                kind, _, size, following = _TAG.unpack(file.read(_TAG.size))
                if size < 0 or (start == 0 and kind != FIFF.FIFF_FILE_ID):
                    return None
                if kind == FIFF.FIFF_REF_ROLE:
                    role = int.from_bytes(file.read(4))
                elif (
                    kind == FIFF.FIFF_REF_FILE_NAME
                    and role == FIFF.FIFFV_ROLE_NEXT_FILE
                ):
                    link = file.read(min(size, _LONGEST_LINK))
                    return path.parent / link.decode("latin-1").replace("\0", "")
                file.seek(max(following, start + _TAG.size + size))
    except (struct.error, OSError, EOFError, zlib.error):
        return None  # the end of the file, or damage, which reading it will report
