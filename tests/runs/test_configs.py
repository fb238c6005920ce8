import re

import hydra
import pytest
from support import ALGOS, QUICK, command, refusal, settings_for

from reform_pl import UserError
from reform_pl.runs.cli import CONF_DIR, plain
from reform_pl.runs.identity import agent_options
from reform_pl.runs.naming import default_run_dir
from reform_pl.runs.settings import TrainSettings

# Table "Training steps" of the paper, in millions, for tasks 1 to 5.
PAPER_STEPS = {
    "antmaze-large-clean": ("antmaze-large-navigate-v0", [10] * 5),
    "antmaze-large-noisy": ("antmaze-large-explore-v0", [8] * 5),
    "cube-single-clean": ("cube-single-play-v0", [2] * 5),
    "cube-single-noisy": ("cube-single-noisy-v0", [3] * 5),
    "cube-double-clean": ("cube-double-play-v0", [2] * 5),
    "cube-double-noisy": ("cube-double-noisy-v0", [1] * 5),
    "scene-clean": ("scene-play-v0", [2, 3, 3, 3, 3]),
    "scene-noisy": ("scene-noisy-v0", [1, 1, 2, 2, 2]),
}
# Table "Common hyperparameters".
PAPER_COMMON = {
    "lr": 0.0003,
    "max_grad_norm": 10,
    "tau": 0.005,
    "discount": 0.995,
    "hidden_dims": [512] * 4,
    "flow_steps": 10,
}


@pytest.mark.parametrize("env", PAPER_STEPS)
def test_defaults_are_the_papers(env):
    dataset, millions = PAPER_STEPS[env]
    tasks = [settings_for(f"env={env}", f"task={task}") for task in range(1, 6)]
    assert [settings.steps for settings in tasks] == [count * 10**6 for count in millions]
    settings, options = tasks[0], agent_options(tasks[0])
    assert (settings.env.id, settings.model.batch_size, settings.eval.episodes) == (dataset, 256, 32)
    assert {key: options[key] for key in PAPER_COMMON} == PAPER_COMMON
    assert options["q_agg"] == ("min" if env.startswith("antmaze") else "mean")


# Table "Environment-specific hyperparameters": FQL's three alphas, and DSRL's bound.
@pytest.mark.parametrize(
    ("world", "row"),
    [
        ("antmaze-large", [1, 10, 100, 1.25]),
        ("cube-single", [30, 300, 3000, 0.5]),
        ("cube-double", [30, 300, 3000, 1.5]),
        ("scene", [30, 300, 3000, 0.75]),
    ],
)
def test_the_baselines_are_tuned_as_in_the_paper(world, row):
    keys = {"fql-s": "alpha", "fql-m": "alpha", "fql-l": "alpha", "dsrl": "noise_bound"}
    for env in (f"env={world}-clean", f"env={world}-noisy"):
        assert [agent_options(settings_for(env, f"algo={algo}"))[key] for algo, key in keys.items()] == row


def test_every_env_composes_with_every_algo():
    # The two groups meet only through interpolation, so each is composed once and the pairs are merged.
    with hydra.initialize_config_dir(str(CONF_DIR), version_base="1.3"):
        envs = [hydra.compose("train", [f"env={path.stem}"]) for path in (CONF_DIR / "env").glob("[!_]*.yaml")]
        algos = [hydra.compose("train", [f"algo={algo}"]).algo for algo in ALGOS]
    for config in envs:
        for algo in algos:
            config.algo = algo
            settings = TrainSettings.parse(plain(config))
            keys = ("alpha", "alpha_actor", "noise_bound")
            if unpublished := [key for key in keys if settings.algo.options.get(key, 1) is None]:
                with pytest.raises(UserError, match=f"algo.{unpublished[0]}=..."):
                    agent_options(settings)
            else:
                assert agent_options(settings)["hidden_dims"] == [512] * 4


def test_the_quickstart_takes_any_algorithm():
    assert agent_options(settings_for("experiment=quickstart"))["generator_dims"] == [64, 64]
    assert agent_options(settings_for("experiment=quickstart", "algo=fql"))["alpha"] == 300


