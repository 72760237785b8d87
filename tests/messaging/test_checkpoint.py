import numpy as np
import pytest

from mne_fcncp.messaging import checkpoint
from mne_fcncp.messaging.checkpoint import Checkpoint, fingerprint

DATA = np.random.default_rng(0).random((4, 6, 20, 30))


def test_the_latest_state_comes_back_even_if_it_is_shorter(tmp_path):
    assert Checkpoint(tmp_path, {}).load() is None
    for size in (100, 50, 10, 5, 1):
        resumed = Checkpoint(tmp_path, {})
        resumed.load()
        resumed.save({"rows": np.arange(size)})
        assert len(Checkpoint(tmp_path, {}).load()["rows"]) == size


def test_a_large_state_is_whole_wherever_it_changes(tmp_path):
    rng, store = np.random.default_rng(0), Checkpoint(tmp_path, {})
    rows = rng.random(20_000)
    for step in range(40):
        rows[rng.integers(len(rows))] = step
        state = {"rows": rows, "more": np.ones(rng.integers(5000))}
        if step == 30:
            Checkpoint.files(tmp_path)[1].unlink()
        store.save(state)
        np.testing.assert_equal(Checkpoint(tmp_path, {}).load(), state)


def test_a_write_cut_at_any_byte_leaves_the_previous_state(tmp_path):
    store, slot = Checkpoint(tmp_path, {}), Checkpoint.files(tmp_path)[1]
    store.save({"step": 1})
    store.save({"step": 2})
    old = slot.read_bytes()
    store.save({"step": 3})
    new = slot.read_bytes()
    for end in range(len(new)):
        slot.write_bytes(new[:end] + old[end:])
        assert Checkpoint(tmp_path, {}).load() == {"step": 2}


def test_a_first_write_cut_short_is_a_fresh_start(tmp_path):
    Checkpoint.files(tmp_path)[1].write_bytes(b"FCNCP")
    assert Checkpoint(tmp_path, {}).load() is None


def test_two_damaged_files_are_not_taken_for_a_fresh_start(tmp_path):
    for path in Checkpoint.files(tmp_path):
        path.write_bytes(b"damaged" * 20)
    with pytest.raises(ValueError, match=r"is damaged.*--restart"):
        Checkpoint(tmp_path, {}).load()


def test_a_newer_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "CHECKPOINT_VERSION", 3)
        Checkpoint(tmp_path, {}).save({})
    with pytest.raises(ValueError, match=r"version 3.*Upgrade"):
        Checkpoint(tmp_path, {}).load()


def one_entry_changed():
    data = DATA.copy()
    data[2, 3, 4, 5] += 0.01
    return data


@pytest.mark.parametrize(
    "data", [one_entry_changed(), DATA[::-1], DATA[:, ::-1], DATA[:3], DATA * 1.001]
)
def test_changed_data_are_noticed(tmp_path, data):
    Checkpoint(tmp_path, {"the data": fingerprint(DATA)}).save({})
    with pytest.raises(ValueError, match="the data changed since it began"):
        Checkpoint(tmp_path, {"the data": fingerprint(data)}).load()


def test_rounding_is_not_a_change(tmp_path):
    Checkpoint(tmp_path, {"the data": fingerprint(DATA)}).save({"step": 1})
    rounded = fingerprint(DATA.astype(np.float32))
    assert Checkpoint(tmp_path, {"the data": rounded}).load() == {"step": 1}
