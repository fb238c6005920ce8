import pytest

from reform_pl.utils import memory

V2 = {
    "slurm/memory.max": "max",
    "slurm/job/memory.max": "9000",
    "slurm/job/memory.stat": "anon 3000\nfile 5000\nshmem 1000\n",
    "slurm/job/step/memory.max": "max",
    "elsewhere/memory.max": "10",
}
V1 = {
    "memory/memory.limit_in_bytes": "9223372036854771712",
    "memory/slurm/job/memory.limit_in_bytes": "9000",
    "memory/slurm/job/memory.stat": "total_cache 5000\ntotal_rss 4000\n",
}
CONTAINER = {"memory.max": "9000", "memory.stat": "anon 4000\n"}


@pytest.mark.parametrize(
    ("membership", "files"),
    [("0::/slurm/job/step", V2), ("5:cpu:/\n4:memory:/slurm/job\n0::/", V1), ("0::/not/mounted", CONTAINER)],
    ids=["v2", "v1", "container"],
)
def test_the_limit_is_that_of_the_processs_own_control_group(membership, files, tmp_path, monkeypatch):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "membership")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.available_memory() == 5000
