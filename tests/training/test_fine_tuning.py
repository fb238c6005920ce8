import os
import shutil
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from forks import running
from recordings import write_recording
from support import QUICK, agent_for, assert_identical, checkpoint_of, random_transitions, refusal, result_of, succeeds
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from reform_pl import Policy, UserError, load_policy, load_transitions
from reform_pl.agents import IFQL
from reform_pl.data.batch import BatchSpec
from reform_pl.data.formats.experience import Played
from reform_pl.data.sampling import Buffer, Sampler
from reform_pl.data.transitions import joined
from reform_pl.envs.pool import Pool
from reform_pl.envs.registry import suite_for
from reform_pl.envs.settings import DataSettings, EnvSettings
from reform_pl.envs.simulator import Simulator
from reform_pl.evaluation.reporting.grouping import arrange, gather
from reform_pl.models import Ball
from reform_pl.runs import cli
from reform_pl.training.fine_tuning import play_round

HERE = Path(__file__).parent
DRIFT = Simulator("gymnasium", "drift:Drift-v0")
CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def in_process(monkeypatch):
    """Workers take seconds to start, so only the tests that are about them have any."""
    monkeypatch.syspath_prepend(HERE)
    monkeypatch.setenv("PYTHONPATH", str(HERE), prepend=os.pathsep)
    monkeypatch.setattr(Simulator, "can_share_a_process", True)


@pytest.fixture
def arguments(tmp_path):
    """The log moves at random, far from the goal, and so says nothing of where that is."""
    rng = np.random.default_rng(0)
    actions = rng.uniform(-1, 1, (40, 2, 2))
    places = np.cumsum(np.concatenate([rng.uniform(-1, 0, (40, 1, 2)), 0.3 * actions], axis=1), axis=1)
    np.savez(tmp_path / "log.npz", observations=places, actions=actions, rewards=-np.ones((40, 2)))
    log = ["env=custom", f"data.path={tmp_path}/log.npz", "data.time_axis=1", "env.id=drift:Drift-v0"]
    log += ["data.skip_checks=[constant_rewards]"]
    return ["train", *QUICK, *log, "algo=ifql", "algo.candidates=4", "online.envs=2", f"run_dir={tmp_path}/run"]


def episodes_in(run):
    return {path.name: path.stat().st_mtime_ns for path in sorted((run / "experience").glob("*.npz"))}


def assert_same_weights(run, other):
    assert_identical(checkpoint_of(run)["state_dict"], checkpoint_of(other)["state_dict"])


def test_fine_tuning_finds_what_the_log_does_not_show_and_is_reported_apart(arguments, tmp_path):
    learning = ["model.hidden_dims=[32,32]", "model.batch_size=64", "model.lr=0.005", "model.tau=0.1", "steps=100"]
    learning += ["algo.candidates=16", "model.discount=0.9", "eval.episodes=20", "online.eval_every=300"]
    run = tmp_path / "run"
    succeeds(*arguments, *learning)
    shutil.copytree(run, tmp_path / "offline")
    succeeds(*arguments, *learning, "online.steps=600", "online.updates_per_step=0.5")

    result = result_of(run)
    assert [point["step"] for point in result["curve"]] == [100, 250, 400]
    assert (result["steps"], result["online_steps"], result["eval"]["env_steps"]) == (100, 600, 600)
    assert result["eval"]["success"] >= result["curve"][0]["success"] + 0.3
    points = EventAccumulator(str(run)).Reload().Scalars("online/success")
    assert {point.step: round(point.value, 3) for point in points} == {
        point.get("env_steps", 0): point["success"] for point in result["curve"]
    }
    assert [task.source for task in arrange(gather(tmp_path).runs).cells] == ["file", "file + online"]

    experience = load_transitions(run / "experience")
    assert len(experience) == 600
    np.testing.assert_allclose(
        experience.next_observations, experience.observations + 0.3 * experience.actions, atol=1e-6
    )
    # Only arriving is terminal, never the time limit.
    np.testing.assert_array_equal(experience.masks == 0, experience.next_observations[:, 0] > 1)
    assert 0 < (experience.masks == 0).sum() < experience.episodes


@pytest.mark.parametrize("apart", [False, True])
def test_a_run_continues_from_an_old_checkpoint_and_a_half_played_round(apart, arguments, tmp_path):
    run, whole = tmp_path / "run", tmp_path / "whole"
    arguments += ["algo=reform", "algo.chunk=3", f"online.critics_apart={apart}"]
    succeeds(*arguments, "online.steps=45", f"run_dir={whole}")
    for lost in range(1, 4):
        succeeds(*arguments, f"run_dir={run}")
        shutil.copytree(whole / "experience", run / "experience")
        (run / "experience" / list(episodes_in(run))[-lost]).unlink()
        kept = episodes_in(run)
        succeeds(*arguments, "online.steps=45")
        assert_same_weights(run, whole)
        assert episodes_in(run).items() > kept.items()
        shutil.rmtree(run)


