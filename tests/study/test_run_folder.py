"""What stops a run, what each party is then told, and that it resumes."""

import errno
import os
import re
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from mne.utils import catch_logging

from mne_fcncp.federation.fcncp.site import Site
from mne_fcncp.messaging import audit, checkpoint
from mne_fcncp.messaging.transports import attendance
from mne_fcncp.study import join, read_audit, serve
from mne_fcncp.study.methods.fcncp import FCNCPMethod
from mne_fcncp.study.run_folder import lock_folder


@pytest.fixture
def sites(make_subjects):
    return {"oslo": make_subjects(0), "turku": make_subjects(1)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "fault", "said"),
    [
        (
            checkpoint,
            OSError(errno.ENOSPC, "x"),
            r"checkpoint-.\.bin: the disk is full",
        ),
        (audit, OSError(errno.EROFS, "x"), "the disk is read-only"),
        (checkpoint, KeyboardInterrupt(), "Interrupted"),
    ],
)
def test_a_site_is_told_where_why_and_how_to_resume(
    tmp_path, kits, sites, no_figures, monkeypatch, module, fault, said
):
    calls, out = [], tmp_path / "oslo"

    def fail_once(descriptor):
        if threading.current_thread() is threading.main_thread():
            calls.append(descriptor)
            if len(calls) == 4:
                raise fault

    monkeypatch.setattr(module, "flush_to_disk", fail_once)
    with ThreadPoolExecutor(2) as pool, catch_logging() as log:
        pool.submit(serve, kits / "coordinator")
        pool.submit(join, kits / "turku", sites["turku"], tmp_path / "turku")
        with pytest.raises(type(fault)) as caught:
            join(kits / "oslo", sites["oslo"], out, restart=True)
        assert join(kits / "oslo", sites["oslo"], out).n_rounds_ == 8
        text = str(caught.value) or log.getvalue()
    assert re.search(f"{said}.*same command again to resume. Leave out --restart", text)
    assert str(out) in text
    assert list(read_audit(out)["kind"]).count("Candidates") == 1


def test_a_read_only_disk_is_refused_before_the_tensor_is_computed(
    tmp_path, kits, sites, monkeypatch
):
    def read_only(*args, **kwargs):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(FCNCPMethod, "prepare", lambda *_: pytest.fail("computed"))
    monkeypatch.setattr(type(tmp_path), "write_bytes", read_only)
    with pytest.raises(OSError, match="out: the disk is read-only"):
        join(kits / "oslo", sites["oslo"], tmp_path / "out")


@pytest.mark.skipif(os.name != "posix", reason="needs flock")
@pytest.mark.filterwarnings("ignore:flock not supported")  # filelock's own way out
@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_folder_without_locks_still_serves_one_process(tmp_path, monkeypatch, code):
    def no_locks(*args):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", no_locks)
    for _ in range(2):
        refused = pytest.raises(RuntimeError, match=r"is running in .* If none is")
        with lock_folder(tmp_path), refused, lock_folder(tmp_path):
            pass


@pytest.mark.slow
def test_a_silent_site_is_shown_then_ends_the_run_and_it_resumes(
    tmp_path, kits, sites, no_figures, monkeypatch, edit
):
    handle, release = Site.handle, threading.Event()

    def stuck_at_oslo(site, request):
        assert site.name != "oslo" or release.wait(60)
        return handle(site, request)

    monkeypatch.setattr(Site, "handle", stuck_at_oslo)
    monkeypatch.setattr(attendance, "_SLOW", 0)
    monkeypatch.setattr(attendance, "_PAUSE", 0)
    study = kits / "coordinator/study.toml"
    edit(study, "[network]", "[network]\nanswer_timeout = 1")
    silent = r"^Site 'oslo' stayed connected but did not answer for 1 s.*resume"
    with ThreadPoolExecutor(2) as pool, catch_logging("INFO") as log:
        pool.submit(join, kits / "oslo", sites["oslo"], tmp_path / "oslo")
        with pytest.raises(TimeoutError, match=silent):
            serve(kits / "coordinator")
        release.set()
        pool.submit(join, kits / "turku", sites["turku"], tmp_path / "turku")
        edit(study, "answer_timeout = 1", "")
        assert serve(kits / "coordinator").n_rounds_ == 8
        said = log.getvalue()
    assert "Connected: 'oslo' (1 of 2). Computing: 'oslo'. Awaited: 'turku'." in said


def test_both_sides_say_what_to_do_if_only_the_coordinator_restarts(
    tmp_path, kits, sites, run_study, edit
):
    run_study(kits, sites, tmp_path)
    edit(kits / "coordinator/study.toml", "timeout = 120", "timeout = 0.1")
    advice = "finished an earlier run takes part in this one only with --restart"
    with catch_logging() as log:
        with pytest.raises(TimeoutError, match=advice):
            serve(kits / "coordinator", tmp_path / "coordinator", restart=True)
        assert advice in log.getvalue(close=False)  # at once, not only after the wait
        join(kits / "oslo", sites["oslo"], tmp_path / "oslo")
        assert "it is waiting for this site: add --restart" in log.getvalue()
