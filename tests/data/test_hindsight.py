"""Relabelling, on states that are their own row numbers."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from support import agent_for, inputs_for, random_transitions

from reform_pl import UserError
from reform_pl.data.batch import BatchSpec
from reform_pl.data.sampling import Sampler

LENGTH = 400


def numbered(episodes=50, length=LENGTH):
    data = random_transitions(episodes, length, observation_dim=1)
    return replace(data, states=np.arange(len(data.states), dtype=np.float32)[:, None]).for_goals()


@pytest.mark.parametrize(("chunk", "n_step"), [(1, None), (4, None), (1, 3)])
def test_each_step_costs_one_until_the_goals_row(chunk, n_step):
    batch = Sampler(numbered(3, 6), torch.device("cpu"), BatchSpec(chunk, 0.8, n_step=n_step)).sample(
        500, torch.Generator().manual_seed(0)
    )
    for (now, goal), reward, mask, (then, same) in zip(batch[0], *batch[2:5], strict=True):
        steps = min(n_step or chunk, 6 - int(now) % 7)
        assert (then, same) == (now + steps, goal)
        is_reached = now <= goal < then
        assert reward == pytest.approx(-sum(0.8**k for k in range(int(goal - now) if is_reached else steps)))
        assert mask == pytest.approx(0 if is_reached else 0.8 ** (steps - 1))
    assert 0 < (batch.masks == 0).sum() < 500


def test_a_critics_goals_are_ogbenchs_mixture():
    batch = Sampler(numbered(), torch.device("cpu"), BatchSpec(1, 0.8)).sample(20_000, torch.Generator().manual_seed(0))
    (now, goal), episodes = batch.observations.T, batch.observations.T // (LENGTH + 1)
    later = (episodes[0] == episodes[1]) & (goal > now) & (goal < now + 50)
    assert [(goal == now).float().mean(), later.float().mean()] == pytest.approx([0.2, 0.5], abs=0.01)
    assert (goal - now)[later].mean() == pytest.approx(1 / (1 - 0.8), rel=0.04)


def test_behaviour_cloning_sees_only_goals_that_the_step_led_to():
    now, goal = inputs_for(agent_for("bc", data := numbered()), data, 4000)[0].observations.T
    end = now - now % (LENGTH + 1) + LENGTH
    assert ((now < goal) & (goal <= end)).all()
    assert ((goal - now) / (end - now)).mean() == pytest.approx(0.5, abs=0.02)


def test_a_goal_is_scaled_as_an_observation_is_and_values_have_their_usual_range():
    agent = agent_for("ifql", numbered(), "model.standardize_observations=true", "model.standardize_values=true")
    encoded = agent.preprocessor.encode_observations(torch.tensor([[7.0, 7.0]]))
    assert encoded[0, 0] == encoded[0, 1] < -1
    assert agent.preprocessor.decode_values(torch.tensor([-10, 10])).tolist() == pytest.approx([-100, 0], abs=1e-3)


def test_stacked_frames_are_refused():
    with pytest.raises(UserError, match="stacked frames"):
        replace(random_transitions(), frame_stack=2).for_goals()
