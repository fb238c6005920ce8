"""Pretrained models, with timm where it is installed, and always with a stand-in that has its interface."""

import json
import shutil
import sys
from types import SimpleNamespace

import chase
import numpy as np
import pytest
import safetensors.torch
import torch
from support import QUICK, assert_identical, checkpoint_of, refusal, succeeds

from reform_pl import load_policy


def create_model(name, features_only, out_indices=(0, 1), pretrained=False, pretrained_cfg_overlay=None, width=5):
    model = torch.nn.Conv2d(3, width, 4, 4)
    model.register_forward_hook(lambda module, inputs, maps: [maps])
    model.feature_info = SimpleNamespace(reduction=lambda: [2, 4], channels=lambda: [width])
    if pretrained:
        model.weight.data.copy_(torch.linspace(-1, 1, model.weight.numel()).view_as(model.weight))
        model.bias.data.zero_()
    return model


@pytest.fixture(params=["stand-in", "timm"])
def model(request, tmp_path, monkeypatch):
    """Its folder, and its first weights."""
    (folder := tmp_path / "model").mkdir()
    if request.param == "timm":
        timm = pytest.importorskip("timm")
        network = timm.create_model("resnet10t", stem_width=16)
        timm.models._hub.save_for_hf(network, folder, model_args={"stem_width": 16}, safe_serialization=True)
        return folder, next(network.parameters())
    scales = {"mean": [0.5] * 3, "std": [0.2] * 3}
    models = SimpleNamespace(get_pretrained_cfg={"tiny.known": SimpleNamespace(to_dict=lambda: scales)}.get)
    timm = SimpleNamespace(is_model="tiny".__eq__, create_model=create_model, models=models)
    monkeypatch.setitem(sys.modules, "timm", timm)
    (folder / "config.json").write_text(json.dumps({"architecture": "tiny", "model_args": {"width": 7}} | scales))
    (folder / "model.safetensors").touch()
    return folder, create_model("tiny", True, pretrained=True, width=7).weight


@pytest.fixture
def arguments(tmp_path):
    np.savez(tmp_path / "log.npz", **chase.demonstrations(3))
    return ["train", *QUICK, "algo=bc", "env=custom", f"data.path={tmp_path}/log.npz", "data.image_size=16"]


def test_the_run_holds_the_model_unchanged_and_needs_its_folder_no_more(model, arguments, tmp_path):
    arguments += [f"model.vision={model[0]}", "model.vision_steps=25"]
    succeeds(*arguments, f"run_dir={tmp_path}/run")
    shutil.rmtree(model[0])
    succeeds(*arguments, f"run_dir={tmp_path}/run", "steps=6")
    succeeds(*arguments, f"run_dir={tmp_path}/next", f"init={tmp_path}/run")
    policy = load_policy(tmp_path / "next")
    assert_identical(next(policy.agent.preprocessor.encoder.backbone.parameters()), model[1])
    assert policy.act({"hand": [0, 0]} | chase.observation(np.zeros(2), np.ones(2))["images"]).shape == (2,)


def test_maps_that_do_not_fit_in_memory_go_to_disk_and_teach_the_same(model, arguments, tmp_path, monkeypatch):
    arguments += [f"model.vision={model[0]}", "model.vision_steps=25"]
    succeeds(*arguments, f"run_dir={tmp_path}/memory")
    mapped, memmap = [], np.memmap
    monkeypatch.setattr("reform_pl.storage.files.available_memory", lambda: 0)
    monkeypatch.setattr("reform_pl.utils.memory.np.memmap", lambda *a, **k: mapped.append(a) or memmap(*a, **k))
    succeeds(*arguments, f"run_dir={tmp_path}/disk")
    assert len(mapped) == 1
    assert_identical(*(checkpoint_of(tmp_path / name)["state_dict"] for name in ("memory", "disk")))


def test_a_model_that_timm_cached_has_no_config_and_goes_by_its_name(model, arguments, tmp_path, monkeypatch):
    (model[0] / "config.json").unlink()
    assert "has no config.json" in refusal(*arguments, f"model.vision={model[0]}", f"run_dir={tmp_path}/run")
    name = "tiny.known"
    if hasattr(timm := sys.modules["timm"], "__version__"):
        safetensors.torch.save_model(timm.create_model(name := "resnet10t.c3_in1k"), model[0] / "model.safetensors")
    monkeypatch.setitem(sys.modules, "huggingface_hub", SimpleNamespace(snapshot_download=lambda *_, **__: model[0]))
    succeeds(*arguments, f"model.vision={name}", "model.vision_steps=1", f"run_dir={tmp_path}/run")
    assert load_policy(tmp_path / "run").agent.options.backbone.architecture == name.partition(".")[0]


def test_a_model_that_cannot_be_had_is_refused_by_its_cause(model, arguments, tmp_path):
    arguments += [f"run_dir={tmp_path}/run"]
    assert "REFORM_PL_OFFLINE forbids" in refusal(*arguments, "model.vision=no_such.model")
    (model[0] / "model.safetensors").rename(model[0] / "pytorch_model.bin")
    message = refusal(*arguments, f"model.vision={model[0]}")
    assert "has no model.safetensors" in message and "model.vision=keypoints" in message
