"""The export for LeRobot, and its plugin. Most of that needs LeRobot, which has an environment of its own."""

import json
import runpy
from dataclasses import replace

import numpy as np
import pytest
import torch
from recordings import JOINTS, TOP, WRIST, steering_example, write_arm, write_recording
from safetensors.numpy import load_file
from support import ROOT, blocks, random_transitions

from reform_pl import Policy, UserError, load_policy, load_transitions
from reform_pl.agents import BC, IFQL
from reform_pl.deploy.lerobot_folder import export_for_lerobot

Graph = runpy.run_path(ROOT / "plugins/lerobot_policy_reform/lerobot_policy_reform/graph.py")["Graph"]
TINY = {"hidden_dims": (8,), "flow_steps": 2}
RNG = np.random.default_rng(0)
SEEN = {
    "observation.state": RNG.uniform(0, 5, (3, 2)).astype(np.float32),
    TOP: RNG.integers(0, 256, (3, 24, 32, 3), np.uint8),
    WRIST: RNG.integers(0, 256, (3, 48, 40, 3), np.uint8),
}
BATCH = {key: torch.tensor(one.transpose(0, 3, 1, 2) / 255 if one.ndim == 4 else one) for key, one in SEEN.items()}


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lerobot")
    write_recording(folder / "recording", "v3.0")
    data = load_transitions(folder / "recording", reward="end", image_size=16)
    agent = IFQL.from_data(data, chunk=2, source="ball", candidates=2, **TINY).requires_grad_(False)
    export_for_lerobot(agent, {}, folder / "out")
    return Policy(agent), folder / "out"


def graph_in(folder):
    features = json.loads((folder / "config.json").read_text())["input_features"]
    content = load_file(folder / "model.safetensors")["graph"].tobytes()
    return Graph(content, {key: feature["shape"] for key, feature in features.items()})


def test_the_plugins_graph_gives_our_actions_for_the_same_noise(exported):
    policy, graph = exported[0], graph_in(exported[1])
    noise = graph.draw_noise(3)
    assert noise.shape == (3, 2, 4) and noise.norm(dim=-1).max() <= policy.agent.noise_source.radius
    np.testing.assert_allclose(graph(BATCH, noise), policy.act(SEEN, noise=noise), atol=1e-3)
    with pytest.raises(KeyError, match=f"needs {TOP}"):
        graph({key: one for key, one in BATCH.items() if key != TOP})
    with pytest.raises(ValueError, match="from 0 to 1"):
        graph(BATCH | {TOP: 255 * BATCH[TOP]})


def test_the_state_is_taken_in_the_order_of_the_actions_names_as_lerobot_gives_it(tmp_path):
    data = load_transitions(write_arm(tmp_path / "log"))
    order = [1, 2, 0]
    schema = replace(data.schema, observations={"observation.state": [JOINTS[entry] for entry in order]})
    agent = BC.from_data(replace(data, states=data.states[:, order], schema=schema), **TINY).requires_grad_(False)
    export_for_lerobot(agent, {}, tmp_path / "out")
    assert json.loads((tmp_path / "out" / "config.json").read_text())["action_feature_names"] == JOINTS
    state, noise = data.observations[:5], Policy(agent).draw_noise(5, seed=0)
    actions = graph_in(tmp_path / "out")({"observation.state": torch.tensor(state)}, torch.tensor(noise))
    np.testing.assert_allclose(
        actions[:, 0], Policy(agent).act(dict(zip(JOINTS, state.T, strict=True)), noise=noise), atol=1e-3
    )


def test_a_stored_export_acts_as_it_did():
    folder = ROOT / "tests" / "stored" / "v1-serving"
    case = json.loads((folder / "expected.json").read_text())["actions"]["arm"]
    batch = {"observation.state": torch.tensor([case["observation"]])}
    actions = graph_in(folder / "lerobot")(batch, torch.tensor(case["noise"]))
    np.testing.assert_allclose(actions[0], case["action"], atol=1e-5)


def test_a_plain_vector_becomes_the_state_and_nothing_else_is_overwritten(tmp_path):
    agent = BC.from_data(data := random_transitions(), **TINY).requires_grad_(False)
    (tmp_path / "config.json").write_text('{"type": "diffusion"}')
    with pytest.raises(UserError, match="something other than an earlier export"):
        export_for_lerobot(agent, {}, tmp_path)
    export_for_lerobot(agent, {}, tmp_path / "out")
    assert graph_in(tmp_path / "out")({"observation.state": torch.zeros(4, 3)}).shape == (4, 1, 2)
    with pytest.raises(UserError, match="stacked frames"):
        export_for_lerobot(BC.from_data(replace(data, frame_stack=2), **TINY), {}, tmp_path / "out")


def test_lerobot_loads_it_saves_it_and_plays_its_chunks(exported, tmp_path):
    pytest.importorskip("lerobot_policy_reform", reason="LeRobot and the plugin are not installed")
    from lerobot.policies import get_policy_class, make_pre_post_processors
    from lerobot.utils.feature_spec import FeatureSpec

    ours, folder = exported
    get_policy_class("reform").from_pretrained(folder).save_pretrained(tmp_path)
    policy = get_policy_class("reform").from_pretrained(tmp_path)
    raw = [
        FeatureSpec(key, one.shape[1:], one.dtype.name, "rgb" if one.ndim == 4 else "tensor", semantics="as logged")
        for key, one in SEEN.items()
    ]
    policy.validate_chunk_input_features(tuple(raw))
    noise = ours.draw_noise(3, seed=0)
    for before, after in (make_pre_post_processors(policy.config, folder), make_pre_post_processors(policy.config)):
        played = [after(policy.select_action(before(BATCH), noise=torch.tensor(noise))) for _ in range(2)]
        np.testing.assert_allclose(torch.stack(played, 1), ours.act(SEEN, noise=noise), atol=1e-3)


def test_steering_lerobots_diffusion_policy(tmp_path, monkeypatch):
    pytest.importorskip("lerobot", reason="LeRobot is not installed")
    from lerobot.configs import FeatureType, PolicyFeature
    from lerobot.policies import make_pre_post_processors
    from lerobot.policies.diffusion.configuration_diffusion import DiffusionConfig
    from lerobot.policies.diffusion.modeling_diffusion import DiffusionPolicy

    monkeypatch.chdir(tmp_path)
    write_recording(tmp_path / "recording", "v3.0")
    inputs = {key: PolicyFeature(FeatureType.VISUAL, (3, 40, 40)) for key in (TOP, WRIST)}
    config = DiffusionConfig(
        input_features=inputs | {"observation.state": PolicyFeature(FeatureType.STATE, (2,))},
        output_features={"action": PolicyFeature(FeatureType.ACTION, (2,))},
        **{"down_dims": (16, 32), "num_inference_steps": 2, "pretrained_backbone_weights": None, "device": "cpu"},
    )
    stats = {key: {"mean": torch.zeros(3, 1, 1), "std": torch.ones(3, 1, 1)} for key in inputs}
    stats |= {key: {"min": torch.tensor([5.0, -20]), "max": torch.tensor([9.0, -9])} for key in ("action", *SEEN)[:2]}
    for part in (DiffusionPolicy(config), *make_pre_post_processors(config, dataset_stats=stats)):
        part.save_pretrained("diffusion")

    exec(blocks("improving.md", "python")[0] + steering_example(), scope := {})
    actions = load_policy("steered.ckpt", base=scope["base"]).act({key: one[0] for key, one in SEEN.items()})
    assert actions.shape == (5, 2) and (actions >= [4.99, -20.01]).all() and (actions <= [9.01, -8.99]).all()
