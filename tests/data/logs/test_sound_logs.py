"""A log with nothing wrong in it comes back as it is, however unusual its values are."""

import itertools
import json

import gymnasium
import numpy as np
import plants
import pytest
import torch
from recordings import read_with, refusal_of, remedies

from reform_pl import load_transitions
from reform_pl.data.env_specs import make_by_id
from reform_pl.models.preprocessor import Preprocessor


def test_the_logs_that_0_2_altered(real_data, caplog):
    cases = json.loads((real_data / "sound" / "expected.json").read_text())
    del cases["_notes"]
    assert len(cases) == 17
    for name, case in cases.items():
        data = load_transitions(real_data / "sound" / case["file"], **case["arguments"])
        found = {
            "transitions": len(data),
            "episodes": data.episodes,
            "terminals": (data.masks == 0).sum(),
            "action_sum": data.actions.sum(0, float).tolist(),
            "action_min": data.actions.min(0).tolist(),
            "action_max": data.actions.max(0).tolist(),
            "observation_abs_sum": abs(data.observations).sum(dtype=float),
            "observation_max": data.observations.max(0).tolist(),
        } | {f"schema_{key}": getattr(data.schema, key) for key in ("angles", "quaternions", "parked")}
        for key, right in case["right"].items():
            assert found[key] == pytest.approx(right, rel=1e-5), (name, key)
        assert not data.schema.clipped and (name == "humanoid_contacts" or not caplog.text), name
        caplog.clear()


def assert_unchanged(log):
    """All but the last row of each episode that is cut short, whose next observation is not known."""
    data = load_transitions(log)
    is_last = np.append(np.diff(log.get("episode", np.zeros(len(log["obs"])))) != 0, True)
    kept = ~is_last | log.get("terminated", False) | ("next_obs" in log)
    np.testing.assert_array_equal(data.observations, np.float32(log["obs"][kept]))
    np.testing.assert_array_equal(data.actions, np.float32(log["action"][kept]))
    assert data.episodes == is_last.sum() and (data.masks == 0).sum() == np.sum(log.get("terminated", 0))
    assert (data.actions <= data.action_high).all() and (data.actions >= data.action_low).all()
    assert not {"actions"} & {*data.schema.angles, *data.schema.quaternions}
    return data


class Pushed(gymnasium.ActionWrapper):
    """A discrete control, as the nearest choice to a continuous one."""

    action_space = gymnasium.spaces.Box(-1, 1, (1,))

    def action(self, action):
        return round((action[0] + 1) / 2 * (self.env.action_space.n - 1))


WORLDS = ["Pendulum-v1", "MountainCarContinuous-v0", "CartPole-v1", "Acrobot-v1", "InvertedDoublePendulum-v5"]
WORLDS += ["Reacher-v5", "Pusher-v5", "Hopper-v5", "Walker2d-v5", "HalfCheetah-v5", "Swimmer-v5", "Ant-v5"]
WORLDS += ["Humanoid-v5", "FetchReach-v4", "FetchPush-v4", "FetchPickAndPlace-v4"]
KINDS = ["random", "waves", "feedback", "held", "pulses"]


@pytest.mark.parametrize("world", WORLDS)
def test_play_in_a_simulator(world, seed=0):
    env = make_by_id(world, max_episode_steps=100)
    env = Pushed(env) if isinstance(env.action_space, gymnasium.spaces.Discrete) else env
    for kind in KINDS:
        log = plants.played(env, kind, seed, 300 if world.startswith("Fetch") else 600)
        assert_unchanged(log)
        del log["next_obs"]
        assert_unchanged(log)


@pytest.mark.parametrize("plant", plants.ALL, ids=lambda plant: plant.__name__)
@pytest.mark.parametrize("seed", range(4))
def test_a_plant(plant, seed):
    log = plants.logged(plant, seed)
    for fields in (log, {name: one for name, one in log.items() if name != "reward"}):
        schema = assert_unchanged(fields).schema
        assert not (schema.angles or schema.quaternions or schema.parked)


def test_an_impact_is_no_reset_even_if_all_that_is_measured_jumps():
    log = plants.logged(plants.press, 0)
    assert_unchanged(log | {"obs": log["obs"][:, 1:]})


