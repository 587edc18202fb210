"""A container's limits on memory and CPU time."""

from math import inf

import pytest

from gpuncc._backend import HOST, limits
from gpuncc._backend.memory import free_bytes

MIB = 2**20


@pytest.fixture
def container(monkeypatch, tmp_path):
    def lay_out(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(limits.os, "sched_getaffinity", lambda _: range(16), raising=False)
    limits._cpu_quota.cache_clear()
    yield lay_out
    limits._cpu_quota.cache_clear()


def version_2(folder, limit, used, mapped):
    return {
        f"{folder}/memory.max": limit,
        f"{folder}/memory.current": used,
        f"{folder}/memory.stat": f"anon 1\nactive_file {mapped // 2}\ninactive_file {mapped // 2}",
    }


def test_a_mapped_file_takes_no_room(container):
    container("0::/", version_2(".", 100 * MIB, 99 * MIB, 80 * MIB))
    assert free_bytes(HOST) == 81 * MIB


@pytest.mark.parametrize(("own", "left"), [("max", 30 * MIB), (20 * MIB, 10 * MIB)])
def test_the_tightest_of_nested_groups_holds(container, own, left):
    files = version_2("job", 50 * MIB, 20 * MIB, 0) | version_2("job/step", own, 10 * MIB, 0)
    container("0::/job/step", files)
    assert free_bytes(HOST) == left


def test_version_1(container):
    files = {
        "memory/memory.limit_in_bytes": 64 * MIB,
        "memory/memory.usage_in_bytes": 60 * MIB,
        "memory/memory.stat": f"total_active_file {MIB}\ntotal_inactive_file {2 * MIB}",
        "cpu/cpu.cfs_quota_us": 300000,
        "cpu/cpu.cfs_period_us": 100000,
    }
    # Docker names the host's group, and shows it as the root.
    container("4:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc\n2:pids:/", files)
    assert (free_bytes(HOST), limits.usable_cores()) == (7 * MIB, 3)


@pytest.mark.parametrize(("quota", "cores"), [("max", 16), (150000, 2), (5000, 1), (9000000, 16)])
def test_a_cpu_quota_limits_the_threads(container, quota, cores):
    container("0::/pod/box", {"pod/cpu.max": f"{quota} 100000", "pod/box/cpu.max": "max 100000"})
    assert limits.usable_cores() == cores


def test_no_groups(container):
    assert (limits.memory_left(), limits.usable_cores()) == (inf, 16)
