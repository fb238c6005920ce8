"""What the preprocessor finds in a log: contacts, echoes, and the scale of each action."""

from dataclasses import replace

import numpy as np
import onnxruntime
import pytest
import torch
from support import agent_for, random_transitions

from reform_pl import Policy, UserError, load_transitions
from reform_pl.data.contacts import find_contacts
from reform_pl.data.statistics import echoes
from reform_pl.deploy.exporting import export

NOTHING = {"gaps": [], "turns": []}


def carrying(sides=4, episodes=60, steps=60):
    """A hand, its speed and its angle's cosine and sine; a box and its angle's; and a drawer's base and slide.

    The hand carries the box, 0.3 to its side, in an episode's second third, and pulls the drawer in the last.
    """
    rng, log = np.random.default_rng(0), {"observations": [], "actions": []}
    time = np.arange(steps + 1)
    for _ in range(episodes):
        base, held = rng.uniform(-3, 3), time.clip(steps // 3, 2 * steps // 3)
        hand, angle = rng.normal(0, 0.1, (2, steps + 1)).cumsum(1) + rng.uniform(-3, 3, (2, 1))
        slide = (time - 0.8 * steps).clip(0) * rng.uniform(0.1, 0.3)
        box, turned = hand[held] + 0.3, angle[held] + rng.integers(sides) * 2 * np.pi / sides
        hand = np.where(slide > 0, base - slide, hand)
        speed = 10 * np.diff(hand, prepend=hand[0])
        columns = [
            hand,
            speed,
            np.cos(angle),
            np.sin(angle),
            box,
            np.cos(turned),
            np.sin(turned),
            base + 0 * box,
            slide,
        ]
        log["observations"].append(np.stack(columns, 1))
        log["actions"].append(np.diff([hand, angle]).T)
    arrays = {key: np.array(values) for key, values in log.items()}
    return load_transitions(arrays | {"rewards": arrays["observations"][:, 1:, 4]}, repair_spikes=False)


@pytest.mark.parametrize("sides", [1, 2, 4])
def test_the_gaps_to_a_box_and_a_handle_and_the_boxs_symmetry_are_found(sides):
    found = find_contacts(carrying(sides))
    assert found["turns"] == [[2, 5, sides]]
    in_metres = sorted((np.array(gap) / gap[0] for gap in found["gaps"] if gap[0]), key=lambda gap: gap[4])
    # hand = box - 0.3, and hand = base - slide
    np.testing.assert_allclose(
        in_metres, [[1, 0, 0, 0, -1, 0, 0, 0, 0, 0.3], [1, 0, 0, 0, 0, 0, 0, -1, 1, 0]], atol=0.1
    )


def test_the_gaps_to_a_fixed_button_and_to_a_drawer_in_mirrored_worlds_are_found():
    rng, time, episodes = np.random.default_rng(0), np.arange(61), []
    for side in [1, -1] * 30:
        base, hand = rng.uniform(-3, 3), rng.normal(0, 0.1, 61).cumsum() + rng.uniform(-3, 3)
        pressed, slide = (time - 10).clip(0, 10) / 10, (time - 45).clip(0) * rng.uniform(0.1, 0.3)
        hand = np.select([(time >= 10) & (time <= 20), time >= 45], [2, base + side * slide], hand)
        episodes.append(np.stack([hand, pressed, slide, base + 0 * hand, side + 0 * hand], 1))
    states = np.array(episodes)
    log = {"observations": states, "actions": np.diff(states[..., :1], axis=1), "rewards": states[:, 1:, 2]}
    found = find_contacts(load_transitions(log, repair_spikes=False))["gaps"]
    in_metres = sorted((np.array(gap) / gap[0] for gap in found), key=lambda gap: gap[2])
    expected = [[1, 0, -1, -1, 0, 0], [1, 0, 0, 0, 0, -2], [1, 0, 1, -1, 0, 0]]
    np.testing.assert_allclose(in_metres, expected, atol=0.1)


def test_a_log_in_which_nothing_rests_is_seen_as_it_is():
    data = random_transitions(20, 50)
    assert find_contacts(data) == NOTHING
    assert agent_for("bc", data, "model.contact_features=true").observation_shape == data.observation_shape


def test_a_pendulum_has_neither_contacts_nor_echoes(real_data):
    data = load_transitions(real_data / "public" / "d3rlpy_v1_pendulum.h5")
    assert find_contacts(data) == NOTHING and echoes(data).max() < 0.15


def test_a_speed_echoes_a_rate_but_a_position_does_not_echo_its_target():
    data = carrying()
    assert np.flatnonzero(echoes(data) > 0.9).tolist() == [1]
    assert echoes(replace(data, actions=data.next_observations[:, :1]))[0] < 0.2
    plain, damped = (agent_for("bc", data, f"model.damp_echoes={on}").preprocessor for on in ("false", "true"))
    assert (damped.observation_scale / plain.observation_scale)[:3].tolist() == pytest.approx([1, 4, 1], abs=0.1)
    with pytest.raises(UserError, match="standardize_observations"):
        agent_for("bc", data, "model.damp_echoes=true", "model.standardize_observations=false")


@pytest.mark.parametrize("kind", ["stacked frames", "goals"])
def test_contacts_are_those_of_the_newest_state(kind):
    data = carrying()
    plain = agent_for("bc", data, "model.contact_features=true").preprocessor
    other = replace(data, frame_stack=2) if kind == "stacked frames" else data.for_goals()
    states, width = torch.tensor(data.states[:50]), plain.contacts.width
    both = [states.flip(0), states] if kind == "stacked frames" else [states, states.flip(0)]
    seen = agent_for("bc", other, "model.contact_features=true").preprocessor.encode_observations(torch.cat(both, 1))
    torch.testing.assert_close(seen[:, -width:], plain.encode_observations(states)[:, -width:])


def test_each_action_fills_its_range_and_none_is_lost_or_leaves_the_bounds():
    data, rng = random_transitions(40, 50, action_dim=4), np.random.default_rng(0)
    rare = np.arange(len(data)) == 7
    actions = np.stack([0.01 * rng.normal(size=len(data)), rare, 0 * rare + 0.5, rng.normal(size=len(data))], 1)
    data = replace(data, actions=actions.astype(np.float32))
    preprocessor = agent_for("bc", data, "model.standardize_actions=true").preprocessor
    encoded = preprocessor.encode_actions(logged := torch.tensor(data.actions), None)
    assert encoded.amax(0).tolist() == pytest.approx([1, 1, 0, 1]) and encoded[:, 0].std() > 0.3
    torch.testing.assert_close(preprocessor.decode_actions(encoded, None), logged.clamp(-1, 1), atol=1e-5, rtol=0)
    assert preprocessor.decode_actions(torch.full((1, 4), 5.0), None).max() <= 1


def test_they_all_export():
    options = [f"model.{key}=true" for key in ("standardize_actions", "contact_features", "damp_echoes")]
    agent = agent_for("reform", data := carrying(), *options, "algo.max_shift=0.1", "model.hidden_dims=[8]")
    session = onnxruntime.InferenceSession(export(agent.requires_grad_(False), "onnx", {})[0])
    inputs = {"observation": data.states[:99], "noise": Policy(agent).draw_noise(99, seed=3)}
    np.testing.assert_allclose(
        session.run(None, inputs)[0], Policy(agent).act(data.states[:99], noise=inputs["noise"]), atol=1e-4
    )
