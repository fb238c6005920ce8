from dataclasses import replace

import numpy as np
import pytest
import torch
from support import QUICK, agent_for, flat_log, random_transitions, succeeds, write_hdf5

from reform_pl import load_policy
from reform_pl.data.batch import BatchSpec
from reform_pl.data.sampling import Sampler

DISCOUNT = 0.9


@pytest.mark.parametrize(("chunk", "n_step"), [(1, None), (2, None), (3, None), (9, None), (1, 4), (2, 5), (3, 1)])
@pytest.mark.parametrize("frame_stack", [1, 3])
def test_windows_against_a_direct_loop(chunk, n_step, frame_stack):
    data = replace(random_transitions(episodes=3, length=7), frame_stack=frame_stack)
    data.masks[[2, 3, 13, 14]] = 0  # Within an episode, at an end, and at a start.
    batch = Sampler(data, torch.device("cpu"), BatchSpec(chunk, DISCOUNT, n_step=n_step)).gather(torch.arange(21))

    for row in range(len(data)):
        reward, weight, step = 0.0, 1.0, row
        while True:
            reward += weight * data.rewards[step]
            weight *= DISCOUNT * data.masks[step]
            if step + 1 - row == (n_step or chunk) or data.episode_ends[step]:
                break
            step += 1
        assert batch.rewards[row] == pytest.approx(reward, abs=1e-5)
        assert DISCOUNT * batch.masks[row] == pytest.approx(weight, abs=1e-6)
        chunks_rows = np.minimum(row + np.arange(chunk), row // 7 * 7 + 6)
        np.testing.assert_array_equal(batch.actions[row], data.actions[chunks_rows].ravel())
        np.testing.assert_array_equal(batch.observations[row], data.observations[row])
        np.testing.assert_array_equal(batch.next_observations[row], data.next_observations[step])


def test_the_ball_holds_a_whole_chunk():
    assert agent_for("reform", random_transitions(action_dim=2), "algo.chunk=8").radius == 4


@pytest.mark.parametrize("algo", ["reform", "fql algo.alpha=1", "ifql", "dsrl algo.noise_bound=1", "bc"])
def test_chunks_go_through_training_judging_and_export(algo, tmp_path):
    log = flat_log(observation_dim=3, action_dim=1)
    data = ["env=custom", f"data.path={write_hdf5(tmp_path / 'log.h5', log)}", "env.id=Pendulum-v1", "env.horizon=7"]
    run = tmp_path / "run"
    succeeds("train", *QUICK, *data, *f"algo={algo}".split(), "algo.chunk=3", "eval.episodes=1", f"run_dir={run}")
    succeeds("evaluate", f"run={run}", "episodes=1", "audit=true", "fqe=true", "fqe_steps=2")
    succeeds("export", f"run={run}", "format=pt2")

    policy, observations = load_policy(run), torch.tensor(log["observations"])
    noise = torch.tensor(policy.draw_noise(40))
    actions = policy.act(observations, noise=noise)
    assert (actions.shape, policy.act(observations[0]).shape) == ((40, 3, 1), (3, 1))
    np.testing.assert_allclose(torch.export.load(run / "policy.pt2").module()(observations, noise), actions, atol=1e-4)


@pytest.mark.parametrize(("chunk", "n_step"), [(1, 1), (3, 3), (1, 3), (3, 1)])
def test_next_actions_follow_the_return_and_never_come_from_another_episode(chunk, n_step):
    data = random_transitions(episodes=2, length=5)
    sampler = Sampler(data, torch.device("cpu"), BatchSpec(chunk, uses_next_actions=True, n_step=n_step))
    found = sampler.gather(torch.arange(10)).next_actions.view(10, chunk, -1)
    rows = [[min(row + n_step + ahead, row // 5 * 5 + 4) for ahead in range(chunk)] for row in range(10)]
    assert (found.numpy() == data.actions[rows]).all()
