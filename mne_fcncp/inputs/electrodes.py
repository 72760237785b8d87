"""Which channels of several caps are the same, within a site and between sites.

The caps are on the standard head: see `mne_fcncp.inputs.placement`. Every site repeats
the matching and compares, so it uses only whole millimetres, their correctly rounded
distances and the names. These are the same on every processor.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import combinations
from typing import NamedTuple, Protocol

import mne
import numpy as np

from mne_fcncp.inputs.channels import (
    channel_keys,
    find_channels,
    quoted,
    type_from_name,
)
from mne_fcncp.inputs.placement import (
    FEWEST_POSITIONS,
    SCALP,
    Placement,
    is_number,
    locate_info,
)

# In mm on the standard head, where neighbours of the 10-10 system are 30 to 38 apart.
_NEAR = 20  # 12 degrees: closer to this electrode than to the next
_SAME_PLACE = 2  # rounding
_SAME_SHAPE = 10  # by how much two heads differ in the distances between namesakes
_MOST = 0.8  # the share of namesakes that shows two caps to be numbered alike
_FEW_LOST = 3  # electrodes at the end of a numbering that may have been dropped as bad
# The share of the smaller cap that finds partners. Any two whole caps reach it.
_EXPECTED = 0.5
BY_NAME, BY_POSITION, UNMATCHED = "name", "position", "unmatched"

_Channel = tuple[int, int]  # a cap's number, and the channel's on it
_Pair = tuple[_Channel, _Channel]
_Groups = dict[_Channel, dict[int, int]]  # each channel's partners, and itself


class Channels(Protocol):
    """Names, types and positions on the standard head, (n_channels, 3) in m."""

    @property
    def names(self) -> list[str]: ...  # noqa: D102
    @property
    def types(self) -> list[str]: ...  # noqa: D102
    @property
    def positions(self) -> np.ndarray: ...  # noqa: D102


class Matching(NamedTuple):
    """The electrodes that two caps or more have.

    ``members`` has, for each, the channel of every cap that has it, by the cap's
    number. The first has the most telling name. ``rows`` has each cap's channels'
    places in that list, or -1, and ``ways`` says how each was matched.
    """

    members: list[dict[int, int]]
    rows: list[np.ndarray]
    ways: list[list[str]]


def match_caps(caps: Sequence[Channels], stand_ins: bool = False) -> Matching:
    """Match channels by name, and those of differently named caps by position.

    Neighbours on one kind of cap stay apart. With ``stand_ins`` numbered ones need
    not, which suits a cap whose names were taken from several.
    """
    numbers = [is_number(cap.names) for cap in caps]
    # A channel that is named like VEOG is no partner for an electrode on the face.
    eyes = [np.array([*map(type_from_name, cap.names)], bool) for cap in caps]
    # Many sites have one of a few caps, so each pair of these is compared once.
    kinds = [(list(cap.names), list(cap.types), cap.positions.tolist()) for cap in caps]
    first_alike = [kinds.index(kind) for kind in kinds]

    @cache
    def compare(a: int, b: int) -> tuple[np.ndarray, np.ndarray]:
        pairs = namesakes(caps[a], caps[b])
        distances = _distances(_places(caps[a]), _places(caps[b]))
        if 2 * len(pairs) >= min(distances.shape):
            distances[~(stand_ins & (numbers[a][:, None] | numbers[b]))] = np.inf
        distances[eyes[a][:, None] | eyes[b]] = np.inf
        return pairs, distances

    by_name: list[_Pair] = []
    near = []
    for a, b in combinations(range(len(caps)), 2):
        pairs, distances = compare(first_alike[a], first_alike[b])
        by_name += [((a, n), (b, m)) for n, m in pairs.tolist()]
        for n, m in np.argwhere(distances <= _NEAR).tolist():
            names = sorted([caps[a].names[n], caps[b].names[m]])  # these settle a tie
            near.append((distances[n, m], names, ((a, n), (b, m))))
    alone = {(k, n): {k: n} for k, c in enumerate(caps) for n in range(len(c.names))}
    named = _joined(alone, by_name)
    groups = _joined(named, [pair for *_, pair in sorted(near)])

    rows = [np.full(len(cap.names), -1) for cap in caps]
    ways = [[UNMATCHED] * len(cap.names) for cap in caps]
    members: list[dict[int, int]] = []
    for (cap, channel), group in groups.items():
        if len(group) > 1 and rows[cap][channel] < 0:
            # "Fz" says more than "E11".
            ranked = sorted(group.items(), key=lambda c: (numbers[c[0]][c[1]], c[0]))
            of_its_name = named[ranked[0]]
            for k, n in ranked:
                rows[k][n] = len(members)
                has_namesake = k in of_its_name and len(of_its_name) > 1
                ways[k][n] = BY_NAME if has_namesake else BY_POSITION
            members.append(dict(ranked))
    return Matching(members, rows, ways)


def few_matches(ways: Mapping[str, Sequence[str]]) -> list[str]:
    """Return a warning for each site with far fewer partners than it could have."""
    sentences = []
    for site, own in ways.items():
        others = [len(theirs) for name, theirs in ways.items() if name != site]
        n_matched = sum(way != UNMATCHED for way in own)
        if n_matched < _EXPECTED * min(len(own), max(others, default=0)):
            sentences.append(
                f"Site {site!r}: only {n_matched} of its {len(own)} channels have a "
                "partner at another site, and the others do not shape the components. "
                "Check the names and the montage."
            )
    return sentences


def rows_on(cap: Channels, fitted: Channels) -> np.ndarray:
    """Return the row in ``fitted`` of each channel of ``cap``, or -1."""
    rows = np.full(len(cap.names), -1)
    for member in match_caps([fitted, cap], stand_ins=True).members:
        rows[member[1]] = member[0]
    return rows


def namesakes(first: Channels, second: Channels) -> np.ndarray:
    """Return the indices, (n_pairs, 2), of the like-named that are the same channel.

    BioSemi's C3 is not that of the 10-20 system, nor is E10 alike on EGI's nets.
    """
    found = find_channels(first.names, second.names)
    pairs = np.c_[np.flatnonzero(found >= 0), found[found >= 0]]
    here, there = _places(first)[pairs[:, 0]], _places(second)[pairs[:, 1]]
    apart = _distances(here, there).diagonal()
    same, placed = apart <= _SAME_PLACE, np.isfinite(apart)
    if placed.sum() >= FEWEST_POSITIONS:
        # Distances within a cap tell whether it is the same one, however it is turned.
        own, other = (_distances(p[placed], p[placed]) for p in (here, there))
        changes = np.median(abs(own - other), axis=1)
        if np.mean(changes <= _SAME_SHAPE) >= _MOST:
            same[placed] |= changes <= _NEAR
    elif (apart[placed] <= _NEAR).all():
        same |= placed
    # Without positions, a number means the same only on caps that count equally far.
    own = is_number(first.names)[pairs[:, 0]]
    other = is_number(second.names)[pairs[:, 1]]
    fewer, more = sorted([_extent(first), _extent(second)])
    alike = not fewer or more - fewer <= max(_FEW_LOST, (1 - _MOST) * more)
    on_scalp = np.isin(first.types, SCALP)[pairs[:, 0]]
    return pairs[same | (~placed & (own == other) & (alike | ~(own & on_scalp)))]


def by_position(first: Placement, second: Placement) -> bool:
    """Tell whether two recordings' caps are named in different ways, and are placed."""
    if first.cap == second.cap or not (
        first.positions.any() and second.positions.any()
    ):
        return False
    return first.numbered or second.numbered


