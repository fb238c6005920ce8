"""Finding the parts and their events, in logs where both are known."""

from dataclasses import replace

import cupboard
import numpy as np
import pytest
import shelf
import torch

from reform_pl import UserError, load_transitions
from reform_pl.agents.plan.noise import noise_levels
from reform_pl.agents.plan.parts import find_events
from reform_pl.agents.plan.planner import Planner
from reform_pl.agents.plan.settings import SURVEY
from reform_pl.agents.plan.survey import advice, survey
from reform_pl.agents.plan.table import iterate_values
from reform_pl.agents.plan.world import Outcome, World
from reform_pl.data.schema import Schema

LOG = shelf.play()
DATA = load_transitions(LOG)


def observing(observations, log=LOG):
    return load_transitions(log | {"observations": observations})


def test_the_boxes_and_the_lock_are_parts_and_the_hand_is_not():
    assert survey(DATA).parts == ((2,), (3,), (4,))


@pytest.mark.parametrize("seed", range(3))
def test_the_parts_do_not_depend_on_place_scale_or_padding(seed):
    rng, seen = np.random.default_rng(seed), LOG["observations"]
    padded = np.dstack([seen, np.full(seen.shape[:2], 7), rng.normal(size=(*seen.shape[:2], 2))])
    order = rng.permutation(8)
    scales = rng.choice([-1, 1], 8) * 10 ** rng.uniform(-3, 3, 8)
    found = survey(observing((padded[..., order] + rng.normal(size=8)) * scales)).parts
    assert sorted(order[entry] for (entry,) in found) == [2, 3, 4]


def test_entries_that_move_together_are_one_part_and_an_orientation_is_none():
    seen = LOG["observations"]
    angle, depth = 9 * seen[::-1, :, 2], seen[..., 2] + np.random.default_rng(0).normal(0, 0.2, (len(seen), 1))
    found = survey(observing(np.dstack([seen, np.sin(angle), np.cos(angle), depth]))).parts
    assert found == ((2, 7), (3,), (4,))


@pytest.mark.parametrize("level", [0.001, 0.01])
def test_noise_is_measured_and_hides_no_part_or_event(level):
    levels = np.array([0, 0, level, level, 0])
    noisy = observing(LOG["observations"] + levels * np.random.default_rng(0).normal(size=LOG["observations"].shape))
    assert noise_levels(noisy) == pytest.approx(levels, rel=0.1)
    assert not noise_levels(DATA).any()
    assert survey(noisy).parts == survey(DATA).parts
    assert survey(noisy).events == pytest.approx(survey(DATA).events, rel=0.1)


def test_a_bodys_trembling_is_not_taken_for_a_sensors_noise():
    seen = LOG["observations"]
    tilt = 4 * seen[..., 2] + np.random.default_rng(0).normal(0, 0.04, seen.shape[:2])
    assert noise_levels(observing(np.dstack([seen, tilt])))[-1] == pytest.approx(0.04, rel=0.1)
    assert not noise_levels(observing(np.dstack([seen, np.cos(tilt), np.sin(tilt)]))).any()


def test_in_long_play_a_rare_contact_is_no_part():
    seen = LOG["observations"]
    contact = np.zeros(seen.shape[:2])
    contact[:, 200:240] = 1
    actions = np.dstack([LOG["actions"], contact[:, 1:] + np.random.default_rng(0).normal(0, 0.5, (len(seen), 500))])
    assert survey(observing(np.dstack([seen, contact]), LOG | {"actions": actions})).parts == ((2,), (3,), (4,))


def test_in_demonstrations_a_door_is_a_part_and_the_goal_is_context():
    log = cupboard.demonstrations(30)
    found = survey(data := load_transitions(log, reward="end"))
    assert (found.parts, found.events, found.context) == (((3,), (4, 5), (6, 7)), [60, 30, 30], (8, 9))
    assert "Recipe: experiment=plan, for long tasks" in advice(data)
    for episode, spot in zip(log, np.random.default_rng(0).normal(size=(30, 2)), strict=True):
        episode["observations"][:, 8:] = spot
    assert survey(load_transitions(log, reward="end")).context == ()


def test_an_entry_that_changes_only_by_accident_is_left_out_of_its_part():
    seen = LOG["observations"]
    knocks = (np.diff(seen[..., 2], prepend=seen[:, :1, 2]) != 0) * np.random.default_rng(0).normal(size=seen.shape[:2])
    assert survey(observing(np.dstack([seen, knocks.cumsum(1)]))).parts == ((2,), (3,), (4,))


