import numpy as np
import pytest

from mne_fcncp.federation.fcncp import messages as m
from mne_fcncp.messaging.audit import record
from mne_fcncp.messaging.policy import Disclosure
from mne_fcncp.study import read_audit, summarize_audit


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "audit.jsonl"
    upload = m.Upload(profiles={"time": np.eye(2, 7)}, relative_error=0.5, loss=0.25)
    for step in (1, 2, 2):
        data = bytes([step]) * 600
        record(path, "Tromsø", step, upload, data, Disclosure(frozenset(["time"])))
    record(path, "Tromsø", 3, m.Done(relative_error=0.5), bytes(20), Disclosure())
    return path


def test_the_summary_adds_up_the_log(log):
    lines = [line.strip() for line in summarize_audit(log.parent).splitlines()]
    assert {
        "Site: Tromsø",
        "Sent: 4 messages, 1,820 bytes, of which 1 repeated an earlier one",
        "Modes that left the site: time",
        "Subject or trial modes among them: none",
        "Upload: 3 messages, 1,800 bytes, rounds 1 to 2",
        "profiles.time: 2 x 7 values",
        "Done: 1 message, 20 bytes, round 3",
    } <= set(lines)


def test_the_summary_would_show_a_personal_mode(log):
    log.write_text(log.read_text().replace('["time"]', '["subject"]'))
    assert "Subject or trial modes among them: subject" in summarize_audit(log)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_log_that_passed_through_windows_reads_the_same(log, encoding):
    expected = read_audit(log)
    log.write_bytes(log.read_text().replace("\n", "\r\n").encode(encoding))
    assert read_audit(log).equals(expected)


def test_a_line_cut_by_a_crash_is_reported(log):
    log.write_text(log.read_text()[:-30])
    assert "Incomplete lines: 4." in summarize_audit(log)
    assert len(read_audit(log)) == 3


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("subject,age", "line 5 is not an entry of an audit log"),
        ('{"version": 1}', "line 5 is not an entry of an audit log"),
        ('{"version": 2}', "line 5 has format version 2.*Upgrade"),
    ],
)
def test_a_foreign_line_is_not_passed_over(log, line, message):
    log.write_text(log.read_text() + line)
    with pytest.raises(ValueError, match=message):
        summarize_audit(log)
