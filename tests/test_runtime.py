import pytest

from causaljax._runtime import physical_memory


@pytest.mark.parametrize(
    ("group", "file"),
    [
        ("0::/job/step", "job/memory.max"),
        ("4:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
        ("4:memory:/docker/unmounted", "memory/memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_of_a_control_group_is_found(group, file, tmp_path):
    for name, text in (
        ("proc/self/cgroup", f"3:cpu:/other\n{group}\n"),
        (f"sys/fs/cgroup/{file}", "123456\n"),
    ):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    assert physical_memory(tmp_path) == 123456


def test_the_memory_limit_of_a_slurm_job_is_found(tmp_path, monkeypatch):
    monkeypatch.delenv("SLURM_MEM_PER_NODE", raising=False)
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "10")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    assert physical_memory(tmp_path) == 40 * 2**20
