import io
import zipfile

import numpy as np
import onnx
import pytest
import torch
from onnx import helper
from recordings import write_recording
from support import QUICK, assert_identical, checkpoint_of, plain_trainer, refusal, succeeds

from reform_pl import Policy, TransitionsDataModule, UserError, load_policy, load_transitions
from reform_pl.agents import Steer
from reform_pl.models.base_policy import open_base

SMALL = {"hidden_dims": (32, 32), "lr": 1e-2, "compile": False, "standardize_observations": True}


def one_step_log():
    """The base adds its noise to the observation, and the best action is one more than the observation."""
    rng = np.random.default_rng(0)
    observations = rng.uniform(9, 11, (1000, 2))
    actions = observations + rng.normal(size=(1000, 2))
    rewards = -np.abs(actions - observations - 1).sum(1)
    return {"observations": observations, "actions": actions, "rewards": rewards, "terminals": np.ones(1000)}


DATA = load_transitions(one_step_log())


def adding(observations, noise):
    return observations + noise


class Adding(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.ones(2))

    def forward(self, observation, noise):
        return observation + self.weight * noise


def onnx_file(path, batch="batch", width=2, names=("observation", "noise")):
    inputs = [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [batch, width]) for name in names]
    output = helper.make_tensor_value_info("out", onnx.TensorProto.FLOAT, [batch, width])
    graph = helper.make_graph([helper.make_node("Add", names, ["out"])], "base", inputs, [output])
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 18)], ir_version=9), path)
    return path


def pt2_content():
    file = io.BytesIO()
    torch.export.save(torch.export.export(Adding(), (torch.ones(3, 2), torch.ones(3, 2))), file)
    return file.getvalue()


@pytest.mark.parametrize("options", [{"averaging": 0.1}, {"noise_bound": 2.0, "candidates": 1, "expectile": None}])
def test_choosing_or_learning_the_noise_improves_a_function(options, tmp_path):
    agent, trainer = Steer.from_data(DATA, base=adding, **SMALL, **options), plain_trainer(300)
    trainer.fit(agent, TransitionsDataModule(DATA, batch_size=64))
    actions = Policy(agent).act(DATA.observations, seed=0)
    assert np.abs(actions - DATA.observations - 1).mean() < 0.5  # The base's are 1.17 away.

    trainer.save_checkpoint(tmp_path / "steer.ckpt")
    np.testing.assert_array_equal(load_policy(tmp_path / "steer.ckpt", base=adding).act(DATA.observations, 0), actions)
    with pytest.raises(UserError, match="base="):
        load_policy(tmp_path / "steer.ckpt")

    batch = next(iter(TransitionsDataModule(DATA, batch_size=8).train_dataloader()))
    draws = agent.draws_for(batch, torch.Generator())
    compiled = torch.compile(agent.objective, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(batch, draws), agent.objective(batch, draws))


@pytest.mark.parametrize("form", ["onnx", "onnx for one observation", "pt2"])
def test_a_run_keeps_its_own_copy_of_the_file(form, tmp_path):
    np.savez(tmp_path / "log.npz", **one_step_log())
    base, run = onnx_file(tmp_path / "base", batch=1 if "one" in form else "batch"), tmp_path / "run"
    if form == "pt2":
        base.write_bytes(pt2_content())
    arguments = ["train", *QUICK, "env=custom", f"data.path={tmp_path}/log.npz", "algo=steer", f"algo.base={base}"]
    succeeds(*arguments, f"run_dir={tmp_path}/unbroken", "steps=6")
    succeeds(*arguments, f"run_dir={run}")
    base.unlink()
    succeeds(*arguments, f"run_dir={run}", "steps=6")
    assert_identical(checkpoint_of(run)["state_dict"], checkpoint_of(tmp_path / "unbroken")["state_dict"])
    observations, noise = DATA.observations[:7], np.linspace(-1, 1, 14).reshape(7, 1, 2)
    actions = load_policy(run, candidates=1).act(observations, noise=noise)
    np.testing.assert_allclose(actions, observations + noise[:, 0], atol=1e-5)
    assert "cannot be exported" in refusal("export", f"run={run}")
    assert "no file at algo.base" in refusal(*arguments, f"run_dir={tmp_path}/other")


def test_the_chunk_is_the_bases_own_or_a_part_of_it():
    def three_steps(observations, noise):
        return torch.as_tensor(observations[:, None] + noise[..., :2])

    for options, steps in (({}, 3), ({"chunk": 2}, 2)):
        agent = Steer.from_data(DATA, base=three_steps, base_noise=(3, 4), **SMALL, **options)
        assert Policy(agent).act(DATA.observations[0]).shape == (steps, 2)


def test_a_function_sees_cameras_under_the_logs_names(tmp_path):
    write_recording(tmp_path, "v3.0")
    data, seen = load_transitions(tmp_path, reward="end", image_size=8), {}
    agent = Steer.from_data(data, base=lambda observations, noise: seen.update(observations) or noise, **SMALL)
    Policy(agent).act(data.observations[3])
    parts, row = data.cameras.parts, data.state_index[3]
    assert list(seen) == [*parts.vectors, *parts.cameras]
    np.testing.assert_allclose(np.hstack([seen[name][0] for name in parts.vectors]), data.states[row], atol=1e-5)
    frame = data.cameras.frames[data.cameras.index[row]]
    np.testing.assert_array_equal(np.dstack([seen[name][0] for name in parts.cameras]), frame)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: lambda observations, noise: noise[:, :1], "gives 1 x 1 actions"),
        (lambda path: lambda observations, noise: noise[0], "gives actions"),
        (lambda path: lambda observations, noise: np.where(observations > 10.5, np.nan, noise), "NaN"),
        (lambda path: onnx_file(path, width=3), r"fails on observations \[64, 2\]"),
        (lambda path: onnx_file(path, names=("x", "noise")), "not x, noise"),
        (lambda path: path.write_text("weights") and path, "neither ONNX nor pt2"),
        (lambda path: torch.save(Adding().state_dict(), path) or path, "torch.export.save"),
    ],
)
def test_a_base_that_does_not_fit_is_refused_before_training(make, cause, tmp_path):
    with pytest.raises(UserError, match=cause):
        Steer.from_data(DATA, base=make(tmp_path / "base"), **SMALL)


def test_nothing_in_a_pt2_file_is_unpickled():
    content, marked = pt2_content(), io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(spoiled := io.BytesIO(), "w") as copy:
        assert any("sample_inputs" in name for name in archive.namelist())
        for name in archive.namelist():  # Loading this pickle, which every such file has, would now fail.
            copy.writestr(name, b"no pickle" if "sample_inputs" in name else archive.read(name))
    assert open_base(spoiled.getvalue())(np.ones((3, 2), "f"), np.ones((3, 2), "f")).tolist() == 3 * [[[2, 2]]]
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(marked, "w") as copy:
        for name in archive.namelist():
            copy.writestr(name, archive.read(name).replace(b'"use_pickle": false', b'"use_pickle": true'))
    with pytest.raises(UserError, match="holds pickles"):
        open_base(marked.getvalue())
