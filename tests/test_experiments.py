import math

import hydra
import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from support import QUICK, ROOT, succeeds

from reform_pl.config.cli import CONF_DIR

JOBS = {"ogbench": 720, "ablations": 24, "xi": 15, "radius": 15, "d4rl": 180, "visual": 30}
EXPERIMENTS = ROOT / "experiments"


def test_every_sweep_is_listed_here():
    assert {path.stem for path in EXPERIMENTS.glob("*.yaml")} == JOBS.keys()


@pytest.mark.parametrize("name", JOBS)
def test_a_sweep_has_the_papers_jobs_on_official_data(name):
    with hydra.initialize_config_dir(str(CONF_DIR), version_base="1.3"):
        loader = hydra.core.global_hydra.GlobalHydra.instance().config_loader()
        loader.get_search_path().append("test", str(EXPERIMENTS))
        config = hydra.compose(name, return_hydra_config=True)
        sweep = OverridesParser.create(loader).parse_overrides(
            [f"{k}={v}" for k, v in config.hydra.sweeper.params.items()]
        )
        sizes = [len(list(axis.sweep_string_iterator())) for axis in sweep if axis.is_sweep_override()]
    assert math.prod(sizes) == JOBS[name]
    assert config.data.source == "official"


def test_a_dry_run_lists_jobs_and_their_states(cube_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sweep = ["train", "-cd", EXPERIMENTS, "-cn", "xi", *QUICK, f"data.path={cube_file}", "seed=0"]
    succeeds(*sweep, "algo.xi=0.3")
    lines = succeeds(*sweep, "dry_run=true").out.splitlines()
    assert [line.split()[0] for line in lines] == ["new", "finished", "new", "new", "new"]
    assert len(set(lines)) == 5
    assert len(list(tmp_path.rglob("config.yaml"))) == 1