def test_a_controller_that_starts_on_its_set_point_is_not_late():
    rng, rows = np.random.default_rng(0), []
    for episode, _ in itertools.product(range(8), range(60)):
        error = 0.0 if not rows or rows[-1][2] != episode else rows[-1][0][0] + rows[-1][1][0] + rng.normal(0, 0.2)
        rows.append(([error], [-0.8 * error], episode, -(error**2)))
    assert_unchanged(
        dict(zip(("obs", "action", "episode", "reward"), map(np.array, zip(*rows, strict=True)), strict=True))
    )


def test_a_step_test_keeps_the_steady_state_that_it_starts_in():
    valve = np.tile(np.repeat([0.3, 0.7], 40), 4)
    level = np.tile(np.append(np.full(41, 3.0), 7 - 4 * 0.9 ** np.arange(1, 40)), 4)
    assert_unchanged(
        {"obs": level[:, None], "action": valve[:, None], "episode": np.arange(320) // 80, "reward": -level}
    )


def test_rows_of_zeros_that_the_clock_counts_are_no_padding():
    flow = np.append(np.linspace(5, 0.1, 50), np.zeros(30))[:, None]
    assert_unchanged({"obs": flow, "action": flow / 7, "time": np.arange(80) / 10})


@pytest.mark.parametrize("day", [24, 1440, 86400])
def test_midnight_ends_nothing(day):
    assert_unchanged(plants.logged(plants.boiler, 0, 300) | {"time": np.arange(300) % 96 * day / 96})


@pytest.mark.parametrize("digits", [0, 2])
def test_a_column_called_t_counts_steps_only_if_it_counts(digits):
    log = plants.logged(plants.boiler, 0, 300) | {"episode": np.arange(300) // 100}
    assert_unchanged(log | {"T": (320 + 5 * np.sin(np.arange(300) / 7)).round(digits)})
    assert len(load_transitions(log | {"T": np.arange(300) + (np.arange(300) > 50)})) == 296


def test_a_recipes_steps_can_be_declared_to_be_no_counter(tmp_path):
    np.savez(path := tmp_path / "log.npz", **plants.logged(plants.boiler, 0, 300), step=np.arange(300) // 100)
    assert len(read_with(path, *remedies(refusal_of(path))[0])) == 299


@pytest.mark.parametrize("quiet", [12, 57, 100])
def test_a_quiet_day_is_not_in_other_units(quiet, tmp_path):
    def day(name, size, unit=1):
        power = size * np.random.default_rng(len(name)).uniform(0, 100, (500, 1))
        heat = 500 + np.cumsum(np.vstack([[0], power[:-1] / 50 - 1]), axis=0)
        np.savez(path := tmp_path / f"{name}.npz", obs=heat, action=power * unit)
        return path

    assert len(load_transitions([day("busy", 1), day("quiet", 1 / quiet)])) == 998
    assert "units" in refusal_of([day("busy", 1), day("other", 1, 1 / quiet)])


@pytest.mark.parametrize("field", ["obs", "action"])
@pytest.mark.parametrize(("lowest", "turn"), [(0, 360), (-np.pi, 2 * np.pi)])
def test_a_heading_that_seldom_wraps_is_not_clipped(field, lowest, turn):
    log, heading = plants.logged(plants.boiler, 0, 3000), np.random.default_rng(0).normal(0.9, 0.3, 3000)
    log[field] = np.column_stack([log[field], lowest + turn * (heading / 360 % 1)])
    data = load_transitions(log)
    assert data.schema.angles and (data.actions <= data.action_high).all()
    if field == "obs":
        seen = Preprocessor.standardizing(data).encode_observations(torch.as_tensor(data.observations))[:, -1]
        heading = heading[: len(seen)]
        np.testing.assert_allclose(seen, (heading - heading.mean()) / heading.std(), atol=0.01)


@pytest.mark.parametrize(("course", "inertia"), [(0.45, 0), (0.9, 0), (0.7, 0.5), (1.2, 0.5), (1.2, 0.9)])
def test_a_steered_heading_that_briefly_wraps_has_no_spikes(course, inertia):
    rudder = np.random.default_rng(0).normal(0, 0.3, (6000, 1))
    errors = np.array(list(itertools.accumulate(rudder[:-1, 0], lambda now, turn: inertia * now + turn, initial=0)))
    assert_unchanged({"obs": (course + errors[:, None]) % 360, "action": rudder})
