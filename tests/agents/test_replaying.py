"""The quickest update: one graph, replayed, several times in each turn of Lightning's loop."""

import numpy as np
import pytest
import torch
from lightning import Callback
from reform_pl.agents.replaying import Replayed
from support import TINY, assert_identical, checkpoint_of, flat_log, plain_trainer, random_transitions, succeeds

from reform_pl import TransitionsDataModule
from reform_pl.agents import BC, Agent
from reform_pl.models.kernels.ops import kernel_takes

pytestmark = pytest.mark.skipif(not kernel_takes(bf16=False), reason="the fused kernel needs Linux and g++")


@pytest.mark.parametrize(("function", "replays"), [(torch.cos, True), (lambda x: x.sort().values.cos(), False)])
def test_only_a_graph_of_kernels_alone_is_replayed(function, replays):
    weight = torch.ones(50)
    replayed = Replayed(torch.compile(lambda x: [function(weight * x), None], dynamic=False), torch.randn(50))
    for _ in range(4):
        weight += 1
        found, _ = replayed(x := torch.randn(50))
        torch.testing.assert_close(found, function(weight * x))
    assert replayed.is_replaying == replays


def test_replays_and_strides_change_no_bit_wherever_a_run_is_stopped(tmp_path, monkeypatch):
    np.savez(tmp_path / "log.npz", **flat_log())
    run = [*TINY, "algo=ifql", "env=custom", f"data.path={tmp_path}/log.npz", "checkpoint.keep_every=13"]
    step, replay, strides, replays = Agent.training_step, Replayed.__call__, [], []
    with monkeypatch.context() as patch:
        patch.setattr(
            Agent, "training_step", lambda self, batch, batch_idx: strides.append(batch) or step(self, batch, 0)
        )
        patch.setattr(
            Replayed, "__call__", lambda self, *given: replays.append(self.is_replaying) or replay(self, *given)
        )
        succeeds("train", *run, "steps=35", f"run_dir={tmp_path}/whole")
    assert [len(batch) if isinstance(batch, list) else 1 for batch in strides] == [1, 9, 3, 7, 6, 4, 5]
    assert replays == [False] * 2 + [True] * 33
    assert (tmp_path / "whole" / "checkpoints" / "step-00000026.ckpt").exists()

    monkeypatch.setattr("reform_pl.agents.replaying._has_only_kernels", lambda _: False)
    for steps in (17, 35):
        succeeds("train", *run, f"steps={steps}", f"run_dir={tmp_path}/parts")
        monkeypatch.setattr("reform_pl.training.strides.STRIDE", 1)
    whole, parts = checkpoint_of(tmp_path / "whole"), checkpoint_of(tmp_path / "parts")
    assert_identical(parts["state_dict"], whole["state_dict"])
    assert_identical(parts["optimizer_states"][0]["state"], whole["optimizer_states"][0]["state"])


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_a_callback_that_watches_the_backward_pass_sees_the_update_that_is_otherwise_replayed(precision):
    if not kernel_takes(bf16=precision != "32-true"):
        pytest.skip("the kernel takes bf16 only with AVX-512 and no AMX")

    class Watcher(Callback):
        norms = ()

        def on_after_backward(self, trainer, agent):
            self.norms += (torch.cat([weight.grad.flatten() for weight in agent.parameters()]).norm(),)

    class Checkpointer(Callback):
        outputs = ()

        def on_train_batch_end(self, trainer, agent, outputs, *_):
            self.outputs += (outputs,)

    data, watcher, recorders = random_transitions(), Watcher(), (Checkpointer(), Checkpointer())
    for callbacks in ([watcher, recorders[0]], [recorders[1]]):
        agent = BC.from_data(data, hidden_dims=(32, 32))
        plain_trainer(5, callbacks=callbacks, precision=precision).fit(agent, TransitionsDataModule(data, batch_size=8))
        assert agent._objective.works_in_place == (watcher not in callbacks)
    torch.testing.assert_close(recorders[1].outputs, recorders[0].outputs)
    torch.testing.assert_close(list(watcher.norms), [outputs["gradient_norm"] for outputs in recorders[1].outputs])
