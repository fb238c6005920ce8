import json

import pytest
from support import TINY, agent_for, random_transitions, succeeds

from reform_pl import TransitionsDataModule
from reform_pl.training.benchmarking.updates import matrix_flops


def test_the_flop_count_of_behaviour_cloning():
    # Layers 6 -> 8 -> 8 -> 2 on 8 rows: forward and weight gradients for all, input gradients for the last two.
    data = random_transitions()
    assert matrix_flops(agent_for("bc", data), TransitionsDataModule(data, batch_size=8)) == 2 * 8 * (2 * 128 + 80)


def test_the_command_writes_its_measurements(tmp_path):
    quick = ["parts=[eager]", "rounds=2", "seconds=0.01", "transitions=100", "env=antmaze-umaze-v2"]
    succeeds("bench", *TINY, *quick, f"out={tmp_path}/bench.json")
    found = json.loads((tmp_path / "bench.json").read_text())["eager"]
    assert {"updates_per_second", "floor_ratio", "limit_ratio", "profile", "peak_memory_mb"} <= found.keys()


def test_a_stack_is_timed_and_profiled(tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", "none")  # So that nothing is compiled.
    quick = ["parts=[stacked]", "stacks=[3]", "rounds=1", "seconds=0.01", "transitions=100", "env=antmaze-umaze-v2"]
    succeeds("bench", *TINY, *quick, "algo=bc", f"out={tmp_path}/bench.json")
    found = json.loads((tmp_path / "bench.json").read_text())["stacked"]["3"]
    assert found["update_ms"] == pytest.approx(3 * found["update_ms_per_run"])
    assert "aten::bmm" in [row["name"] for row in found["profile"]]
