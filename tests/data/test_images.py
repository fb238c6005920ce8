from dataclasses import replace

import numpy as np
import pytest
import torch
from support import DISTINCT, QUICK, agent_for, inputs_for, result_of, succeeds

from reform_pl import UserError, load_transitions
from reform_pl.data.sampling import Sampler, random_shift
from reform_pl.envs import rendering
from reform_pl.envs.simulator import with_array_observations

CPU = torch.device("cpu")


def numbered_frames():
    """Episodes of frames 0 to 4 and 5 to 8; every pixel of a frame holds its number."""
    frames = np.broadcast_to(np.arange(9, dtype=np.uint8)[:, None, None, None], (9, 8, 8, 3))
    log = {"observations": frames, "actions": np.linspace(-0.9, 0.9, 9), "rewards": np.arange(9)}
    return replace(load_transitions(log | {"terminals": np.zeros(9), "timeouts": np.arange(9) == 4}), frame_stack=3)


def test_stacks_never_cross_episodes():
    data = numbered_frames()
    stacks = [[0, 0, 0], [0, 0, 1], [0, 1, 2], [1, 2, 3], [5, 5, 5], [5, 5, 6], [5, 6, 7]]
    assert data.observations[:, 0, 0, ::3].tolist() == stacks
    assert data.next_observations[:, 0, 0, ::3].tolist() == [[*s[1:], s[-1] + 1] for s in stacks]
    assert (data.states.shape, data.states.dtype, data.observation_shape) == ((9, 8, 8, 3), np.uint8, (8, 8, 9))

    batch = Sampler(data, CPU).sample(64, torch.Generator().manual_seed(0), augment=True)
    rows = np.searchsorted(data.rewards, batch.rewards.numpy())
    np.testing.assert_array_equal(batch.observations, data.observations[rows], strict=True)
    np.testing.assert_array_equal(batch.next_observations, data.next_observations[rows])


def test_half_of_the_batches_are_shifted_and_a_samples_frames_move_together():
    image = torch.arange(100, dtype=torch.uint8).reshape(10, 10)
    padded = np.pad(image, 3, mode="edge")
    crops = {padded[y : y + 10, x : x + 10].tobytes(): (y, x) for y in range(7) for x in range(7)}
    rng, seen = torch.Generator().manual_seed(0), []
    for _ in range(300):
        shifted = random_shift(image[None, None, :, :, None].expand(4, 6, 10, 10, 1), rng)
        assert (shifted == shifted[0]).all()
        seen.append({crops[sample.numpy().tobytes()] for sample in shifted[0]})
    assert np.mean([batch == {(3, 3)} for batch in seen]) == pytest.approx(0.5, abs=0.1)
    assert len(set().union(*seen)) == 49


@pytest.mark.parametrize("algo", DISTINCT)
def test_every_encoder_gets_a_gradient(algo):
    agent = agent_for(algo, data := numbered_frames())
    batch, draws = inputs_for(agent, data, 4)
    agent.objective(batch, draws)[0].backward()
    encoders = {name: p for name, p in agent.named_parameters() if ".encoder." in name and p.requires_grad}
    networks = {name.split(".")[0] for name, p in agent.named_parameters() if p.requires_grad and p.ndim}
    assert {name.split(".")[0] for name in encoders} == networks - {"reference_flow"}  # It sees no observation.
    assert all(p.grad is not None and p.grad.any() for p in encoders.values())
    assert agent(batch.observations, agent.draw_noise(4, torch.Generator())).shape == (4, 1)


def test_a_flow_encodes_once_for_all_its_steps():
    agent, calls = agent_for("bc", numbered_frames()), []
    agent.bc_flow.field.encoder.register_forward_hook(lambda *_: calls.append(1))
    agent(torch.zeros(2, 8, 8, 9), torch.zeros(2, 1))
    assert len(calls) == 1


def test_from_collecting_to_evaluating_in_the_real_renderer(renderer, tmp_path, monkeypatch):
    from reform_pl.envs.ogbench.oracles import Demonstrator
    from reform_pl.utils.seeding import derive_seed

    path, env = tmp_path / "frames.npz", "env=visual-cube-single-noisy"
    succeeds("collect", env, "episodes=1", "rows=4", "workers=1", f"out={path}")
    succeeds("train", *QUICK, env, f"data.path={path}", "eval.episodes=1", "env.horizon=2", f"run_dir={tmp_path}/run")
    assert result_of(tmp_path / "run")["eval"]["returns"] == [-2]

    # Replaying the episode through the wrapper that evaluation uses gives the stacks that training saw.
    data = load_transitions(path)
    assert data.states.std() > 10
    with with_array_observations(Demonstrator("visual-cube-single", "noisy").env, 3) as live:
        seen = [live.reset(seed=derive_seed(0, "train episode", 0))[0], *(live.step(a)[0] for a in data.actions[:2])]
    assert np.abs(np.array(seen, float) - data.observations).mean() < 0.01
    assert np.abs(np.array(seen, float)[0] - data.observations[2]).mean() > 0.5, "the frames do not differ"

    monkeypatch.setattr("reform_pl.utils.memory.available_memory", lambda: 50_000)
    mapped = load_transitions(path)
    assert isinstance(mapped.states, np.memmap)
    assert mapped.checksum() == data.checksum()
    assert Sampler(mapped, CPU).sample(2, torch.Generator()).observations.shape == (2, 64, 64, 9)


def test_without_a_renderer_it_says_what_to_install(monkeypatch):
    monkeypatch.setattr("sys.platform", "linux")
    monkeypatch.setenv("MUJOCO_GL", "disable")
    with pytest.raises(UserError, match="libosmesa6"):
        rendering.ensure_renderer()
