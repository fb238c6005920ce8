import pytest
import torch
from support import agent_for, inputs_for, random_transitions

from reform_pl.agents import Batch

DATA = random_transitions(action_dim=5)


def test_ifql_takes_the_best_candidate_under_the_lower_critic():
    agent, observations = agent_for("ifql", DATA), torch.as_tensor(DATA.observations[:6])
    noise = agent.draw_noise(6, torch.Generator().manual_seed(0))
    assert noise.shape == (6, 32, 5)
    for observation, candidates, action in zip(observations, noise, agent.act(observations, noise), strict=True):
        repeated = observation.expand(32, -1)
        actions = agent.bc_flow.actions(repeated, candidates)
        torch.testing.assert_close(action, actions[agent.critic(repeated, actions).amin(0).argmax()])


@pytest.mark.parametrize("xi", [0.1, 0.9])
def test_the_xi_ball_holds_that_share_of_the_gaussian(xi):
    agent = agent_for("reform-xi", DATA, f"algo.xi={xi}")
    draws = agent.draw(20_000, torch.Generator().manual_seed(0))
    assert (draws["bc_noise"].norm(dim=-1) <= agent.radius).float().mean() == pytest.approx(xi, abs=0.01)
    assert draws["policy_noise"].norm(dim=-1).max() == pytest.approx(agent.radius, rel=1e-3)


def test_the_radius_scale():
    draws = agent_for("reform", DATA, "algo.radius_scale=4").draw(20_000, torch.Generator().manual_seed(0))
    for name in ("bc_noise", "distill_noise", "policy_noise", "next_noise"):
        assert draws[name].norm(dim=-1).max() == pytest.approx(4 * 5**0.5, rel=1e-3)


def test_the_cube_is_the_action_space():
    noise = agent_for("reform-cube", DATA).draw(20_000, torch.Generator().manual_seed(0))["bc_noise"]
    assert (noise.min(), noise.max(), noise.var()) == pytest.approx((-1, 1, 1 / 3), abs=0.01)


def test_a_smaller_batch_for_the_generator_changes_its_loss_alone():
    whole, part = (agent_for("reform", DATA, f"algo.generator_batch={size}") for size in ("null", 3))
    batch, draws = inputs_for(whole, DATA)
    few = (
        Batch(*(one[:3] for one in batch.tensors)),
        {name: one[:3] if one.ndim else one for name, one in draws.items()},
    )
    expected = whole.losses(batch, draws).terms | {"q": whole.losses(*few).terms["q"]}
    torch.testing.assert_close(part.losses(batch, draws).terms, expected)