def find_electrodes(wanted: mne.Info, info: mne.Info) -> np.ndarray:
    """Return the index in a recording of each ``wanted`` channel, or -1.

    On one kind of cap the names decide, so a neighbour never stands in. Whether they
    may is for `require_same_electrodes` to say.
    """
    first, second = locate_info(wanted), locate_info(info)
    if by_position(first, second):
        return rows_on(first, second)
    return find_channels(first.names, second.names)


def require_same_electrodes(first: mne.Info, second: mne.Info, who: str) -> None:
    """Refuse recordings whose common names mean different electrodes.

    ``who`` names the two, as the start of a sentence.
    """
    caps = locate_info(first), locate_info(second)
    common = find_channels(first.ch_names, second.ch_names) >= 0
    common &= np.isin(caps[0].types, SCALP)
    if caps[0].cap == caps[1].cap and common.sum() < FEWEST_POSITIONS:
        return
    unlike = common.copy()
    unlike[namesakes(*caps)[:, 0]] = False
    if unlike.sum() > (1 - _MOST) * common.sum():
        raise ValueError(
            f"{who} have unlike caps ({caps[0].title}; {caps[1].title}), on which "
            f"{quoted(np.array(first.ch_names)[unlike])} may be different electrodes. "
            "Give the electrodes their 10-05 names with rename_channels, or analyse "
            "each cap as a site of JointNCP, with its montage."
        )


def _joined(groups: _Groups, pairs: Sequence[_Pair]) -> _Groups:
    """Merge the groups of each pair in turn, unless a cap has a channel in both."""
    groups = dict(groups)
    for first, second in pairs:
        if not groups[first].keys() & groups[second].keys():
            merged = groups[first] | groups[second]
            groups.update(dict.fromkeys(merged.items(), merged))
    return groups


def _extent(cap: Channels) -> int:
    """Return how far a cap's electrodes are numbered: 128 for ``A1`` to ``D32``."""
    counted = is_number(cap.names) & np.isin(cap.types, SCALP)
    keys = np.array(channel_keys(cap.names))[counted].tolist()
    banks = [key.rstrip("0123456789") for key in keys]
    numbers = [int(key[len(bank) :]) for key, bank in zip(keys, banks, strict=True)]
    return len(set(banks)) * max(numbers, default=0)


def _places(cap: Channels) -> np.ndarray:
    """Return the electrodes' positions in whole mm, and NaN for other channels."""
    placed = np.isin(cap.types, SCALP) & cap.positions.any(axis=1)
    return np.where(placed[:, None], np.rint(1000 * cap.positions), np.nan)


def _distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    squares = ((first[:, None] - second) ** 2).sum(axis=-1)
    return np.sqrt(np.where(np.isnan(squares), np.inf, squares))