def test_a_killed_run_loses_no_episode_and_ends_with_the_same_weights(arguments, tmp_path):
    run, arguments = tmp_path / "run", [*arguments, "online.steps=400", "checkpoint.every=50"]
    with running(*arguments) as process:
        process.wait_for(lambda: len(episodes_in(run)) >= 15)
    kept = episodes_in(run)
    succeeds(*arguments)
    succeeds(*arguments, f"run_dir={tmp_path}/unbroken")
    assert episodes_in(run).items() > kept.items()
    assert_same_weights(run, tmp_path / "unbroken")


@pytest.mark.parametrize(("fault", "cause"), [("raise", "OSError: the gripper is jammed"), ("nan", "NaN")])
def test_an_environment_that_fails_leaves_a_run_that_continues(arguments, tmp_path, monkeypatch, fault, cause):
    arguments.append("online.steps=60")
    with monkeypatch.context() as patch:
        patch.setenv("DRIFT_FAULT", fault)
        patch.setenv("DRIFT_AFTER", "18")
        assert cause in refusal(*arguments)
    assert checkpoint_of(tmp_path / "run")["global_step"] > 20
    succeeds(*arguments)
    succeeds(*arguments, f"run_dir={tmp_path}/unbroken")
    assert_same_weights(tmp_path / "run", tmp_path / "unbroken")


@pytest.mark.parametrize(("fault", "cause"), [("hang", "no answer in online.timeout=0.5"), ("die", "has ended")])
def test_a_worker_that_hangs_or_dies_is_given_up_on(monkeypatch, fault, cause):
    monkeypatch.setenv("DRIFT_FAULT", fault)
    with closing(Pool(DRIFT, 1, in_process=False, timeout=0.5)) as pool, pytest.raises(UserError, match=cause):
        pool.reset([0])
        pool.step(np.zeros((1, 2), np.float32))


def test_a_finished_run_is_extended_and_otherwise_kept_as_it_is(arguments, tmp_path):
    run = tmp_path / "run"
    succeeds(*arguments, "online.steps=21")
    assert "already finished" in succeeds(*arguments, "online.steps=21").out
    succeeds(*arguments, "online.steps=40")
    assert (len(load_transitions(run / "experience")), checkpoint_of(run)["global_step"]) == (40, 44)
    assert "less than the 40" in refusal(*arguments, "online.steps=30")
    assert "steps: the run has 4" in refusal(*arguments, "online.steps=50", "steps=8")
    assert "online.envs" in refusal(*arguments, "online.steps=50", "online.envs=3")
    (run / "experience" / "round000000-env1.npz").unlink()
    assert "Restore its files" in refusal(*arguments, "online.steps=50")


def test_a_steered_policy_learns_its_noise_online(arguments, tmp_path):
    base, run = tmp_path / "base.onnx", tmp_path / "steered"
    succeeds(*arguments, "algo=reform", "algo.candidates=1", "algo.chunk=2")
    succeeds("export", f"run={tmp_path}/run", f"out={base}")
    steering = ["algo=steer", f"algo.base={base}", "algo.noise_bound=0.5", "algo.expectile=null", f"run_dir={run}"]
    succeeds(*arguments, *steering, "online.steps=20")
    agent = load_policy(run).agent
    assert (agent.options.chunk, agent.base_source) == (2, Ball(2.0))
    assert agent.log_temperature != 0
    succeeds("evaluate", f"run={run}", "episodes=1", "audit=true")


@pytest.mark.parametrize(("more", "cause"), [("algo=bc", "needs a critic"), ("env.id=null", "needs an environment")])
def test_what_cannot_be_fine_tuned(arguments, more, cause):
    assert cause in refusal(*(key for key in arguments if "candidates" not in key), "online.steps=5", more)


@pytest.mark.parametrize(("chunk", "frame_stack"), [(1, 1), (3, 1), (3, 2)])
def test_the_buffer_gives_what_a_sampler_of_the_same_episodes_gives(chunk, frame_stack):
    episodes = [random_transitions(1, length, seed=length) for length in (5, 1, 2, 7)]
    episodes = [type(one)(**vars(one) | {"frame_stack": frame_stack}) for one in episodes]
    buffer = Buffer(episodes[0], 15, CPU, BatchSpec(chunk, 0.9))
    for count, episode in enumerate(episodes, start=1):
        buffer.add(episode)
        samplers = (buffer, Sampler(joined(episodes[:count]), CPU, BatchSpec(chunk, 0.9)))
        assert_identical(*(sampler.sample(100, torch.Generator().manual_seed(0)) for sampler in samplers))


