import json
import math
import re
from itertools import product
from statistics import mean, median

import pytest
import tables
from omegaconf import OmegaConf
from support import QUICK, ROOT, command, succeeds

from reform_pl.evaluation.reporting.grouping import arrange, gather
from reform_pl.evaluation.reporting.statistics import summarize

JOBS = {"ogbench": 720, "ablations": 24, "xi": 15, "radius": 15, "d4rl": 180, "visual": 30}
JOBS |= {"cpu-study": 42, "cpu-ablations": 16, "cpu-40": 40, "cpu-40-plan": 40, "metaworld": 10}
EXPERIMENTS = ROOT / "experiments"
RESULTS = EXPERIMENTS / "results"


def test_every_sweep_is_listed_here():
    assert {path.stem for path in EXPERIMENTS.glob("*.yaml")} == JOBS.keys()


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


@pytest.mark.parametrize(("name", "algo"), [("cpu-study", "*"), ("cpu-ablations", "*"), ("cpu-40", "ifql")])
def test_every_cell_of_a_cpu_sweep_is_committed_with_the_same_budget_and_data(name, algo):
    config, grid = config_and_grid(name)
    runs = tables.runs(f"{name}/*/{algo}/*")
    assert sorted(tuple(str(run[key]) for key in grid) for run in runs) == sorted(product(*grid.values()))
    assert {(run["steps"], run["eval"]["episodes"]) for run in runs} == {(config.steps, config.eval.episodes)}
    data = {(run["env"], run["task"], run["data"]["sha256"]) for run in runs}
    assert len(data) == len({(run["env"], run["task"]) for run in runs})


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


@pytest.mark.parametrize("pattern", ["cpu-*/*/*/*", "quickstart*/*", "online/*/*", "steer/*"])
def test_runs_were_scored_under_ogbenchs_physics(pattern):
    assert {(run["physics"], run["eval"]["episodes"]) for run in tables.runs(pattern)} == {("ogbench", 50)}


def timed(case, figure):
    return sorted(json.loads(path.read_text())["tuned"][figure] for path in RESULTS.glob(f"{case}-?.json"))


def test_the_figures_in_prose_are_the_committed_ones():
    successes, mean_success = tables.successes, tables.mean_success
    push_t = mean(run["eval"]["score"] for run in tables.runs("pusht/*"))
    ant = json.loads((RESULTS / "ant" / "score.json").read_text())
    errors = [json.loads((RESULTS / "g1" / eyes / "error.json").read_text())["policy"] for eyes in ("camera", "blind")]
    cloned = f"scores {push_t:.3f} with {mean_success('pusht/*'):.0f}% success"
    forty = f"{mean_success('cpu-40/*/ifql/*'):.0f}%"
    planned = f"{mean_success('cpu-40/*/plan/*'):.0f}%"
    fine_tuned = f"to {mean_success('pusht-online/*'):.0f}%"
    bf16 = [median(timed(f"speed-bf16/{name}", "update_ms")) for name in ("reform", "reform-bf16")]
    avx512 = [
        timed(f"speed-{cpu}/{name}", "limit_ratio") for cpu in ("zen5", "ice-lake") for name in ("reform", "recipe")
    ]
    megabytes = json.loads((RESULTS / "serving" / "cube.json").read_text())["memory"]["megabytes"]
    lerobot = json.loads((RESULTS / "serving" / "lerobot.json").read_text())
    (paper,) = tables.runs("paper-size/*")
    paper_audit = json.loads((RESULTS / "paper-size" / "seed0" / "evaluation-seed0.json").read_text())["audit"]
    found = gather(RESULTS / "cpu-study")
    normalised = {algo: scores["mean"] for algo, scores in summarize(arrange(found.runs), found)["overall"].items()}
    expected = {
        "README.md": [
            *(f"{mean_success(f'cpu-recipe/cube-single-{data}-*/ifql/*'):.1f}%" for data in ("clean", "noisy")),
            f"{mean_success('quickstart/*'):.0f}% success",
            f"{planned} over the paper's 40",
            f"{successes('paper-size/*')}% on the one task tried",
        ],
        "docs/results.md": [
            cloned,
            f"{paper['steps']:,}, which is {paper['steps'] / 3e6:.1%} of the paper's three million",
            f"with a distance of {paper_audit['distance_ratio']:.2f}.",
            f"training {paper['wall_seconds'] / 3600:.1f} hours",
            f"(sweeps.md#reports), {normalised['dsrl']:.2f},",
            "IFQL with {ifql:.2f}, ReFORM with {reform:.2f} and `fql-s` with {fql-s:.2f}".format_map(normalised),
            f"success of {forty}.",
            f"success of {planned} on all 40",
            f"tasks score {successes('disguised/*')}%",
            f"recipe succeeds in {successes('cpu-recipe/scene-noisy-task1/guided/*')}%",
            f"it succeeds in {successes('cpu-recipe/scene-noisy-task1/ifql/*')}%",
        ],
        "docs/improving.md": [
            f"from {successes('steer/base')}% to {successes('steer/steered')}%",
            f"to {mean(mean_success(f'online/task{task}/*') for task in tables.TASKS):.0f}%",
            fine_tuned,
        ],
        "docs/cameras.md": [
            f"tasks is {mean(mean_success(f'metaworld/{task}/camera/*') for task in tables.VC1_TASKS):.0f}%",
            f"seed 0 scores {successes('metaworld/assembly/resnet/*')}%",
            f"{errors[0]:.3f} rad with the camera and {errors[1]:.3f} without",
        ],
        "docs/performance.md": [
            f"succeeds in {successes('quickstart/*')}%",
            f"solved {successes('quickstart-bf16/*')}%",
            f"takes {tables.quickstart_seconds('now') / tables.quickstart_seconds('8420a0c'):.2f} of",
            f"{bf16[0] / bf16[1]:.2f} times as fast",
            *(f"{middle:.2f} ({low:.2f}\N{EN DASH}{high:.2f})" for low, middle, high in avx512),
        ],
        "docs/robot.md": [
            f"{megabytes[0]:.0f} MB after 10,000 calls, and {megabytes[-1]:.0f} after 100,000",
            f"scores {lerobot['avg_max_reward']:.3f} with {lerobot['pc_success']:.0f}%",
        ],
        "docs/benchmarks.md": [f"{ant['reached']} of {ant['goals']} goals"],
    }
    for page, figures in expected.items():
        assert [figure for figure in figures if figure not in text_of(page)] == [], page
