import csv
import json
import shutil
import subprocess

import numpy as np
import pytest
from support import refusal, succeeds

from reform_pl.evaluation.reporting.figures import Figures
from reform_pl.evaluation.reporting.grouping import arrange, gather


@pytest.fixture
def add(tmp_path):
    def add(algo, return_mean, *, seed=0, task=1, source="official", transitions=1000, **more):
        folder = tmp_path / "runs" / f"run{len(list(tmp_path.glob('runs/*'))):02}"
        folder.mkdir(parents=True)
        result = {"format_version": 1, "env": "scene-noisy", "task": task, "algo": algo, "seed": seed, "steps": 100}
        result["data"] = {"source": source, "transitions": transitions}
        result["eval"] = {"episodes": 1, "success": 0.5, "return_mean": return_mean, "returns": [return_mean]}
        (folder / "result.json").write_text(json.dumps(result | more))
        return folder

    return add


@pytest.fixture
def report(tmp_path):
    def report(*more):
        succeeds("report", f"runs={tmp_path}/runs", f"out={tmp_path}/out", *more)
        return json.loads((tmp_path / "out" / "summary.json").read_text())

    return report


def cells(path):
    header, _, *rows = path.read_text().splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in (header, *rows)]


def test_a_report_worked_out_by_hand(add, report, tmp_path):
    returns = {("reform", 1): (-100, -120), ("fql", 1): (-200, -140), ("reform", 2): (-52, -48), ("fql", 2): (-44, -60)}
    for (algo, task), values in returns.items():
        for seed, value in enumerate(values):
            add(algo, value, task=task, seed=seed, curve=[{"step": 100, "return_mean": value}])

    summary = report()

    # Scores: reform 1, 0.8 and 0.5, 0.75; fql 0, 0.6 and 1, 0.
    assert summary["overall"]["reform"]["iqm"] == pytest.approx(0.775)
    assert summary["overall"]["fql"]["iqm"] == pytest.approx(0.3)
    assert summary["overall"]["fql"]["optimality_gap"] == pytest.approx(0.6)
    assert summary["probability_of_improvement"]["reform"]["fql"]["probability"] == 0.75
    assert not any(summary["problems"].values())
    out = tmp_path / "out"
    rows = [[cell.strip() for cell in line.split("|")[4:6]] for line in (out / "return.md").read_text().splitlines()]
    assert rows[4:] == [["**-80.0**", "-111.0"]]
    assert rows[2:4] == [["**-110.0 ± 10.0**", "-170.0 ± 30.0"], ["**-50.0 ± 2.0**", "**-52.0 ± 8.0**"]]
    assert r"$\mathbf{90.0 \pm 10.0}\ (50\%)$ & $30.0 \pm 30.0\ (50\%)$" in (out / "normalized.tex").read_text()
    page = (out / "index.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == len(list(out.glob("*.png"))) == 5
    assert [path.read_bytes()[:5] for path in out.glob("*.pdf")] == [b"%PDF-"] * 5
    assert "**" not in (out / "success.md").read_text()  # All are equal.
    # Over the tasks, the seeds have -76 and -84, and -122 and -100.
    assert cells(out / "return_by_dataset.md")[1:] == [
        ["scene-noisy", "2", "official", "**-80.0 ± 4.0**", "-111.0 ± 11.0"]
    ]


def test_results_that_name_only_their_mujoco_are_pooled_by_its_physics(add, report):
    for seed, mujoco in enumerate(["3.1.6", "3.3.7", "4.2.0"]):
        add("bc", -seed, seed=seed, versions={"mujoco": mujoco})
    runs = {method: entry["runs"] for method, entry in report()["overall"].items()}
    assert runs == {"bc (official, ogbench physics)": 2, "bc (official, mujoco-4.2 physics)": 1}


def test_one_run_and_names_that_look_like_markup(add, report, tmp_path):
    name = "=<script>$a_|b{"
    add(name, -5.0)
    summary = report()
    assert summary["overall"][name]["iqm"] == 0.5
    assert summary["problems"]["tied"] == ["scene-noisy task 1 (official)"]
    out = tmp_path / "out"
    assert "<script>" not in (out / "index.html").read_text()
    assert r"=\<script\>\$a\_\|b{" in (out / "return.md").read_text()
    assert r"\$a\_$|$b\{" in (out / "return.tex").read_text()
    assert next(csv.DictReader((out / "return.csv").read_text().splitlines()))["method"] == f"'{name}"


def test_every_run_that_is_left_out_is_named(add, report):
    add("reform", -1, seed=0), add("reform", -2, seed=1), add("fql", -3, seed=0), add("fql", -3, seed=0)
    (add("x", 0) / "result.json").write_text('{"format_version": 1, "env"')
    add("x", float("nan")), add("x", 0, format_version=2), add("x", None)
    unfinished = add("x", 0)
    (unfinished / "result.json").rename(unfinished / "config.yaml")

    problems = report()["problems"]

    assert problems["missing"] == ["scene-noisy task 1 (official), fql: seed 1"]
    assert problems["duplicate"] == ["run03 repeats run02"]
    assert [entry[:5] for entry in problems["unreadable"]] == ["run04", "run05", "run06"]
    assert (problems["unevaluated"], problems["unfinished"]) == (["run07"], ["run08"])


@pytest.mark.parametrize(
    ("second", "methods"),
    [
        ({}, ["fql"]),
        ({"source": "collected"}, ["fql (collected)", "fql (official)"]),
        ({"transitions": 50}, ["fql (official 1000)", "fql (official 50)"]),
        ({"label": "Ours"}, ["Ours", "fql"]),
        ({"label": "fql", "algo": "bc"}, ["fql (algo=bc)", "fql (algo=fql)"]),
        ({"settings": {"model.lr": 2, "algo.alpha": 3, "code.mine": "a1"}}, ["fql (lr=1)", "fql (lr=2)"]),
        ({"settings": {"model.lr": 1, "algo.alpha": 3, "code.mine": "a1"}}, ["fql (mine=a1)", "fql (mine=null)"]),
        ({"steps": 200}, ["fql (steps=100)", "fql (steps=200)"]),
        ({"settings": {"model.lr": 2, "algo.alpha": 3}, "task": 2}, ["fql (lr=1)", "fql (lr=2)"]),
        ({"settings": {"model.lr": 1, "algo.alpha": 9}}, ["fql (alpha=3)", "fql (alpha=9)"]),
        ({"settings": {"model.lr": 1, "algo.alpha": 9}, "steps": 200, "task": 2}, ["fql"]),
    ],
)
def test_only_repeats_of_one_experiment_are_pooled(add, tmp_path, second, methods):
    first = {"settings": {"model.lr": 1, "algo.alpha": 3}}
    add("fql", -1, **first)
    add(return_mean=-2, seed=1, **{"algo": "fql"} | first | second)
    assert arrange(gather(tmp_path / "runs").runs).methods == methods


def test_several_folders_make_one_report_and_an_overlap_counts_once(add, tmp_path):
    first, second, _ = add("reform", -1), add("fql", -2), add("bc", -3)
    for folders, runs in {f"[{first},{second}]": 2, f"[{first},{tmp_path}/runs]": 3}.items():
        succeeds("report", f"runs={folders}", f"out={tmp_path}/out")
        summary = json.loads((tmp_path / "out" / "summary.json").read_text())
        assert summary["runs"] == len(summary["overall"]) == runs
        assert not any(summary["problems"].values())


def test_a_curve_is_the_mean_of_the_runs_that_have_its_measure(add, tmp_path):
    add("reform", -1, seed=0, curve=[{"step": 50, "success": 0.2}, {"step": 100, "success": 0.6}])
    add("reform", -2, seed=1, curve=[{"step": 100, "success": 1.0}])
    figures = Figures(arrange(gather(tmp_path / "runs").runs), {})
    (line,) = figures.curves("success", "Success").axes[0].lines
    np.testing.assert_allclose(line.get_xydata(), [[50, 0.2], [100, 0.8]])
    assert figures.curves("return_mean", "Return") is None


def test_nothing_to_report(tmp_path):
    assert "runs" in refusal("report", "runs=[]")
    assert "absent is not a folder" in refusal("report", f"runs=[{tmp_path},{tmp_path}/absent]")
    assert "No finished" in refusal("report", f"runs={tmp_path}", f"out={tmp_path}/out")
    assert "not a folder" in refusal("report", f"runs={tmp_path}/absent")


def test_success_is_aggregated_unscaled(add, report, tmp_path):
    for algo, success in (("reform", 0.9), ("fql", 0.88)):
        for task in (1, 2):
            add(algo, 0, task=task, eval={"success": success, "return_mean": success})
    assert {name: entry["iqm"] for name, entry in report()["overall"].items()} == {"reform": 1, "fql": 0}
    assert cells(tmp_path / "out" / "normalized.md")[1][3:] == ["**100.0** (90%)", "0.0 (88%)"]
    assert "<td>88%</td>" in (tmp_path / "out" / "index.html").read_text()
    found = report("metric=success")
    assert {name: entry["iqm"] for name, entry in found["overall"].items()} == {"reform": 0.9, "fql": 0.88}
    assert found["metric"] == "success" and "success rates" in (tmp_path / "out" / "index.html").read_text()

    add("bc", 0, env="pendulum", eval={"return_mean": -100})
    assert "pendulum has none" in refusal("report", f"runs={tmp_path}/runs", f"out={tmp_path}/out", "metric=success")


def test_a_method_that_missed_a_task_has_no_mean(add, report, tmp_path):
    for algo, task in (("reform", 1), ("reform", 2), ("fql", 1)):
        add(algo, -10 * task, task=task)
    report()
    last = (tmp_path / "out" / "return.md").read_text().splitlines()[-1]
    assert [cell.strip() for cell in last.split("|")[1:-1]] == ["mean", "", "", "-15.0", "-"]


def test_any_setting_may_differ_between_environments(add, report):
    for env, discount in (("scene-noisy", 0.99), ("antmaze-large-noisy", 0.995)):
        for lr in (1, 2):
            add("qam", -lr, env=env, settings={"algo.discount": discount, "algo.chunk": len(env), "model.lr": lr})
    assert {name: entry["tasks"] for name, entry in report()["overall"].items()} == {"qam (lr=1)": 2, "qam (lr=2)": 2}


def test_methods_are_chosen_and_ordered_before_scores_are_scaled(add, report, tmp_path):
    add("reform", -1), add("bc", -100), add("reform", -2, label="Ours"), add("fql", -3), add("fql", -5, steps=7)
    overall = report("methods=[fql,Ours]")["overall"]
    scores = {"fql (steps=100)": 2 / 3, "fql (steps=7)": 0, "Ours": 1}
    assert [(name, entry["iqm"]) for name, entry in overall.items()] == list(scores.items())
    assert cells(tmp_path / "out" / "return.md")[0][3:] == list(scores)
    assert "There are: Ours, bc" in refusal("report", f"runs={tmp_path}/runs", f"out={tmp_path}/out", "methods=ours")


@pytest.fixture
def fine_tuned(add, report, tmp_path):
    for name, before, after in (("[a]_ \\input{b} 5% & é^~#$<|*", 0.2, 0.9), ("fql", 0.4, 0.5)):
        curve = [{"step": step, "success": one, "return_mean": one} for step, one in ((100, before), (150, after))]
        for task in (1, 2):
            add("fql", 0, label=name, task=task, online_steps=50, curve=curve, eval=curve[1])
    report()
    return tmp_path / "out"


def test_a_cell_leads_from_offline_to_online(fine_tuned):
    assert cells(fine_tuned / "success_by_dataset.md")[1][3:] == ["20.0 → **90.0**", "40.0 → 50.0"]
    assert r"$20.0 \to \mathbf{90.0}$" in (fine_tuned / "success.tex").read_text()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs TeX")
def test_the_tables_and_figures_go_into_a_paper(fine_tuned):
    parts = [rf"\input{{{path.name}}}" for path in fine_tuned.glob("*.tex")]
    parts += [rf"\includegraphics[width=10cm]{{{path.name}}}" for path in fine_tuned.glob("*.pdf")]
    start = r"\documentclass{article}\usepackage{graphicx}\begin{document}"
    (fine_tuned / "paper.tex").write_text("\n\n".join([start, *parts, r"\end{document}"]))
    done = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=fine_tuned, capture_output=True, input=b"")
    assert (done.returncode, len(parts)) == (0, 12), done.stdout


def test_a_datasets_tasks_share_a_row_although_their_checksums_differ(add, report, tmp_path):
    for task in (1, 2):
        for size in (10, 20):
            add("fql", -size * task, task=task, data={"source": "file", "transitions": size, "sha256": f"{size}{task}"})
    report()
    assert cells(tmp_path / "out" / "return_by_dataset.md") == [
        ["env", "tasks", "data", "fql (file 10)", "fql (file 20)"],
        ["scene-noisy", "2", "file 10", "-15.0", "-"],
        ["scene-noisy", "2", "file 20", "-", "-30.0"],
    ]