def test_the_cpu_recipe_leaves_the_problem_alone_and_takes_any_algorithm():
    plain_run, recipe = settings_for("env=scene-noisy"), settings_for("env=scene-noisy", "experiment=cpu")
    data = plain_run.data.model_copy(update={"fallback_episodes": 100})
    assert (recipe.env, recipe.data, recipe.algo.name) == (plain_run.env, data, "reform")
    for algo in ("reform", "reform-tanh", "laser", "qc", "fql", "dsrl", "bc"):
        assert agent_options(settings_for("experiment=cpu", f"algo={algo}"))["chunk"] == "auto"


@pytest.mark.parametrize(
    "overrides",
    [
        "data.reward=end",
        "data.action_low=-2",
        "data.columns.actions=torque",
        "data.unwrap_angles=true",
        "data.source=official data.episodes=5",
        "data.path=log.npz data.seed=1",
        "env=door-human-v1 data.reward=end",
        "env=minari env.id=D4RL/door/human-v2 data.cameras=[top]",
        "env=custom data.source=official",
        "env=custom data.fallback_episodes=5",
        "env=custom eval.video=true",
        "algo=qc model.discount=0.5",
        "experiment=cpu env=custom env.raw_units=false",
    ],
)
def test_a_setting_that_would_be_ignored_is_refused_by_name(overrides):
    assert overrides.split()[-1].partition("=")[0].removesuffix(".actions") in refusal(
        "train", "dry_run=true", *overrides.split()
    )


def test_any_ogbench_id():
    settings = settings_for("env=ogbench", "env.id=humanoidmaze-medium-navigate-singletask-task3-v0")
    assert (settings.env.name, settings.task) == ("humanoidmaze-medium-navigate", 3)


def test_default_folders_differ_exactly_where_runs_do(tmp_path):
    def folder(*overrides):
        return default_run_dir(tmp_path, settings, overrides, ()).relative_to(tmp_path).as_posix()

    settings = settings_for()
    assert folder() == folder("steps=5", "device=cpu", "eval.every=3") == "cube-single-noisy-task1/reform/seed0"
    assert folder("model=small", "model.lr=0.1") == "cube-single-noisy-task1/reform_model-small_model.lr-0.1/seed0"
    assert folder("model=small", "model.lr=0.1") == folder("model.lr=0.1", "model=small")
    assert folder("data.path=../a/b.npz") != folder("data.path=../a-b.npz")
    assert folder("data.path=../a/b.npz").count("/") == 2


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ("env=scene-nosy", "Did you mean scene-noisy?"),
        ("algo=ppo", "Unknown algo 'ppo'"),
        ("eval.episode=3", "Did you mean eval.episodes?"),
        ("+colour=red", "colour is not a setting"),
        ("+algo.colour=red", "algo.colour is not a setting"),
        ("task=9", "tasks 1 to 5"),
        ("task=0", "task=0"),
        ("steps=-5", "steps=-5"),
        ("steps=many", "steps=many"),
        ("seed=-1", "seed=-1"),
        ("model.batch_size=-1", "model.batch_size=-1"),
        ("model.hidden_dims=[8,-8]", "model.hidden_dims=-8"),
        ("model.lr=nan", "model.lr=nan"),
        ("data.episodes=-2", "data.episodes=-2"),
        ("data.source=web", "'auto', 'official' or 'collect'"),
        ("algo.q_agg=max", "algo.q_agg=max"),
        ("algo.generator=mlp", "needs boundary=squash"),
        ("env=ogbench", "env.id="),
        ("data.path=nowhere.npz", "There is no data at"),
        ("data.path=my (1).npz", "needs inner quotes"),
        ("seed=0,1", "multirun"),
        ("env=ogbench env.id=antmaze-giant-navigate-v0", "no oracle can make it"),
        ("data.source=official", "data.source=collect"),
    ],
)
def test_a_mistake_gets_a_short_message(mistake, cause, tmp_path):
    assert cause in refusal("train", *QUICK, f"run_dir={tmp_path}/run", *re.split(r" (?=env)", mistake))


def test_a_truncated_file(cube_file, tmp_path):
    (tmp_path / "cut.npz").write_bytes(cube_file.read_bytes()[:50_000])
    message = refusal("train", *QUICK, f"run_dir={tmp_path}/run", f"data.path={tmp_path}/cut.npz")
    assert "cut.npz is truncated" in message


@pytest.mark.parametrize(
    "name", ["train", "collect", "compare", "evaluate", "export", "report", "toy", "bench", "serve"]
)
def test_help_has_an_example(name):
    outcome = command(name, "--help")
    assert outcome.code == 0
    assert f"python -m reform_pl.{name} " in outcome.out