def test_a_body_that_never_rests_has_its_place_for_a_part():
    rng = np.random.default_rng(0)
    speeds = rng.normal(size=(20, 31, 2)).repeat(10, 1)
    places = rng.uniform(-3, 3, (20, 1, 2)) + 0.02 * speeds.cumsum(1)
    log = {"observations": np.dstack([speeds, places]), "actions": speeds[:, 1:], "rewards": places[:, 1:, 0]}
    found = survey(load_transitions(log))
    assert (found.parts, found.roams) == (((2, 3),), True)


def test_an_event_runs_from_rest_to_rest_and_belongs_to_the_part_that_changes_most():
    states = np.zeros((101, 2))
    states[20:, 0] += np.linspace(0, 8, 81).clip(max=1)  # Moves in steps 20 to 29,
    states[20:, 1] += np.linspace(0, 8, 81).clip(max=1) / 4  # and takes the other along.
    states[60:, 1] += np.linspace(0, 8, 41).clip(max=1)  # Steps 60 to 64.
    states[98:, 0] += [0, 1, 2]  # Cut short.
    data = load_transitions({"observations": states, "actions": np.random.default_rng(0).normal(size=(100, 2))})
    assert np.transpose(find_events(data, [[0], [1]])).tolist() == [
        [0, 21 - SURVEY.span, 29],
        [1, 61 - SURVEY.span, 64],
    ]


def test_values_are_those_of_the_best_way_to_the_best_cell():
    rewards, reached = torch.tensor([-2.0, -3.0, 0.0]), torch.tensor([[1, 2], [2, 0], [0, 1]])
    costs = torch.tensor([[0.0, 9.0], [1.0, 0.0], [0.0, 0.0]])
    values = iterate_values(rewards, rewards / 0.1, torch.arange(3), reached, costs, 0.9, 3)
    assert values.tolist() == pytest.approx([-2 + 0.9 * (-3 - 0.9), -3 - 0.9, 0])


def test_parts_can_be_given_by_number_or_name():
    named = replace(DATA, schema=Schema({"arm": ["hand", "grip"], "box": ["", ""], "locked": [""]}, {}))
    assert survey(named, [["box"], [4]]).parts == ((2, 3), (4,))
    assert "3 = box[1]" in survey(named, [["box[1]"], ["locked"]]).describe()
    for parts, cause in [
        ([["lock"]], "Did you mean"),
        ([[5]], "numbered from 0 to 4"),
        ([[2], ["box"]], "entry 2 twice"),
    ]:
        with pytest.raises(UserError, match=cause):
            survey(named, parts)


def test_advice_follows_the_log():
    assert "Recipe: experiment=plan, for long tasks" in advice(DATA)
    assert "Recipe: experiment=cpu, for short tasks" in advice(load_transitions(shelf.play(100, 70)))
    assert "experiment=plan task=goals" in advice(replace(DATA, has_rewards=False))
    assert "algo=bc" in advice(replace(DATA, has_rewards=False))
    assert "no parts were found" in advice(observing(np.random.default_rng(0).normal(size=LOG["observations"].shape)))


def test_a_parts_usual_value_is_a_candidate_even_beside_accidents_that_earn_more():
    values = torch.cat([torch.zeros(500), torch.full((500,), -2.0), torch.linspace(-1.8, -0.4, 40)])
    values = torch.cat([values, torch.tensor([0.1, 0.15])])[:, None]
    planner = Planner(World(((0,),), roams=False))
    planner.reward.forward = lambda world: world[:, 0]
    planner._choose_candidates(planner._table(None), Outcome(torch.ones_like(values), values))
    assert {0.15, 0, -2} <= {round(value, 2) for value in planner.goal[:, 0].tolist()}


def test_a_reward_that_the_parts_hardly_explain_is_refused_before_training():
    hand = abs(LOG["observations"][:, : LOG["rewards"].shape[1], 0])
    data = load_transitions(LOG | {"rewards": LOG["rewards"] / LOG["rewards"].std() - 2 * hand / hand.std()})
    with pytest.raises(UserError, match=r"explain only \d+% of the reward"):
        survey(data)
    assert "Recipe: experiment=cpu." in advice(data)


@pytest.mark.parametrize("for_goals", [False, True])
def test_a_puzzle_is_refused_before_training(for_goals):
    rng, grid = np.random.default_rng(0), np.indices((3, 3)).reshape(2, -1).T
    flips = abs(grid[:, None] - grid).sum(-1) <= 1
    lights = np.repeat(flips[rng.integers(9, size=(10, 30))].cumsum(1) % 2, 30, axis=1).astype(float)
    log = {"observations": lights, "actions": rng.uniform(-1, 1, (10, 900, 2))}
    data = load_transitions(log if for_goals else log | {"rewards": -lights.sum(-1)})
    with pytest.raises(UserError, match="as a puzzle's lights do"):
        survey(data.for_goals() if for_goals else data)
    assert "Recipe: experiment=cpu" in advice(data)
