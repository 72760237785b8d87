"""Where a recording's electrodes are on the standard head, whatever its coordinates.

A name of the 10-05 system, or a number on a known cap, decides the place, and the
positions only check it. Other electrodes are placed by their positions.
"""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import mne
import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.spatial.distance import cdist

from mne_fcncp.inputs.channels import (
    channel_keys,
    find_channels,
    quoted,
    sensor_positions,
)
from mne_fcncp.inputs.montages import (
    KnownCap,
    known_caps,
    on_sphere,
    sphere_centre,
    standard_places,
)

SCALP = ("eeg", "csd")
STANDARD, UNKNOWN = "10-05 system", "unknown cap"
# The standard head in MNE's head coordinates, in metres.
CENTRE, RADIUS = np.array([0, 0, 0.04]), 0.095
# Fewer positions fit a sphere, or some part of some cap, by chance.
FEWEST_POSITIONS = 6
_FLAT = 0.15  # depth over width of a patch of scalp that noise would hide the curve of
# In degrees. Neighbours of the 10-10 system are about 20 apart. Three quarters of a
# digitised cap lie within half of that of its template, and all within one and a half.
_SAME_CAP, _MISPLACED = 10.0, 30.0
# The share of a cap's numbering that identifies it: labs drop the face and the neck.
_MOST_OF_CAP = 2 / 3
# In metres from the standard head. MNE's templates are mostly within 0.026 and all
# within 0.06, whereas EEGLAB's positions are 0.04 lower.
_OTHER_FRAME, _OTHER_PLACE = 0.03, 0.07
_NUMBER = re.compile(r"([a-h]|el|eeg|ch|chan|channel|electrode)?[ _.-]*[0-9]{1,4}")
_ALSO_STANDARD = re.compile(r"a[12]|c[1-6]|f([1-9]|10)")
_REMEMBERED = "Electrodes on the standard head, version 1: "
_VERTEX = ("cz", "vref", "vertex reference")  # EGI's names for its last electrode


@dataclass(frozen=True)
class Placement:
    """Channels with their ``positions`` on the standard head, in m; 0 where unknown.

    ``cap`` is the title of the known cap, `STANDARD`, or `UNKNOWN`. It is ``guessed``
    if only its numbering told. ``notes`` say what a user should check.
    """

    names: list[str]
    types: list[str]
    positions: np.ndarray = field(repr=False)
    cap: str
    guessed: bool = False
    notes: tuple[str, ...] = ()

    @property
    def numbered(self) -> bool:
        """Whether the cap has a numbering of its own."""
        return self.cap not in (STANDARD, UNKNOWN) or mostly(is_number(self.names))

    @property
    def title(self) -> str:
        """The cap, and how it was told, in words."""
        if self.cap != UNKNOWN:
            return self.cap + ", going by its numbering alone" * self.guessed
        placed = self.positions.any()
        return f"{self.cap}, {'placed by its' if placed else 'without'} positions"


def locate_info(info: mne.Info) -> Placement:
    """Place a recording's electrodes, or recall what `remember` kept of them."""
    names, types = info.ch_names, info.get_channel_types()
    if (text := info["description"] or "").startswith(_REMEMBERED):
        cap, guessed, notes, places = json.loads(text.removeprefix(_REMEMBERED))
        if places.keys() >= set(names):
            positions = np.array([places[name] for name in names])
            return Placement(list(names), types, positions, cap, guessed, tuple(notes))
    return locate(names, types, sensor_positions(info)[1])


def remember(info: mne.Info, placement: Placement) -> None:
    """Keep a placement in ``info``, since a few picked channels no longer show it."""
    places = dict(zip(info.ch_names, placement.positions.tolist(), strict=True))
    kept = [placement.cap, placement.guessed, placement.notes, places]
    info["description"] = _REMEMBERED + json.dumps(kept, separators=(",", ":"))


def locate(
    names: Sequence[str], types: Sequence[str], positions: np.ndarray
) -> Placement:
    """Place electrodes whose ``positions`` have any origin, unit and orientation."""
    finite = np.isfinite(positions).all(axis=1, keepdims=True)
    points = np.where(finite, positions, 0).astype(float)
    return _locate(tuple(names), tuple(types), points.tobytes())


@lru_cache(maxsize=256)  # a site's subjects and conditions mostly have one cap
def _locate(names: tuple[str, ...], types: tuple[str, ...], packed: bytes) -> Placement:
    scalp = np.flatnonzero(np.isin(types, SCALP))
    own, points = [names[n] for n in scalp], np.frombuffer(packed).reshape(-1, 3)[scalp]
    has, numbers = _known(points), is_number(own)
    places = shape = _by_standard_name(own, numbers)
    title, guessed = STANDARD if mostly(_known(places)) else UNKNOWN, False
    if mostly(numbers) and (found := _recognise(own, points, numbers)):
        cap, rows, guessed = found
        on_cap, title = (rows >= 0)[:, None], cap.title
        places = np.where(on_cap, cap.places[rows], places)
        shape = cap.shape[rows] * on_cap
    anchors, others = has & _known(shape), has & ~_known(places)
    conflict = None
    if anchors.sum() >= FEWEST_POSITIONS:
        checked = [own[n] for n in np.flatnonzero(anchors)]
        conflict = _conflict(checked, points[anchors], shape[anchors])
        moved = _superpose(points, anchors, places[anchors])[0]
        places[others] = on_sphere(moved[others])
    elif others.any():
        places[others] = _on_own_sphere(points[has])[others[has]]
        conflict = _sideways(places[has])
    located = np.zeros((len(names), 3))
    located[scalp] = (CENTRE + RADIUS * places) * places.any(axis=1, keepdims=True)
    # Rounded twice, so that the last bit does not decide half a millimetre.
    located = located.round(7).round(3) + 0.0
    located.flags.writeable = False
    notes = (conflict,) if conflict else ()
    return Placement(list(names), list(types), located, title, guessed, notes)


