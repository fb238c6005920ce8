import json
import math
import re
from itertools import product
from statistics import mean

import pytest
import tables
from omegaconf import OmegaConf
from support import QUICK, ROOT, command, settings_for, succeeds

JOBS = {"ogbench": 720, "ablations": 24, "xi": 15, "radius": 15, "d4rl": 180, "visual": 30}
JOBS |= {"cpu-study": 54, "cpu-ablations": 16, "cpu-40-plan": 40, "metaworld": 10}
EXPERIMENTS = ROOT / "experiments"
RESULTS = EXPERIMENTS / "results"


def test_every_sweep_is_listed_here():
    assert {path.stem for path in EXPERIMENTS.glob("*.yaml")} == {*JOBS, "metaworld-tasks", "ocbench"}


def config_and_grid(sweep):
    config = OmegaConf.create(succeeds("train", "-cd", EXPERIMENTS, "-cn", sweep, "--cfg", "all").out)
    return config, {key: str(values).split(",") for key, values in config.hydra.sweeper.params.items()}


@pytest.mark.parametrize("name", JOBS)
def test_a_sweep_has_its_jobs_and_never_falls_back_to_other_data(name):
    config, grid = config_and_grid(name)
    assert math.prod(map(len, grid.values())) == JOBS[name]
    assert config.data.source == ("collect" if name.startswith(("cpu-", "metaworld")) else "official")


