import pytest

from snfp.flows.cluster import limits


def test_a_batch_job_limits_workers_and_memory(monkeypatch):
    monkeypatch.setattr("dask.system.cpu_count", lambda: 64)
    monkeypatch.setattr("distributed.system.memory_limit", lambda: 2**40)
    monkeypatch.setattr(limits, "cgroup_memory_limits", list)
    monkeypatch.delenv("SLURM_MEM_PER_NODE", raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "8")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "2048")
    assert (limits.default_workers(), limits.memory_limit()) == (8, 16 * 2**30)
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "4096")
    assert limits.default_workers() == 2


def test_limits_on_parent_control_groups_are_found(tmp_path):
    (tmp_path / "listing").write_text("4:memory:/old\n3:cpu:/\n0::/job/step\n")
    limits_by_file = {"job/step/memory.max": "max", "job/memory.max": "4000", "memory/old/memory.limit_in_bytes": "500"}
    for name, limit in limits_by_file.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(limit + "\n")
    assert limits.cgroup_memory_limits(tmp_path / "listing", tmp_path) == [500, 4000]


@pytest.mark.parametrize(
    ("soft", "hard", "workers", "soft_after"), [(256, 4096, 128, 2112), (256, 1024, 60, 1024), (9000, 9000, 128, 9000)]
)
def test_the_limit_on_open_files_is_raised_or_else_respected(monkeypatch, capsys, soft, hard, workers, soft_after):
    resource = pytest.importorskip("resource")
    limit = {resource.RLIMIT_NOFILE: (soft, hard)}
    monkeypatch.setattr(resource, "getrlimit", limit.get)
    monkeypatch.setattr(resource, "setrlimit", limit.__setitem__)
    monkeypatch.setattr(limits, "default_workers", lambda: 128)
    assert limits.local_workers(None) == limits.local_workers(128) == workers
    assert limit[resource.RLIMIT_NOFILE] == (soft_after, hard)
    assert ("Using 60 of 128 workers" in capsys.readouterr().err) == (workers < 128)