def test_focus_draws_steps_by_the_rise_in_reward_that_follows_them():
    def episode(*rewards):
        steps = random_transitions(1, len(rewards))
        return replace(
            steps, rewards=np.float32(rewards), actions=steps.actions * 0 + next(numbers) + steps.state_index[:, None]
        )

    def fractions(focus):
        drawn = buffer.sample_focused(20_000, focus, torch.Generator().manual_seed(0)).actions[:, 0].long()
        return drawn.bincount(minlength=buffer.size) / len(drawn)

    numbers = iter([0, 2])
    buffer = Buffer(failure := episode(-1, -1), 10, CPU, BatchSpec(1, 0.5))
    buffer.add(failure)
    assert fractions(1) == pytest.approx([0.5, 0.5], abs=0.01)
    buffer.add(episode(-1, -1, -1, 0))
    focused = np.array([0, 0, 1, 2, 4, 0]) / 7
    assert fractions(1) == pytest.approx(focused, abs=0.01)
    assert fractions(0.5) == pytest.approx((focused + 1 / 6) / 2, abs=0.01)

    early = buffer.sample_early(20_000, torch.Generator().manual_seed(0)).actions[:, 0].long().bincount()
    weights = np.array([1, 1 / 8, 1, 1 / 8, 1 / 64, 1 / 512]) + 0.1
    assert early / 20_000 == pytest.approx(weights / weights.sum(), abs=0.01)


@pytest.mark.parametrize("algo", ["ifql", "reform", "laser", "qc", "fql", "dsrl"])
def test_the_flow_learns_from_the_batch_and_the_critics_from_their_own(algo):
    agent, rng = agent_for(algo, data := random_transitions()), torch.Generator().manual_seed(0)
    own, other = (Sampler(data, CPU).sample(8, rng) for _ in range(2))
    draws = agent.draws_for(own, rng)
    first, second, terms = (agent.losses(one, draws).terms for one in (own, other, own._replace(critic_batch=other)))
    assert terms["bc_flow"] == first["bc_flow"] != second["bc_flow"]
    assert terms["critic"] == second["critic"] != first["critic"]


def test_critics_apart_see_the_failures_that_focus_keeps_from_the_flow(arguments, tmp_path, monkeypatch):
    batches, objective = [], IFQL.objective
    monkeypatch.setattr(IFQL, "objective", lambda *given: batches.append(given[1]) or objective(*given))
    online = ["online.steps=400", "online.updates_per_step=0.02", "online.focus=1", "online.share=1"]
    arguments.append("algo.candidates=1")  # At random, which sometimes arrives.
    succeeds(*arguments, *online, "online.critics_apart=true", "model.batch_size=64", "data.validation_share=0")
    episodes = [Played.load(path) for path in (tmp_path / "run" / "experience").glob("*.npz")]
    failed = np.concatenate([episode.observations for episode in episodes if not episode.success.any()])
    of_flow, of_critics = (np.isin(one.observations, failed).all(1) for one in (batches[-1], batches[-1].for_critics))
    assert of_flow.sum() == 0 < of_critics.sum()


def test_a_bonus_is_learned_from_but_not_stored(arguments, tmp_path, monkeypatch):
    added, add = [], Buffer.add
    monkeypatch.setattr(Buffer, "add", lambda buffer, episode: added.append(episode) or add(buffer, episode))
    succeeds(*arguments, "online.steps=200", "online.updates_per_step=0.05", "online.bonus=7")
    stored = load_transitions(tmp_path / "run" / "experience")
    assert (stored.masks == 0).any()
    np.testing.assert_array_equal(joined(added).rewards, stored.rewards + 7 * (stored.masks == 0))


def test_the_critics_noise_is_lowered_once_fine_tuning_begins(arguments, monkeypatch):
    deviations, objective = [], IFQL.objective

    def spy(agent, batch, draws):
        deviations.append(draws["critic_noise"].std().item())
        return objective(agent, batch, draws)

    monkeypatch.setattr(IFQL, "objective", spy)
    succeeds(*arguments, "steps=2", "online.steps=2", "model.critic_noise=0.1", "online.blur=0.01")
    assert min(deviations[:2]) > 0.3 > 0.03 > deviations[-1] > 0


