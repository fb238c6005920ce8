import json
import math
import re
import runpy
from itertools import product
from statistics import mean, pstdev

import pytest
from omegaconf import OmegaConf
from support import QUICK, ROOT, command, result_of, succeeds

JOBS = {"ogbench": 720, "ablations": 24, "xi": 15, "radius": 15, "d4rl": 180, "visual": 30}
JOBS |= {"cpu-study": 42, "cpu-ablations": 16}
EXPERIMENTS = ROOT / "experiments"
RESULTS = EXPERIMENTS / "results"
PAGE = ROOT / "docs" / "results.md"


def test_every_sweep_is_listed_here():
    assert {path.stem for path in EXPERIMENTS.glob("*.yaml")} == JOBS.keys()


def config_and_grid(sweep):
    config = OmegaConf.create(succeeds("train", "-cd", EXPERIMENTS, "-cn", sweep, "--cfg", "all").out)
    return config, {key: str(values).split(",") for key, values in config.hydra.sweeper.params.items()}


@pytest.mark.parametrize("name", JOBS)
def test_a_sweep_has_its_jobs_and_never_falls_back_to_other_data(name):
    config, grid = config_and_grid(name)
    assert math.prod(map(len, grid.values())) == JOBS[name]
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


def rows_of(markdown):
    """The first table, as {first cell: {column: text}}."""
    table = re.search(r"(^\|.*\n)+", markdown, re.MULTILINE)[0].replace("\N{MINUS SIGN}", "-")
    header, _, *rows = ([cell.strip(" `*") for cell in line.split("|")[1:-1]] for line in table.splitlines())
    return {row[0]: dict(zip(header, row, strict=True)) for row in rows}


def rows_of_the_results_page(heading):
    return rows_of(PAGE.read_text(encoding="utf-8").partition(f"## {heading}\n")[2])


@pytest.mark.parametrize("name", ["cpu-study", "cpu-ablations"])
def test_every_cell_of_a_cpu_sweep_is_committed_with_the_same_budget_and_data(name):
    config, grid = config_and_grid(name)
    runs = [result_of(path.parent) for path in (RESULTS / name).rglob("result.json")]
    assert sorted(tuple(str(run[key]) for key in grid) for run in runs) == sorted(product(*grid.values()))
    assert {(run["steps"], run["eval"]["episodes"]) for run in runs} == {(config.steps, config.eval.episodes)}
    assert len({(run["env"], run["data"]["sha256"]) for run in runs}) == len(grid["env"])


def cells_for(folder):
    """What the page should say of one method's seeds."""
    runs = [result_of(seed) for seed in sorted(folder.iterdir())]
    halfway = [point["success"] for run in runs for point in run["curve"] if point["step"] == 20_000]
    returns = [run["eval"]["return_mean"] for run in runs]
    audit = json.loads((folder / "seed0" / "evaluation-seed0.json").read_text())["audit"]
    return {
        "Success by seed, %": ", ".join(f"{100 * run['eval']['success']:.0f}" for run in runs),
        "Return": f"{mean(returns):.1f} ± {pstdev(returns):.1f}",
        "Success halfway": f"{mean(halfway):.0%}",
        "Distance": f"{audit['distance_ratio']:.2f}",
        "Far": f"{audit['far_share']:.1%}",
        "Q": "" if folder.name == "bc" else f"{audit['q_mean']:.0f}",
    }


TABLES = {
    "Noisy data": "cpu-study/cube-single-noisy-task2",
    "Clean data": "cpu-study/cube-single-clean-task2",
    "Ablations": "cpu-ablations/cube-single-noisy-task2",
}


@pytest.mark.parametrize("heading", TABLES)
def test_the_results_page_gives_what_the_committed_runs_scored(heading):
    folders = (RESULTS / TABLES[heading]).iterdir()
    assert rows_of_the_results_page(heading) == {f.name: {"algo": f.name, **cells_for(f)} for f in folders}


def successes(pattern):
    runs = [result_of(path.parent) for path in sorted(RESULTS.glob(f"{pattern}/result.json"))]
    assert all((run["physics"], run["eval"]["episodes"]) == ("ogbench", 50) for run in runs)
    return ", ".join(f"{100 * run['eval']['success']:.0f}" for run in runs)


def test_the_results_page_gives_what_the_recipe_scored():
    for data, row in rows_of_the_results_page("The recipe for a CPU").items():
        found = [successes(f"cpu-recipe/cube-single-{data}-task{task}/ifql/*") for task in range(1, 6)]
        overall = f"{mean(map(int, ', '.join(found).split(', '))):.1f}"
        assert list(row.values())[1:] == [*found, overall]
        assert f"{overall}%" in (ROOT / "README.md").read_text(encoding="utf-8")
    for (algo, row), data in product(
        rows_of_the_results_page("Other algorithms with its options").items(), ("clean", "noisy")
    ):
        assert row[data] == successes(f"cpu-recipe/cube-single-{data}-task2/{algo}/*")
    assert f"succeeds in {successes('cpu-recipe/scene-noisy-task1/ifql/*')}% of" in PAGE.read_text(encoding="utf-8")


def test_the_quickstarts_figures_are_the_committed_ones():
    assert successes("quickstart/*") in (ROOT / "README.md").read_text(encoding="utf-8").replace("%", "")


def test_push_ts_figures_are_the_committed_ones():
    runs = {str(seed): result_of(RESULTS / "pusht" / f"seed{seed}")["eval"] for seed in range(3)}
    assert rows_of_the_results_page("Push-T") == {
        seed: {"Seed": seed, "Score": f"{run['score']:.3f}", "Success, %": f"{100 * run['success']:.1f}"}
        for seed, run in runs.items()
    }
    score, success = (mean(run[key] for run in runs.values()) for key in ("score", "success"))
    for page in (PAGE, ROOT / "README.md"):
        assert f"scores {score:.3f} with {success:.0%} success" in page.read_text(encoding="utf-8")


def test_the_results_page_gives_what_the_scene_run_scored():
    run = RESULTS / "cpu-scene" / "seed0"
    _, *successes = rows_of_the_results_page("Scene")["Success in 20 episodes, %"].items()
    assert successes == [(f"{p['step'] // 1000}", f"{100 * p['success']:.0f}") for p in result_of(run)["curve"]]
    fresh = json.loads((run / "evaluation-seed1.json").read_text())["eval"]
    assert f"in {fresh['success']:.0%} of {fresh['episodes']} fresh episodes" in PAGE.read_text(encoding="utf-8")


def test_the_page_on_improving_gives_what_practice_and_steering_scored():
    page = (ROOT / "docs" / "improving.md").read_text(encoding="utf-8")
    _, *shown = rows_of(page.partition("does not solve the task")[2])["Success in 50 episodes, %"].items()
    curve = result_of(RESULTS / "online" / "seed100")["curve"]
    assert shown == [(f"{p.get('env_steps', 0) // 1000}", f"{100 * p['success']:.0f}") for p in curve]
    assert f"from {successes('steer/base')}% to {successes('steer/steered')}%" in page


def test_the_page_on_choosing_gives_the_committed_study():
    study = runpy.run_path(str(EXPERIMENTS / "ranking_study.py"))
    page = (ROOT / "docs" / "choosing.md").read_text(encoding="utf-8")
    shown = rows_of(page.partition("## How well it ranks")[2])
    assert shown == rows_of(study["table"](study["read_study"](RESULTS / "ranking")))
    assert len(shown) == 4
