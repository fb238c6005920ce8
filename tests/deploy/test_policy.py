import numpy as np
import pytest
import torch
from support import plain_trainer, random_transitions

from reform_pl import Policy, TransitionsDataModule, UserError, load_policy
from reform_pl.agents import ReFORM


@pytest.fixture
def policy():
    return Policy(ReFORM((3,), 2, hidden_dims=(8,)))


@pytest.fixture
def checkpoint(tmp_path):
    data, trainer = random_transitions(), plain_trainer(1)
    trainer.fit(ReFORM.from_data(data, hidden_dims=(64, 64), compile=False), TransitionsDataModule(data))
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    return tmp_path / "last.ckpt"


def test_a_seed_or_the_noise_makes_an_action_repeatable(policy):
    observation = [0.1, 0.2, 0.3]
    action = policy.act(observation, seed=0)
    assert action.shape == (2,)
    np.testing.assert_array_equal(policy.act(torch.tensor(observation), seed=0), action)
    np.testing.assert_array_equal(policy.act(observation, noise=policy.draw_noise(1, seed=0)[0]), action)
    assert not np.array_equal(policy.act(observation, seed=1), action)
    assert not np.array_equal(policy.act(np.zeros((9, 3))), policy.act(np.zeros((9, 3))))


@pytest.mark.parametrize(
    ("observation", "options", "cause"),
    [
        (np.zeros(4), {}, r"shape \(4,\), but the policy takes \(3,\)"),
        (np.zeros((2, 2, 3)), {}, "shape"),
        (1.0, {}, "shape"),
        ([[0, 0, 0], [0, np.nan, 0]], {}, r"NaN or infinity at index \[1, 1\]"),
        ("left", {}, "array of numbers"),
        (np.zeros((4, 3)), {"noise": np.zeros((3, 2))}, r"needs \(4, 2\)"),
        (np.zeros(3), {"noise": np.zeros(2), "seed": 1}, "not both"),
    ],
)
def test_bad_input_is_refused(policy, observation, options, cause):
    with pytest.raises(UserError, match=cause):
        policy.act(observation, **options)


def test_a_missing_checkpoint(tmp_path):
    with pytest.raises(UserError, match="no checkpoint"):
        load_policy(tmp_path)


@pytest.mark.parametrize("damage", ["empty", "truncated", "flipped"])
def test_a_damaged_checkpoint(checkpoint, damage):
    content = bytearray(checkpoint.read_bytes())
    weights = torch.load(checkpoint, weights_only=True)["state_dict"]["one_step.layers.1.weight"].numpy().tobytes()
    content[content.index(weights) + 5] ^= 1
    checkpoint.write_bytes({"empty": b"", "truncated": content[:1000], "flipped": content}[damage])
    with pytest.raises(UserError, match="damaged"):
        load_policy(checkpoint)


def test_a_checkpoint_from_a_newer_release(checkpoint):
    torch.save(torch.load(checkpoint, weights_only=True) | {"format_version": 99}, checkpoint)
    with pytest.raises(UserError, match=r"format version 99.*Upgrade"):
        load_policy(checkpoint)


def test_pickled_code_is_not_run(tmp_path):
    class Payload:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    torch.save({"format_version": 1, "state_dict": Payload()}, tmp_path / "other.ckpt")
    with pytest.raises(UserError, match="not a reform_pl checkpoint"):
        load_policy(tmp_path / "other.ckpt")
    assert not (tmp_path / "ran").exists()
