import json

import numpy as np
import pytest
from support import succeeds

from reform_pl.training.toy import problem


def test_the_data_has_the_mean_reward_of_the_cross():
    # Reward is 4 u^2. Over two 2 x 0.4 bars less their overlap, the mean of u^2 is 0.27520 / 1.44.
    assert problem.measure(problem.make_log(100_000)["actions"]) == pytest.approx(
        {"mean_reward": 4 * 0.2752 / 1.44, "on_support": 1, "upper_mode": 0.5}, abs=0.01
    )


def test_distance_to_the_cross():
    points = np.array([[0, 0], [0.7, 0.7], [1, 1], [-1, 1], [0.5, 0]])
    expected = [0, 0, 2**0.5 - 1, 2**0.5 - 1, 0.5 / 2**0.5 - 0.2]
    np.testing.assert_allclose(problem.distance_to_support(points), expected)
    np.testing.assert_allclose(problem.distance_to_support(problem.outline()), 0, atol=1e-12)


def test_the_command_trains_every_method_and_draws_them(tmp_path):
    outcome = succeeds("toy", f"out={tmp_path}", "steps=2", "workers=1")
    methods = json.loads((tmp_path / "toy.json").read_text())["methods"]
    assert len(methods) == 1 + len(list(tmp_path.glob("runs/*/result.json"))) == 8
    assert (tmp_path / "table.md").read_text() in outcome.out
    assert all((tmp_path / name).read_bytes().startswith(b"\x89PNG") for name in ("actions.png", "noise.png"))
