"""env.reward=sparse and algo.n_step, as in the papers on Q-chunking."""

import numpy as np
import pytest
import torch
from support import DISTINCT, QUICK, agent_for, checkpoint_of, inputs_for, random_transitions, refusal, succeeds

from reform_pl.data.sampling import Buffer, Sampler
from reform_pl.envs.ogbench.env import make_ogbench
from reform_pl.envs.simulator import Simulator


@pytest.fixture(scope="module")
def two_cubes(tmp_path_factory):
    """One episode. Neither cube is in place for four steps, then one for two, and then both."""
    with make_ogbench("cube-double-singletask-task2-v0") as env:
        observation, _ = env.reset(seed=0)
        qpos, goals = np.tile(env.unwrapped.data.qpos, (9, 1)), env.unwrapped.data.mocap_pos
    qpos[4:, 14:17], qpos[6:, 21:24] = goals
    path, rng = tmp_path_factory.mktemp("two") / "cube-double-play-v0.npz", np.random.default_rng(0)
    states, actions = observation + rng.normal(size=(9, 37)), rng.uniform(-1, 1, (9, 5))
    np.savez(path, observations=states, actions=actions, terminals=np.arange(9) == 8, qpos=qpos)
    return [*QUICK, "env=cube-double-clean", "task=2", f"data.path={path}", "model.discount=0.5", "algo.n_step=3"]


@pytest.fixture
def returns(monkeypatch):
    """Of every step, by kind of sampler, as they were when it was last drawn from."""
    seen, gather = {}, Sampler.gather

    def noting(sampler, *arguments, **options):
        seen[type(sampler)] = gather(sampler, torch.arange(sampler.size)).rewards.tolist()
        return gather(sampler, *arguments, **options)

    monkeypatch.setattr(Sampler, "gather", noting)
    return seen


@pytest.mark.parametrize("algo", sorted({*DISTINCT} - {"bc"}))
def test_every_critic_is_given_n_rewards_and_the_state_after_them(algo):
    data = random_transitions(episodes=1, length=400)
    data.rewards[:], data.states[:, 0] = 1, np.arange(401)
    agent = agent_for(algo, data, "algo.n_step=4", "env=cube-single-clean")
    batch, discount = inputs_for(agent, data)[0], agent.options.discount
    assert (batch.next_observations - batch.observations)[:, 0].tolist() == [4] * 8
    assert batch.rewards.tolist() == pytest.approx([(1 - discount**4) / (1 - discount)] * 8)
    assert (discount * batch.masks).tolist() == pytest.approx([discount**4] * 8)


def test_the_sparse_reward_is_minus_one_until_all_is_done_in_the_log_and_online(
    two_cubes, returns, tmp_path, monkeypatch
):
    monkeypatch.setattr(Simulator, "can_share_a_process", True)
    succeeds("train", *two_cubes, f"run_dir={tmp_path}/standard")
    assert returns[Sampler] == [-3.5, -3.5, -3.25, -2.75, -1.5, -1, 0, 0]

    online = ["env.horizon=4", "online.steps=4", "online.envs=1", "eval.episodes=1"]
    told = succeeds("train", *two_cubes, "env.reward=sparse", *online, f"run_dir={tmp_path}/sparse")
    assert returns[Sampler] == [-1.75, -1.75, -1.75, -1.75, -1.5, -1, 0, 0]
    assert returns[Buffer] == [-1.75, -1.75, -1.5, -1]
    assert "mean return -8.0" in told.out + told.err  # Two cubes for four steps.


def test_a_stack_learns_from_the_same_returns_as_a_lone_run(two_cubes, tmp_path):
    given = [*two_cubes, "env.reward=sparse"]
    succeeds("train", "-m", "hydra/launcher=stacked", *given, "seed=0,1", f"run_dir={tmp_path}/${{seed}}")
    succeeds("train", *given, "seed=1", f"run_dir={tmp_path}/alone")
    stacked, alone = (checkpoint_of(tmp_path / name)["state_dict"] for name in ("1", "alone"))
    torch.testing.assert_close(stacked, alone, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("env=pusht +env.reward=sparse", "is for OGBench"),
        ("env.reward=sparse task=goals", "makes its own rewards"),
        ("algo.n_step=3 algo.skills=5", "algo.n_step would be ignored"),
    ],
)
def test_neither_is_ever_ignored(given, cause):
    assert cause in refusal("train", *QUICK, *given.split(), "dry_run=true")