def head_positions(info: mne.Info) -> tuple[np.ndarray, np.ndarray]:
    """Return `sensor_positions`, with electrodes in MNE's head coordinates.

    Those that are already there stay as they are. Others go to the standard head.
    """
    has, positions = sensor_positions(info)
    placement = locate_info(info)
    scalp = has & placement.positions.any(axis=1)
    moves = np.linalg.norm(placement.positions - positions, axis=1)[scalp]
    if mostly(moves > _OTHER_FRAME) or (moves > _OTHER_PLACE).any():
        positions[scalp] = placement.positions[scalp]
    return has, positions


def is_number(names: Sequence[str]) -> np.ndarray:
    """Tell which names only count electrodes: ``E10``, or ``C3`` beside ``D19``."""
    keys = [key.casefold() for key in channel_keys(names)]
    numbers = np.array([bool(_NUMBER.fullmatch(key)) for key in keys], bool)
    either = np.array([bool(_ALSO_STANDARD.fullmatch(key)) for key in keys], bool)
    return numbers if mostly(numbers[~either]) else numbers & ~either


def mostly(flags: np.ndarray) -> bool:
    """Tell whether over half of ``flags`` are true."""
    return bool(2 * flags.sum() > len(flags))


def _known(points: np.ndarray) -> np.ndarray:
    return np.count_nonzero(points, axis=1) > 0


def _by_standard_name(names: list[str], numbers: np.ndarray) -> np.ndarray:
    places = np.zeros((len(names), 3))
    if names:
        standard = standard_places()
        rows = np.where(numbers, -1, find_channels(names, standard))
        places[rows >= 0] = np.array([*standard.values()])[rows[rows >= 0]]
    return places


def _recognise(
    names: list[str], points: np.ndarray, numbers: np.ndarray
) -> tuple[KnownCap, np.ndarray, bool] | None:
    """Return the known cap, each electrode's row in it, and whether it is a guess."""
    has, fits = points.any(axis=1), {}
    for cap in known_caps():
        rows = find_channels(names, cap.names)
        if (rows[numbers] < 0).any():
            continue
        if cap.title.startswith("EGI") and len(cap.names) - 1 not in rows:
            rows[[name.casefold() in _VERTEX for name in names]] = len(cap.names) - 1
        anchors = has & (rows >= 0)
        if anchors.sum() >= FEWEST_POSITIONS:
            errors = _errors(points[anchors], cap.shape[rows[anchors]])[0]
            fits[float(np.quantile(errors, 0.75))] = cap, rows, False
        elif cap.distinctive and numbers.sum() >= _MOST_OF_CAP * len(cap.names):
            return cap, rows, True
    return fits[min(fits)] if fits and min(fits) <= _SAME_CAP else None


def _superpose(
    points: np.ndarray, anchors: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Shift, scale, turn and if need be mirror points, so that anchors meet targets."""
    centred, aims = points - points[anchors].mean(axis=0), targets - targets.mean(0)
    turn, stretch = orthogonal_procrustes(centred[anchors], aims)
    scale = stretch / max((centred[anchors] ** 2).sum(), np.finfo(float).tiny)
    mirrored = np.linalg.det(turn) < 0 and _is_curved(centred[anchors])
    return scale * centred @ turn + targets.mean(axis=0), bool(mirrored)


def _errors(points: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the degrees from each point to its target, and whether it is mirrored."""
    anchors = np.ones(len(points), bool)
    for _ in range(2):  # the second time, without those that pulled the first fit
        moved, mirrored = _superpose(points, anchors, targets[anchors])
        cosines = np.vecdot(on_sphere(moved), on_sphere(targets))
        errors = np.degrees(np.arccos(cosines.clip(-1, 1)))
        anchors = errors <= max(_MISPLACED / 2, np.quantile(errors, 0.75))
    return errors, mirrored


def _conflict(names: list[str], points: np.ndarray, targets: np.ndarray) -> str | None:
    errors, mirrored = _errors(points, targets)
    if misplaced := [names[n] for n in np.flatnonzero(errors > _MISPLACED)]:
        fault = f"the positions of {quoted(misplaced)} do not fit their names"
    elif mirrored:
        fault = "the electrodes' positions are a mirror image of what their names say"
    else:
        return None
    return (
        f"{fault}. The names are trusted. If they are wrong, use rename_channels; if "
        "the positions are, set_montage."
    )


def _on_own_sphere(points: np.ndarray) -> np.ndarray:
    """Return directions from the cap's own centre, or else from a typical one."""
    return on_sphere(points - (sphere_centre(points) if _is_curved(points) else CENTRE))


def _is_curved(points: np.ndarray) -> bool:
    """Tell whether points leave a plane. In one, they show no centre and no mirror."""
    extents = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return len(points) >= FEWEST_POSITIONS and extents[2] > _FLAT * extents[0]


def _sideways(places: np.ndarray) -> str | None:
    """Notice a cap that is symmetric from front to back, and not from left to right."""
    left_right, front_back = (
        np.degrees(cdist(places, places * mirror).min(axis=1).mean())
        for mirror in ([-1, 1, 1], [1, -1, 1])
    )
    if len(places) < 2 * FEWEST_POSITIONS or left_right < 2 * front_back + 1:
        return None
    return (
        "the cap is unknown, and its positions seem to be turned by 90 degrees. Use "
        "set_montage, with x to the right ear and y to the nose."
    )