def test_a_dry_run_lists_jobs_and_their_states(cube_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sweep = ["train", "-cd", EXPERIMENTS, "-cn", "xi", *QUICK, f"data.path={cube_file}", "seed=0"]
    succeeds(*sweep, "algo.xi=0.3")
    lines = succeeds(*sweep, "dry_run=true").out.splitlines()
    assert [line.split()[0] for line in lines] == ["new", "finished", "new", "new", "new"]
    assert len(set(lines)) == 5
    assert "tasks 1 to 5" in command(*sweep, "dry_run=true", "task=9").err
    assert len(list(tmp_path.rglob("config.yaml"))) == 1


def test_every_cell_of_the_study_is_committed_with_the_same_budget_and_data():
    config, grid = config_and_grid("cpu-study")
    runs = tables.runs("cpu-study/*/*/*")
    assert sorted(tuple(str(run[key]) for key in grid) for run in runs) == sorted(product(*grid.values()))
    assert {(run["steps"], run["eval"]["episodes"]) for run in runs} == {(config.steps, config.eval.episodes)}
    data = {(run["env"], run["task"], run["data"]["sha256"]) for run in runs}
    assert len(data) == len({(run["env"], run["task"]) for run in runs})


def test_the_recipe_is_committed_for_whole_datasets_with_one_budget():
    runs = tables.runs("cpu-40/*/reform/*")
    datasets = {run["env"] for run in runs}
    assert sorted((run["env"], run["task"]) for run in runs) == sorted(product(datasets, tables.TASKS))
    assert {(run["seed"], run["steps"]) for run in runs} == {(0, settings_for("experiment=cpu").steps)}


def test_the_plan_is_committed_for_every_task():
    config, grid = config_and_grid("cpu-40-plan")
    runs = tables.runs("cpu-40/*/plan/*")
    assert sorted((run["env"], str(run["task"])) for run in runs) == sorted(product(*grid.values()))
    assert {(run["seed"], run["data"]["transitions"]) for run in runs} == {(0, 1000 * config.data.episodes)}


def test_no_figure_is_from_the_ants_uncorrected_exploring():
    assert {run["data"].get("revision") for run in tables.runs("cpu-40/antmaze-large-noisy-*/*/*")} == {2}


def text_of(page):
    return " ".join((ROOT / page).read_text(encoding="utf-8").split())


@pytest.mark.parametrize("path", tables.PAGES, ids=lambda path: path.name)
def test_a_pages_tables_are_what_the_committed_files_give(path):
    page = path.read_text(encoding="utf-8")
    assert page == tables.rebuilt(page), "run experiments/tables.py"


def test_every_table_is_shown_once_and_the_results_page_has_no_other():
    shown = re.findall(r"<!-- table: (\S+) -->", "".join(map(text_of, tables.PAGES)))
    assert sorted(shown) == sorted(tables.TABLES)
    page = (ROOT / "docs" / "results.md").read_text(encoding="utf-8")
    assert page.count("<!-- table:") == len(re.findall(r"^\| -+ \|", page, re.MULTILINE)) == page.count("-->\n|")
    assert "\n\n|" not in page


@pytest.mark.parametrize("pattern", ["cpu-*/*/*/*", "quickstart/*", "online/*/*", "steer/*"])
def test_runs_were_scored_under_ogbenchs_physics(pattern):
    assert {(run["physics"], run["eval"]["episodes"]) for run in tables.runs(pattern)} == {("ogbench", 50)}


def figures_under(page, heading):
    """The numbers in one section."""
    sections = re.split(r"^#+ ", (ROOT / page).read_text(encoding="utf-8"), flags=re.MULTILINE)
    (text,) = [one for one in sections if one.startswith(heading)]
    prose = text if page == "README.md" else re.sub(r"^\|.*", "", text, flags=re.MULTILINE)
    return set(re.findall(r"\d+(?:[.,]\d+)*", prose))


def test_the_figures_in_prose_are_the_committed_ones():
    def read(path):
        return json.loads((RESULTS / path).read_text())

    def average(*patterns):
        return f"{mean(map(tables.mean_success, patterns)):.0f}"

    (paper,), pixels, gpu = (
        tables.runs("paper-size/*"),
        read("pusht-pixels/seed0/evaluation-seed0.json"),
        read("gpu/tf32.json"),
    )
    solved = [point["step"] for point in paper["curve"] if point["success"] < 1][-1] + 5000
    forty = [average(f"cpu-40/*/{algo}/*") for algo in ("reform", "plan")]
    goals = average(*(f"goals/{world}" for world in tables.PUBLISHED_GOALS))
    wide = [average(f"metaworld-wide/*/{eyes}") for eyes in ("camera", "positions")]
    offline = 100 * mean(run["curve"][0]["success"] for run in tables.runs("pusht-online/*"))
    results = {
        "The quickstart": [average("quickstart/*")],
        "ReFORM at the paper's size": [f"{solved:,}", f"{paper['steps']:,}", f"{paper['wall_seconds'] / 3600:.1f}"],
        "The recipes": forty,
        "OCBench": (ocbench := [average(f"ocbench/block-lite-{task}/reform") for task in ("single*", "double*2")]),
        "Goals": [goals, *(average(f"goals/{name}") for name in ("ifql", "fetch", "cupboard"))],
        "Push-T": [
            f"{mean(run['eval']['score'] for run in tables.runs('pusht/*')):.3f}",
            average("pusht/*"),
            f"{pixels['eval']['score']:.3f}",
            tables.percents([pixels["eval"]]),
        ],
        "Cameras": wide,
        "Online": [average(*(f"online/task{n}/*" for n in tables.TASKS)), f"{offline:.0f}", average("pusht-online/*")],
        "Online fine": [average("online-reform/*")],
        "Steering": [average("steer/base"), average("steer/steered")],
    }
    headlines = [*forty, goals, *wide, average("paper-size/*"), average("metaworld-wide/*/rough")]
    headlines += [*ocbench, average("ocbench/chamber*1/reform")]
    headlines += [average("cpu-40/scene-noisy-*/reform/*")]
    expected = {("docs/results.md", heading): figures for heading, figures in results.items()} | {
        ("README.md", "reform_pl"): [average("quickstart/*")],
        ("README.md", "What has been"): [*headlines, average("cpu-40/scene-noisy-*/plan/*")],
        ("docs/performance.md", "On a GPU"): [f"{one['update_ms_per_run']:.2f}" for one in gpu["stacked"].values()],
        ("docs/benchmarks.md", "Collecting"): [str(read("ant/score.json")[key]) for key in ("reached", "goals")],
    }
    for place, figures in expected.items():
        assert set(figures) <= figures_under(*place), place
