from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pytest

from mne_fcncp.federation.effects.messages import SiteEffects
from mne_fcncp.federation.fcncp import messages as m
from mne_fcncp.federation.summaries.messages import CountUp, Cover, Withheld
from mne_fcncp.messaging.audit import AuditLog
from mne_fcncp.messaging.control import Hello, Refusal
from mne_fcncp.messaging.policy import TOTALS, Disclosure
from mne_fcncp.messaging.sums import Terms
from mne_fcncp.study import read_audit, summarize_audit


def recorder(path, title="Alpha"):
    study = title.encode().ljust(32)
    return AuditLog(
        path, "Tromsø", title, study, "the coordinator, at hub.example"
    ).record


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "audit.jsonl"
    record = recorder(path)
    upload = m.Upload(profiles={"time": np.eye(2, 7)}, relative_error=0.5, loss=0.25)
    for step in (1, 2, 2):
        data = bytes([step]) * 600
        record(step, upload, data, Disclosure(frozenset(["time"])))
    record(3, m.Done(relative_error=0.5), bytes(20))
    return path


def test_the_summary_adds_up_the_log(log):
    lines = [line.strip() for line in summarize_audit(log.parent).splitlines()]
    assert {
        "Run 1 of 1",
        "Study: Alpha (digest 416c706861202020)",
        "Recipient: the coordinator, at hub.example",
        "Site: Tromsø",
        "Masked: nothing",
        "(the site's version of the shared profiles, and its fit)",
        "Sent: 4 messages, 1,820 bytes, of which 1 repeated an earlier one",
        "Modes that left the site: time",
        "Subject or trial modes among them: none",
        "Upload: 3 messages, 1,800 bytes, rounds 1 to 2",
        "profiles.time: 2 x 7 values",
        "Done: 1 message, 20 bytes, round 3",
    } <= set(lines)


def test_restarted_runs_are_kept_apart_and_resumed_ones_are_not(tmp_path):
    path = tmp_path / "audit.jsonl"
    hello, done = Hello(site="Tromsø", instance=""), m.Done(relative_error=0.5)
    runs = [
        ("Alpha", [(0, hello), (0, hello), (0, done), (1, hello), (0, done)]),
        ("Alpha", [(0, hello)]),
        ("Beta", [(0, hello), (0, done)]),
    ]
    for title, messages in runs:
        for step, message in messages:
            recorder(path, title)(step, message, b"x")
    assert read_audit(path)["run"].tolist() == [1, 1, 1, 1, 1, 2, 3, 3]
    assert "Run 3 of 3\nStudy: Beta" in summarize_audit(path)


def test_a_log_of_version_1_is_summed_up_with_what_it_has(tmp_path):
    stored = Path(__file__).parents[1] / "released/study-v1/elastic.zip"
    (tmp_path / "audit.jsonl").write_bytes(2 * ZipFile(stored).read("oslo/audit.jsonl"))
    summary = summarize_audit(tmp_path)
    assert "Run 2 of 2\nStudy: not recorded" in summary
    assert "private ones included" in summary


def test_the_summary_would_show_a_personal_mode(log):
    log.write_text(log.read_text().replace('["time"]', '["subject"]'))
    assert "Subject or trial modes among them: subject" in summarize_audit(log)
    assert "by subject or trial: YES" in summarize_audit(log, details=False)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_log_that_passed_through_windows_reads_the_same(log, encoding):
    expected = read_audit(log)
    log.write_bytes(log.read_text().replace("\n", "\r\n").encode(encoding))
    assert read_audit(log).equals(expected)


def test_a_line_cut_by_a_crash_is_reported(log):
    log.write_text(log.read_text()[:-30])
    assert "Line 4 is incomplete." in summarize_audit(log)
    assert len(read_audit(log)) == 3


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("subject,age", "line 5 is not an entry of an audit log"),
        ('{"version": 1}', "line 5 is not an entry of an audit log"),
        ('{"version": 3}', "line 5 has format version 3.*Upgrade"),
    ],
)
def test_a_foreign_line_is_not_passed_over(log, line, message):
    log.write_text(log.read_text() + line)
    with pytest.raises(ValueError, match=message):
        summarize_audit(log)


def test_the_summary_alone_says_what_left_and_how_in_plain_words(tmp_path):
    path = tmp_path / "audit.jsonl"
    record = AuditLog(path, "oslo", "Alpha", bytes(32), "the coordinator", 7).record
    terms, totals = Terms(bounded={"gram": np.eye(2)}), frozenset([TOTALS])
    request = CountUp(counts=[], cover=Cover())
    record(0, Hello(site="oslo", instance=""), b"x")
    record(0, m.Done(relative_error=0.5), b"x")
    record(1, terms, b"x", Disclosure(extras=totals), masked_for=request)
    record(2, SiteEffects(summaries=[]), b"x", Disclosure(extras=totals))
    record(3, Withheld(), b"x")
    record(4, Refusal(reason="policy"), b"x")
    lines = summarize_audit(path, details=False).splitlines()
    assert lines[2] == "From: site oslo. Subjects: 7"
    assert lines[5:11] == [
        "Left masked (the coordinator can read only the total over all sites):",
        "- sums over the site's subjects, for the tests and any JointNCP fit",
        "Left under the site's name:",
        "- the site's final fit",
        "Values listed by subject or trial: none",
        "Withheld, as far as the log shows: summaries; a reply that the policy forbids",
    ]
    assert lines[11].startswith("The log looks intact") and len(lines) == 13
    assert "bounded.gram" in summarize_audit(path)
    kept = path.read_text().splitlines(keepends=True)
    path.write_text("".join(kept[:2] + kept[3:]))
    assert "NOT intact: run 1 lacks 1 round" in summarize_audit(path, details=False)
