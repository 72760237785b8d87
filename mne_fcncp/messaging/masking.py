"""Terms hidden under masks that cancel in the total over sites.

This is the pairwise masking of Bonawitz et al. (2017). Of each pair of sites, one adds
a stream of random numbers and the other subtracts it.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Annotated, Self

import numpy as np
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand
from pydantic import Field, model_validator

from mne_fcncp.messaging.codec import digest, pack
from mne_fcncp.messaging.protocol import Message, ProtocolError
from mne_fcncp.messaging.sums import (
    BOUND,
    TOO_LARGE,
    Terms,
    Total,
    common_shapes,
    from_fixed_point,
    to_fixed_point,
)

# Every float64 is a whole multiple of 2**-1074, and less than 2**1024. With the offset
# it is positive, and the total of 2**13 sites does not carry out of its bytes.
_UNIT, _OFFSET, _WIDE_BYTES = 1074, 1 << 2098, 264

Shapes = dict[
    str, Annotated[list[Annotated[int, Field(ge=0, lt=2**24)]], Field(max_length=16)]
]


class MaskedTerms(Message):
    """`Terms` as they travel. ``agreement`` is the digest of the sites' keys.

    The arrays, whose shapes are ``bounded`` and ``exact``, are laid end to end in the
    order of their names. ``words`` has 8 bytes for each bounded value, and then for a
    zero, which shows whether the masks have cancelled. ``wide`` has the exact values.
    """

    agreement: bytes
    bounded: Shapes
    exact: Shapes
    words: bytes
    wide: bytes

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        due = 8 * (_size(self.bounded) + 1), _WIDE_BYTES * _size(self.exact)
        if (len(self.words), len(self.wide)) != due:
            raise ValueError("the values do not fill the shapes")
        return self


def mask(
    terms: Terms,
    agreement: bytes,
    secrets: Iterable[tuple[int, bytes]],
    occasion: bytes,
) -> MaskedTerms:
    """Hide ``terms`` under a mask for each peer's sign (1 or -1) and secret.

    Masks cancel only between sites that have the same ``occasion`` and shapes. The
    caller must never use one secret on one occasion for two different terms.
    """
    bounded, exact = terms.shapes()
    fixed = [to_fixed_point(n, terms.bounded[n]).ravel() for n in sorted(bounded)]
    words = np.concatenate([*fixed, np.zeros(1, np.int64)])
    wide = _integer(b"".join(_widen(terms.exact[name]) for name in sorted(exact)))
    n_wide = _WIDE_BYTES * _size(exact)
    purpose = digest(pack([occasion, sorted(bounded.items()), sorted(exact.items())]))
    zeros = bytes(words.nbytes + n_wide)
    for sign, secret in secrets:
        key = HKDFExpand(hashes.SHA256(), 32, purpose).derive(secret)
        cipher = Cipher(algorithms.ChaCha20(key, bytes(16)), None)
        stream = cipher.encryptor().update(zeros)
        words += sign * np.frombuffer(stream, "<i8", words.size)  # modulo 2**64
        wide += sign * _integer(stream[words.nbytes :])
    return MaskedTerms(
        agreement=agreement,
        bounded=bounded,
        exact=exact,
        words=words.astype("<i8", copy=False).tobytes(),
        wide=_bytes(wide, n_wide),
    )


def unmask(replies: Mapping[str, MaskedTerms]) -> Total:
    """Return the total of every site's terms, or raise `ProtocolError`."""
    masked = replies.values()
    bounded, exact = common_shapes(
        {s: (m.bounded, m.exact) for s, m in replies.items()}
    )
    words = np.zeros(_size(bounded) + 1, np.int64)
    for reply in masked:
        words += np.frombuffer(reply.words, "<i8")
    totals = from_fixed_point(words[:-1])
    if words[-1] or np.abs(totals).max(initial=0) > len(masked) * BOUND:
        raise ProtocolError(
            "The sites' masks do not cancel, so there is no total. A site was left "
            "out, was asked something else than the others, or sent a false reply."
        )
    wide = _bytes(sum(_integer(m.wide) for m in masked), _WIDE_BYTES * _size(exact))
    return Total(
        bounded=_split(totals, bounded), exact=_split(_narrow(wide, len(masked)), exact)
    )


def _widen(values: np.ndarray) -> bytes:
    ratios = map(float.as_integer_ratio, values.ravel().tolist())
    return b"".join(
        (_OFFSET + (top << (_UNIT + 1 - bottom.bit_length()))).to_bytes(
            _WIDE_BYTES, "little"
        )
        for top, bottom in ratios
    )


def _narrow(wide: bytes, n_sites: int) -> np.ndarray:
    """Round each total to the nearest float, as `math.fsum` does."""
    offset, one = n_sites * _OFFSET, 1 << _UNIT
    starts = range(0, len(wide), _WIDE_BYTES)
    try:
        return np.array(
            [(_integer(wide[i : i + _WIDE_BYTES]) - offset) / one for i in starts]
        )
    except OverflowError:
        raise ProtocolError(TOO_LARGE) from None


def _integer(data: bytes) -> int:
    return int.from_bytes(data, "little")


def _bytes(number: int, n_bytes: int) -> bytes:
    return (number & ((1 << 8 * n_bytes) - 1)).to_bytes(n_bytes, "little")


def _size(shapes: Shapes) -> int:
    return sum(map(math.prod, shapes.values()))


def _split(values: np.ndarray, shapes: Shapes) -> dict[str, np.ndarray]:
    arrays, start = {}, 0
    for name, shape in sorted(shapes.items()):
        arrays[name] = values[start : start + math.prod(shape)].reshape(shape).copy()
        start += math.prod(shape)
    return {name: arrays[name] for name in shapes}
