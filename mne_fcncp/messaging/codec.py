"""Messages and states as bytes: msgpack, with arrays as dtype, shape and data."""

import hashlib
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import msgpack
import numpy as np
from pydantic import ValidationError

from mne_fcncp.messaging.protocol import Message, ProtocolError

PROTOCOL_VERSION = 1
MAX_MESSAGE_BYTES = 16 * 2**20

_ARRAY, _LONG_INTEGER = 1, 2  # msgpack extension codes
_DTYPES = ("<f8", "<f4", "<i8", "<i4", "|u1", "|b1")
_MAX_DIMENSIONS = 16
_MAX_ITEMS = 2**17


class Envelope(NamedTuple):
    """A message and its place in the conversation with one site.

    ``step`` counts the requests that the site has answered before. ``follows`` is
    the `digest` of the previous message, or of the study for the first one, so
    neither side can go on from a past that the other does not share.
    """

    step: int
    follows: bytes
    message: Message


def digest(data: bytes) -> bytes:
    """Return the SHA-256 hash of ``data``."""
    return hashlib.sha256(data).digest()


def pack(value: Any) -> bytes:
    """Serialise nested dicts and lists of arrays, numbers, bytes, text and None."""
    return msgpack.packb(value, default=_pack_other)


def reusable_packer() -> msgpack.Packer:
    """Return a packer that does what `pack` does, in a buffer that it keeps."""
    return msgpack.Packer(default=_pack_other, autoreset=False)


def unpack(data: bytes, max_items: int = -1) -> Any:
    """Undo `pack`, or raise `ProtocolError`. Tuples come back as lists."""
    try:
        return msgpack.unpackb(
            data,
            ext_hook=_unpack_extension,
            max_array_len=max_items,
            max_map_len=max_items,
        )
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        cause = printable(str(error) or type(error).__name__)
        raise ProtocolError(f"the message is truncated or damaged ({cause})") from None


def encode(step: int, follows: bytes, message: Message) -> bytes:
    """Return ``message`` as it travels."""
    kind = type(message).__name__
    data = pack(
        {
            "version": PROTOCOL_VERSION,
            "step": step,
            "follows": follows,
            "kind": kind,
            "body": message,
        }
    )
    _check_size(data, f"the {kind} message")
    return data


def decode(data: bytes, kinds: Iterable[type[Message]]) -> Envelope:
    """Read a message of one of ``kinds``, or raise `ProtocolError`."""
    _check_size(data, "the message")
    fields = unpack(data, _MAX_ITEMS)
    check_version(fields)
    match fields:
        case {
            "version": int(),
            "step": int(step),
            "follows": bytes(follows),
            "kind": str(kind),
            "body": dict(body),
            **others,
        } if not others and 0 <= step < 2**63:
            return Envelope(int(step), follows, _validate(kind, body, kinds))
    raise ProtocolError(
        "the message is not a map of version, step, follows, kind and body"
    )


def check_version(fields: Any) -> None:
    """Raise `ProtocolError` if a message's ``fields`` name another protocol version."""
    match fields:
        case {"version": int(version)} if version != PROTOCOL_VERSION:
            raise ProtocolError(
                f"the message is in protocol version {version}, not "
                f"{PROTOCOL_VERSION}: install the same mne-fcncp on both sides"
            )


def same_content(first: Any, second: Any) -> bool:
    """Tell whether two messages are `nearly_equal` in the form that travels."""
    return nearly_equal(unpack(pack(first)), unpack(pack(second)))


def nearly_equal(first: Any, second: Any) -> bool:
    """Tell whether two results of `unpack` are the same but for rounding error.

    Floats must agree in half their digits, relative to their array's largest. That
    leaves room for an ill-conditioned inverse on another processor.
    """
    if type(first) is not type(second):
        return False
    if isinstance(first, dict):
        return nearly_equal([*map(list, first.items())], [*map(list, second.items())])
    if isinstance(first, list):
        return len(first) == len(second) and all(map(nearly_equal, first, second))
    if not isinstance(first, float | np.ndarray):
        return first == second
    first, second = np.asarray(first), np.asarray(second)
    if (first.dtype, first.shape) != (second.dtype, second.shape):
        return False
    if first.dtype.kind == "f":
        allowed = np.finfo(first.dtype).eps ** 0.5 * np.abs(first).max(initial=0)
        return np.allclose(first, second, rtol=0, atol=allowed)
    return np.array_equal(first, second)


def printable(text: str, limit: int = 300) -> str:
    """Return a peer's text, made safe for a log or a terminal."""
    shown = "".join(char if char.isprintable() else " " for char in text[:limit])
    return shown if len(text) <= limit else f"{shown}..."


def _check_size(data: bytes, what: str) -> None:
    if len(data) > MAX_MESSAGE_BYTES:
        raise ProtocolError(
            f"{what} has {len(data):,} bytes, and the limit is {MAX_MESSAGE_BYTES:,}"
        )


def _validate(kind: str, body: dict, kinds: Iterable[type[Message]]) -> Message:
    known = {cls.__name__: cls for cls in kinds}
    if kind not in known:
        raise ProtocolError(
            f"the message is of kind '{printable(kind, 40)}', not one of {list(known)}"
        )
    try:
        return known[kind].model_validate(body)
    except ValidationError as error:
        first = error.errors(include_url=False, include_input=False)[0]
        where = ".".join(map(str, first["loc"]))
        what = first["msg"].removeprefix("Value error, ")
        raise ProtocolError(
            printable(f"the {kind} message is wrong at '{where}': {what}")
        ) from None


def _pack_other(value: Any) -> Any:
    if isinstance(value, Message):
        return dict(value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, int):  # past 64 bits, as in a random generator's state
        data = value.to_bytes(value.bit_length() // 8 + 1, "little", signed=True)
        return msgpack.ExtType(_LONG_INTEGER, data)
    if isinstance(value, np.ndarray):
        dtype = value.dtype.newbyteorder("<")
        if dtype.str in _DTYPES:
            raw = value.astype(dtype, copy=False).ravel().view(np.uint8).data
            fields = [dtype.str, value.shape, raw]
            packed = msgpack.packb(fields, buf_size=len(raw) + 256)
            return msgpack.ExtType(_ARRAY, packed)
        raise TypeError(f"Cannot send an array of {value.dtype}. Use one of {_DTYPES}.")
    raise TypeError(f"Cannot send a value of type {type(value).__name__}.")


def _unpack_extension(code: int, payload: bytes) -> Any:
    if code == _LONG_INTEGER and len(payload) <= 64:
        return int.from_bytes(payload, "little", signed=True)
    if code == _ARRAY:
        match msgpack.unpackb(payload, max_array_len=_MAX_DIMENSIONS):
            case [str(dtype), list(shape), bytes(data)] if (
                dtype in _DTYPES
                and all(type(size) is int and size >= 0 for size in shape)
                and math.prod(shape) * np.dtype(dtype).itemsize == len(data)
            ):
                # It takes no bytes, but a sum over its empty axis would take many.
                if math.prod(filter(None, shape)) > max(len(data), _MAX_ITEMS):
                    raise ValueError("an empty array has an oversized axis")
                # The copy is writable and aligned, as the sender's array was.
                return np.frombuffer(data, dtype).reshape(shape).copy()
        raise ValueError("an array's dtype, shape and data do not agree")
    raise ValueError(f"unknown extension type {code}")
