"""The audit and fitted Q evaluation, on problems whose answers are known."""

import numpy as np
import pytest
import torch

from reform_pl import load_transitions
from reform_pl.agents import BC
from reform_pl.data.returns import discounted_return, possible_returns
from reform_pl.evaluation.audit import audit
from reform_pl.evaluation.fqe import FittedQ
from reform_pl.training.toy import problem


def scripted(data, rule, **options):
    agent = BC.from_data(data, hidden_dims=(4,), **options)
    agent.act = rule
    return agent


@pytest.mark.parametrize(
    ("action", "flagged"), [((0.65, 0.65), False), ((0.0, 0.0), False), ((1.0, 1.0), True), ((0.8, 0.0), True)]
)
def test_the_audit_knows_the_toys_support(action, flagged):
    training, held_out = load_transitions(problem.make_log(3000), action_low=-1, action_high=1).split(0.2)
    agent = scripted(training, lambda observations, noise: torch.tensor(action).expand_as(noise))
    assert audit(agent, training, held_out, held_out=True).figures()["flagged"] == flagged


def test_the_audit_judges_an_action_by_its_state():
    rng = np.random.default_rng(0)
    states = rng.uniform(-0.8, 0.8, (4000, 1))
    log = {"observations": states, "next_observations": states, "actions": states + rng.uniform(-0.1, 0.1, (4000, 1))}
    data = load_transitions(log | {"rewards": np.zeros(4000), "terminals": np.ones(4000)}, action_low=-1, action_high=1)

    def figures(rule):
        return audit(scripted(data, rule), *data.split(0.25), held_out=True).figures()

    like_the_data = figures(lambda observations, noise: observations + 0.1 * torch.erf(noise / 2**0.5))
    assert like_the_data["distance_ratio"] == pytest.approx(1, abs=0.15)
    assert not like_the_data["flagged"]
    # These actions are all in the data, but at other states.
    assert figures(lambda observations, noise: -observations)["far_share"] > 0.8


def test_fitted_q_finds_the_value_of_a_linear_system():
    # s' = (s + a) / 2 with reward -100 s^2. Under a = s / 5, the state shrinks by 0.6 each step.
    rng, count, discount = np.random.default_rng(0), 5000, 0.8
    states, actions = rng.uniform(-1, 1, (2, count, 1))
    log = {"observations": states, "actions": actions, "next_observations": (states + actions) / 2}
    data = load_transitions(
        log | {"rewards": -100 * states**2, "terminals": np.zeros(count)}, action_low=-1, action_high=1
    )
    fitted = FittedQ(scripted(data, lambda observations, noise: observations / 5, discount=discount), data)

    fitted.fit(1000)

    per_square = -100 / (1 - discount * 0.6**2)
    assert fitted.value_at_logged_starts() == pytest.approx(per_square / 3, rel=0.1)
    assert fitted.value(np.array([[0.8]])) == pytest.approx(per_square * 0.64, rel=0.1)


@pytest.mark.parametrize(
    ("terminals", "expected"), [([0, 0], (10, 30)), ([0, 1], (1, 30)), ([1, 1], (1, 3))], ids=["never", "some", "all"]
)
def test_possible_returns(terminals, expected):
    log = dict.fromkeys(("observations", "next_observations", "actions"), (0.1, 0.2))
    data = load_transitions(log | {"rewards": [1, 3], "terminals": terminals})
    assert possible_returns(data, 0.9) == pytest.approx(expected)


def test_discounting():
    assert discounted_return([1, 2, 4], 0.5) == 3
