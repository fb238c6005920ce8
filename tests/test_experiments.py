import math

import pytest
from omegaconf import OmegaConf
from support import QUICK, ROOT, command, succeeds

JOBS = {"ogbench": 720, "ablations": 24, "xi": 15, "radius": 15, "d4rl": 180, "visual": 30}
JOBS |= {"cpu-study": 42, "cpu-ablations": 16}
EXPERIMENTS = ROOT / "experiments"


def test_every_sweep_is_listed_here():
    assert {path.stem for path in EXPERIMENTS.glob("*.yaml")} == JOBS.keys()


@pytest.mark.parametrize("name", JOBS)
def test_a_sweep_has_its_jobs_and_never_falls_back_to_other_data(name):
    arguments = ["train", "-cd", EXPERIMENTS, "-cn", name]
    config = OmegaConf.create(succeeds(*arguments, "--cfg", "all").out)
    sizes = [len(str(values).split(",")) for values in config.hydra.sweeper.params.values()]
    assert math.prod(sizes) == JOBS[name]
    assert config.data.source == ("collect" if name.startswith("cpu-") else "official")


def test_a_dry_run_lists_jobs_and_their_states(cube_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sweep = ["train", "-cd", EXPERIMENTS, "-cn", "xi", *QUICK, f"data.path={cube_file}", "seed=0"]
    succeeds(*sweep, "algo.xi=0.3")
    lines = succeeds(*sweep, "dry_run=true").out.splitlines()
    assert [line.split()[0] for line in lines] == ["new", "finished", "new", "new", "new"]
    assert len(set(lines)) == 5
    assert "tasks 1 to 5" in command(*sweep, "dry_run=true", "task=9").err
    assert len(list(tmp_path.rglob("config.yaml"))) == 1
