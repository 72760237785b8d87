import psutil
import pytest

from mne_fcncp import memory

MB = 10**6
JOB = "slurm/uid_7/job_42"


def test_work_beyond_memory_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"The fit needs 1,048,576\.0 GiB.*Use less"):
        memory.require_memory(2**50, "The fit", "Use less.")


@pytest.mark.parametrize(
    ("own", "files", "expected"),
    [
        pytest.param(
            f"0::/{JOB}/step_0/task_0",
            {
                f"{JOB}/step_0/task_0/memory.max": "max",
                f"{JOB}/memory.max": 50 * MB,
                f"{JOB}/memory.stat": f"anon {20 * MB}\nfile {29 * MB}\nanon_thp 0",
                "slurm/memory.max": 90 * MB,
            },
            30 * MB,
            id="a job's limit, less what is in use and is no cache",
        ),
        pytest.param(
            f"5:cpu,cpuacct:/other\n4:memory:/{JOB}/step_0\n0::/",
            {
                f"memory/{JOB}/memory.limit_in_bytes": 50 * MB,
                f"memory/{JOB}/memory.stat": f"rss 0\ntotal_rss {10 * MB}",
                "memory/other/memory.limit_in_bytes": MB,
                "memory/memory.limit_in_bytes": 2**63 - 4096,
            },
            40 * MB,
            id="version 1",
        ),
        pytest.param(
            "0::/docker/abc", {"memory.max": 60 * MB}, 60 * MB, id="a container"
        ),
    ],
)
def test_the_tightest_control_group_counts(tmp_path, monkeypatch, own, files, expected):
    for name, content in {"own": own, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    assert memory.available_bytes() == expected


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="needs rlimit")
def test_a_limit_on_the_address_space_counts(monkeypatch):
    limit = psutil.Process().memory_info().vms + 50 * MB
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (limit, limit))
    assert memory.available_bytes() == pytest.approx(50 * MB, abs=10 * MB)