def test_a_fine_tuned_run_keeps_its_method_when_the_recipe_changes(arguments, tmp_path, monkeypatch):
    monkeypatch.setattr(cli, "CONF_DIR", conf := shutil.copytree(cli.CONF_DIR, tmp_path / "conf"))
    arguments = [*(key for key in arguments if key not in ("model=small", "algo=ifql")), "experiment=cpu"]
    succeeds(*arguments, "online.steps=8")
    recipe = conf / "experiment" / "cpu.yaml"
    recipe.write_text(recipe.read_text().replace("focus: 0.9", "focus: 0.1"))
    assert "online.focus: the run has 0.9" in succeeds(*arguments, "online.steps=16").err
    assert (result_of(tmp_path / "run")["settings"]["online.focus"], result_of(tmp_path / "run")["online_steps"]) == (
        0.9,
        16,
    )


def test_stacked_frames_are_stored_once_and_come_back_as_the_policy_saw_them():
    data = random_transitions(observation_dim=2)
    data = type(data)(**vars(data) | {"frame_stack": 3})
    policy, seen = Policy(agent_for("ifql", data)), []
    act = policy.act
    policy.act = lambda observations, noise: seen.append(observations[0].copy()) or act(observations, noise=noise)
    with closing(Pool(Simulator("gymnasium", "drift:Drift-v0", frame_stack=3), 1, in_process=True)) as pool:
        ((_, played),) = play_round(pool, policy, 0, [0], budget=100)
    suite = suite_for(EnvSettings(name="custom", suite="custom", steps=1), None)
    np.testing.assert_array_equal(suite.labelled(played, data, DataSettings()).observations, seen)


def test_fine_tuning_is_rewarded_as_the_log_was():
    flags, like = np.array([False, True]), random_transitions(observation_dim=2)
    played = Played(np.ones((3, 2), "f"), np.ones((2, 2), "f"), np.float32([5, 7]), ~np.ones(2, bool), flags, flags)

    def labels(suite, played=played, **data):
        env = EnvSettings(name=suite, suite=suite, steps=1, id="antmaze-umaze-v2")
        episode = suite_for(env, None).labelled(played, like, DataSettings(**data))
        return episode.rewards.tolist(), episode.masks.tolist()

    assert labels("custom") == ([5, 7], [1, 1])
    assert labels("d4rl") == labels("pusht") == ([4, 6], [1, 1])
    assert labels("custom", reward="end") == ([-1, 0], [1, 0])
    with pytest.raises(UserError, match="reports no"):
        labels("custom", played._replace(success=None), reward="success")


def test_a_log_whose_rewards_never_vary_is_refused_unless_the_run_is_fine_tuned(arguments):
    arguments.remove("data.skip_checks=[constant_rewards]")
    assert "none that vary" in refusal(*arguments)
    succeeds(*arguments, "online.steps=2")


def test_deploy_log_and_train_again(arguments, tmp_path):
    first, second = tmp_path / "run", tmp_path / "second"
    succeeds(*arguments, "online.steps=20", "model.averaging=0.5")
    again = [*arguments, f"data.path=[{tmp_path}/log.npz,{first}/experience]", f"init={first}", f"run_dir={second}"]
    assert "another size" in refusal(*again, "model.hidden_dims=[9,9]")
    assert "chunk=1" in refusal(*again, "algo.chunk=2")
    succeeds(*again, "model.lr=1e-9")
    assert result_of(second)["data"]["transitions"] == 80 + 20
    observations = np.random.default_rng(0).normal(size=(20, 2))
    np.testing.assert_allclose(
        *(load_policy(run, limits=False).act(observations, seed=0) for run in (first, second)), atol=1e-4
    )
    shutil.rmtree(first / "checkpoints")
    succeeds(*again, "model.lr=1e-9", "steps=6")


def test_the_cameras_of_several_logs_keep_their_frames(tmp_path):
    paths = [tmp_path / "old", tmp_path / "new"]
    for path, version in zip(paths, ("v2.1", "v3.0"), strict=True):
        write_recording(path, version)
    both, *each = (load_transitions(source, image_size=8) for source in (paths, *paths))
    np.testing.assert_array_equal(both.next_observations, np.concatenate([one.next_observations for one in each]))


def test_logs_that_do_not_go_together(tmp_path):
    columns = {"state_x": np.arange(5.0), "state_y": np.ones(5), "action": np.linspace(0, 1, 5)}
    np.savez(tmp_path / "a.npz", **columns)
    np.savez(tmp_path / "turned.npz", **dict(reversed(columns.items())))
    np.savez(tmp_path / "wider.npz", **columns, state_z=np.ones(5))
    with pytest.raises(UserError, match="do not go together"):
        load_transitions([tmp_path / "a.npz", tmp_path / "wider.npz"])
    both = [tmp_path / "a.npz", tmp_path / "turned.npz"]
    assert load_transitions(both).observations.tolist() == 2 * [[x, 1] for x in range(4)]  # Aligned by name.
