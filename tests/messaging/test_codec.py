import contextlib
import pickle

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from mne_fcncp.federation.fcncp import messages as m
from mne_fcncp.messaging.codec import MAX_MESSAGE_BYTES, decode, encode, pack, unpack
from mne_fcncp.messaging.protocol import ProtocolError

KINDS = m.FCNCP_MESSAGES.requests + m.FCNCP_MESSAGES.replies
UPLOAD = m.Upload(profiles={"time": np.eye(2, 5)}, relative_error=0.5, loss=0.25)
VALID = encode(7, b"\1" * 32, UPLOAD)

DTYPES = st.sampled_from(["<f8", ">f8", "<f4", "<i8", "<i4", "u1", "?"])
ARRAYS = arrays(DTYPES, array_shapes(min_dims=0, min_side=0, max_side=3))
SCALARS = (
    st.none()
    | st.booleans()
    | st.integers(-(2**130), 2**130)
    | st.floats()
    | st.text(max_size=8)
    | st.binary(max_size=8)
)
STATES = st.recursive(
    SCALARS | ARRAYS,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.text(max_size=4), inner, max_size=3)
    ),
    max_leaves=6,
)


def altered(**changes):
    fields = msgpack.unpackb(VALID)
    for key, value in changes.items():
        (fields["body"] if key in fields["body"] else fields)[key] = value
    return pack(fields)


def raw_array(*fields):
    return {"time": msgpack.ExtType(1, msgpack.packb(fields))}


def decodes_or_refuses(data):
    """Any exception but ProtocolError fails, as does an invalid message let in."""
    with contextlib.suppress(ProtocolError):
        message = decode(data, KINDS).message
        for rows in getattr(message, "profiles", {}).values():
            assert rows.min(initial=0) >= 0
            np.testing.assert_allclose(np.linalg.norm(rows, axis=1), 1, atol=1e-6)
        assert 0 <= getattr(message, "loss", 0) < np.inf


@pytest.mark.slow
@given(STATES)
def test_states_come_back_unchanged(state):
    np.testing.assert_equal(unpack(pack(state)), state)


@given(ARRAYS)
def test_arrays_keep_shape_and_type_in_any_layout(array):
    restored = unpack(pack(array.T))
    assert restored.shape == array.T.shape
    assert restored.dtype == array.dtype.newbyteorder("=")
    assert restored.flags.writeable
    np.testing.assert_array_equal(restored, array.T)


def test_the_wire_format_is_the_documented_one():
    array = msgpack.packb(["<f8", [2, 5], np.eye(2, 5).astype("<f8").tobytes()])
    profiles = {"time": msgpack.ExtType(1, array)}
    assert msgpack.unpackb(VALID) == {
        "version": 1,
        "step": 7,
        "follows": b"\1" * 32,
        "kind": "Upload",
        "body": {"profiles": profiles, "relative_error": 0.5, "loss": 0.25},
    }


@given(st.binary(max_size=200))
def test_arbitrary_bytes_are_refused(data):
    with pytest.raises(ProtocolError):
        decode(data, KINDS)


@settings(max_examples=500)
@given(st.dictionaries(st.integers(0, len(VALID) - 1), st.integers(0, 255), max_size=3))
def test_corrupted_messages_never_crash_the_decoder(changes):
    decodes_or_refuses(bytes(changes.get(i, byte) for i, byte in enumerate(VALID)))


@pytest.mark.slow
@given(st.sampled_from([*msgpack.unpackb(VALID), *m.Upload.model_fields]), STATES)
def test_any_value_in_any_field_never_crashes_the_decoder(field, value):
    decodes_or_refuses(altered(**{field: value}))


@given(
    st.sampled_from(["<f8", "|b1", "O", "|V0", "<U1", "f8,f8", ""]),
    st.lists(st.integers(-2, 3) | st.integers(0, 2**64 - 1), max_size=20),
    st.binary(max_size=32),
)
def test_any_array_header_never_crashes_the_decoder(dtype, shape, data):
    decodes_or_refuses(altered(profiles=raw_array(dtype, shape, data)))


def test_every_truncation_is_refused():
    for end in range(len(VALID)):
        with pytest.raises(ProtocolError, match="truncated or damaged"):
            decode(VALID[:end], KINDS)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (lambda: altered(version=2), "protocol version 2, not 1"),
        (lambda: altered(step=-1), "not a map of version, step"),
        (lambda: altered(subject="anna"), "not a map of version, step"),
        (lambda: altered(kind="os.system"), "kind 'os.system', not one of"),
        (lambda: altered(loss=float("nan")), "'loss'.*finite"),
        (lambda: altered(profiles={"time": -np.eye(2)}), "profiles.time.*negative"),
        (lambda: altered(profiles={"time": np.eye(2) * np.nan}), "NaN"),
        (lambda: altered(profiles={"time": np.ones(3)}), "float64 matrix"),
        (lambda: altered(profiles=raw_array("O", [1], bytes(8))), "do not agree"),
        (lambda: altered(profiles=raw_array("<f8", [2**40], b"")), "do not agree"),
        (lambda: altered(profiles=raw_array("<f8", [2**40, 0], b"")), "empty array"),
        (lambda: VALID + b"\0", "extra data"),
        (lambda: b"\x91" * 100_000, "truncated or damaged"),
        (lambda: b"\xdd\xff\xff\xff\xff", "exceeds max_array_len"),
        (lambda: pickle.dumps(UPLOAD), "truncated or damaged"),
        (lambda: bytes(MAX_MESSAGE_BYTES + 1), "the limit is 16,777,216"),
    ],
)
def test_a_refusal_names_its_cause(data, cause):
    with pytest.raises(ProtocolError, match=cause):
        decode(data(), KINDS)


def test_a_peers_text_cannot_forge_log_lines():
    with pytest.raises(ProtocolError) as refused:
        decode(altered(kind="x\n\x1b[2J" * 1000), KINDS)
    assert str(refused.value).isprintable()
    assert len(str(refused.value)) < 300


def test_a_message_past_the_limit_is_not_sent():
    profiles = {"time": np.eye(1, MAX_MESSAGE_BYTES // 8)}
    with pytest.raises(ProtocolError, match="the Upload message has 16,777,"):
        encode(0, b"", m.Upload(profiles=profiles, relative_error=0.0, loss=0.0))
