"""The logs that were made after users' reports, against their expected.json."""

import json

import numpy as np
import pytest
from recordings import refusal_of

from reform_pl import load_transitions
from reform_pl.data.schema import labels
from reform_pl.data.statistics import DatasetStatistics


@pytest.fixture
def fault(real_data):
    cases = json.loads((real_data / "faults" / "expected.json").read_text())

    def fault(name):
        case = cases[name]
        return f"{real_data}/faults/{case.get('path', name)}", case["load_transitions"], case["right_values"]

    return fault


def figures(data):
    return {
        "transitions": len(data),
        "transitions_trimmed": len(data),
        "commands": len(data),
        "episodes": data.episodes,
        "terminals": (data.masks == 0).sum(),
        "rate": data.schema.rate,
        "state_dim": data.states.shape[1],
        "action_dim": data.action_dim,
        "action_sum": data.actions.sum(dtype=float),
        "reward_sum": data.rewards.sum(dtype=float),
    }


def assert_right(data, right):
    found = {key: value for key, value in figures(data).items() if key in right}
    assert found and found == pytest.approx({key: right[key] for key in found}, abs=0.01)


@pytest.mark.parametrize(
    "name",
    [
        "idle-start.parquet",
        "ros-two-command-publishers",
        "ros-split-bag",
        "autoreset.npz",
        "v3-end-is-last-frame",
        "split-indices.npz",
        "minari-goals",
        "ros-demos-in-one-bag",
        "v21-chunk-index",
    ],
)
def test_read_rightly_with_no_option(fault, name):
    path, options, right = fault(name)
    assert_right(load_transitions(path, **options), right)


@pytest.mark.parametrize(
    ("name", "cause", "remedy"),
    [
        ("action-before-observation", "data.shift=[actions,rewards]", {"shift": ["actions", "rewards"]}),
        ("ros-gripper-on-change", "data.first_values={/gripper:0}", {"first_values": {"/gripper": 0}}),
        ("ros-one-publisher-dies", "finger", {"skip_checks": ["silent_topics"]}),
        (
            "many-action-spaces",
            "several forms",
            {"columns": {"actions": ["action/joint_position", "action/gripper_position"]}},
        ),
        ("action-is-state.parquet", "data.shift=[actions]", None),
        ("frozen-camera", "episode 1, frame 4; episode 3", None),
        ("ros-own-type", "does not define my_robot/msg/Place", None),
    ],
)
def test_refused_by_the_true_cause(fault, name, cause, remedy):
    path, options, right = fault(name)
    assert cause in refusal_of(path, **options)
    if remedy:
        assert_right(load_transitions(path, **options | remedy), right)


def test_values(fault):
    path, _, right = fault("tracker-zeros.parquet")
    stats = DatasetStatistics.of(load_transitions(path))
    np.testing.assert_allclose(stats.actions[0], right["good_low"], atol=1e-4)
    # Theirs is the largest of the clean steps, and ours leaves out one in a thousand.
    assert all(
        0.8 * good < ours < good + 1e-4 for ours, good in zip(stats.max_step, right["good_max_step"], strict=True)
    )

    path, _, right = fault("parked-joints.parquet")
    schema = load_transitions(path).schema
    assert [labels(schema.observations)[entry] for entry in schema.parked] == right["near_constant"]

    path, _, right = fault("switch-and-tool.parquet")
    assert [values for _, *values in DatasetStatistics.of(load_transitions(path)).switches] == list(right.values())

    assert max(DatasetStatistics.of(load_transitions(fault("quaternion-signs.parquet")[0])).max_step) < 0.2
