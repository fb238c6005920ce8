import numpy as np
import pytest
from support import QUICK, assert_identical, flat_log, refusal, result_of, succeeds

from reform_pl import load_policy


@pytest.fixture
def arguments(tmp_path):
    def arguments(log):
        np.savez(tmp_path / "log.npz", **log)
        return ["train", *QUICK, "env=custom", f"data.path={tmp_path}/log.npz", f"run_dir={tmp_path}/run"]

    return arguments


def test_with_no_simulator_actions_come_back_in_the_users_units(arguments, tmp_path):
    log = flat_log(rows=400, observation_dim=1, action_dim=3) | {"timeouts": np.arange(400) % 20 == 19}
    log["observations"] = 5000 + 100 * log["observations"]
    state = log["observations"][:, 0]
    log["actions"] = np.column_stack([state / 10, (5000 - state) * 1e-5, np.full(400, 7.5)])
    learning = ["algo=bc", "steps=400", "model.hidden_dims=[32,32]", "model.batch_size=64", "model.lr=0.01"]

    outcome = succeeds(*arguments(log), *learning, "eval.episodes=5")

    assert "380 transitions in 21 episodes; observations [1]; actions [3] from -0.001" in outcome.out
    assert "Held out for validation: 2 " in outcome.out
    assert result_of(tmp_path / "run")["eval"]["episodes"] == 0
    error = np.abs(load_policy(tmp_path / "run").act(log["observations"], seed=0) - log["actions"]).mean(0)
    assert (error <= 0.25 * log["actions"].std(0)).all()


def test_a_log_that_has_changed_is_not_taken_for_the_finished_runs(arguments):
    succeeds(*arguments(flat_log(40)))
    assert "began on other data" in refusal(*arguments(flat_log(50)))


def test_the_units_of_the_rewards_do_not_matter(arguments, tmp_path):
    log, weights = flat_log(), []
    for scale in (1, 1024):
        succeeds(*arguments(log | {"rewards": scale * log["rewards"]}), f"run_dir={tmp_path}/{scale}")
        weights.append(dict(load_policy(tmp_path / str(scale)).agent.named_parameters()))
    assert_identical(*weights)


def test_stacked_vectors_are_standardised_alike(arguments, tmp_path):
    succeeds(*arguments(flat_log(observation_dim=3)), "env.frame_stack=2")
    older, newer = load_policy(tmp_path / "run").agent.preprocessor.observation_scale.view(2, 3)
    assert older.tolist() == newer.tolist() != [1, 1, 1]


@pytest.mark.parametrize(
    ("more", "boundary"), [([], "fold"), (["algo.chunk=2"], "reflect"), (["algo=reform-tanh"], "squash")]
)
def test_a_single_action_is_mirrored_where_the_papers_rule_would_stall(arguments, more, boundary, tmp_path):
    for steps in (4, 6):
        succeeds(*arguments(flat_log(action_dim=1)), *more, f"steps={steps}")
    assert load_policy(tmp_path / "run").agent.options.boundary == boundary


def test_init_widens_bounds_that_the_new_log_exceeds_unless_the_user_has_set_them(arguments, tmp_path):
    log = flat_log() | {"actions": np.linspace([-1, -1], [1, 1], 40)}
    succeeds(*arguments(log), f"run_dir={tmp_path}/first")
    again = [*arguments(log | {"actions": log["actions"] * [3, 0.5]}), f"init={tmp_path}/first"]
    for name, more, high in (("free", [], [3, 1]), ("bound", ["data.action_high=2"], [2, 1])):
        succeeds(*again, *more, "data.validation_share=0", f"run_dir={tmp_path}/{name}")
        preprocessor = load_policy(tmp_path / name).agent.preprocessor
        np.testing.assert_allclose([preprocessor.action_low, preprocessor.action_high], [[-3, -1], high], atol=0.16)


def test_bounds_come_from_the_environment(arguments, tmp_path):
    log = flat_log(observation_dim=3, action_dim=1)
    succeeds(*arguments(log), "env.id=Pendulum-v1", "eval.episodes=1", "env.horizon=1")
    preprocessor, scores = load_policy(tmp_path / "run").agent.preprocessor, result_of(tmp_path / "run")["eval"]
    assert (preprocessor.action_low.item(), preprocessor.action_high.item()) == (-2, 2)
    assert scores["success"] is None
    assert -17 < scores["return_mean"] < 0


@pytest.mark.parametrize(
    ("shapes", "more", "cause"),
    [
        ((4, 1), "env.id=Pendulum-v1", "observations have shape (4,), but the environment's have (3,)"),
        ((3, 2), "env.id=Pendulum-v1", "actions have shape (2,), but the environment's have (1,)"),
        ((4, 1), "env.id=CartPole-v1", "discrete"),
        ((3, 1), "env.id=Pendulm-v1", "Did you mean"),
        ((3, 1), "algo=fql", "algo.alpha=..."),
        ((3, 1), "algo=dsrl", "algo.noise_bound=..."),
        ((3, 1), "task=2", "single task"),
        ((3, 1), "data.path=null", "data.path=FILE"),
        ((3, 1), "data.columns.rewards=gain", "has no gain"),
    ],
)
def test_mistakes_are_refused_before_training(arguments, tmp_path, shapes, more, cause):
    assert cause in refusal(*arguments(flat_log(40, *shapes)), more)
    assert not (tmp_path / "run" / "config.yaml").exists()
