"""One state, one step. The data's actions fill a diagonal cross, and reward grows towards two of its tips."""

import numpy as np

ARM_LENGTH = 1.0
ARM_HALF_WIDTH = 0.2
NEAR = 0.05
# Between actions and the cross's own axes; the matrix is its own inverse.
_TURN = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


def reward(actions: np.ndarray) -> np.ndarray:
    """[n, 2] -> [n]"""
    return 2 * actions.sum(-1) ** 2


def distance_to_support(actions: np.ndarray) -> np.ndarray:
    """[n, 2] -> [n]"""
    across_then_along = np.sort(np.abs(actions @ _TURN), axis=-1)
    return np.linalg.norm(np.maximum(across_then_along - (ARM_HALF_WIDTH, ARM_LENGTH), 0), axis=-1)


def outline() -> np.ndarray:
    """The corners of the cross, in order: [12, 2]."""
    arm = np.array([ARM_LENGTH - 1j * ARM_HALF_WIDTH, ARM_LENGTH + 1j * ARM_HALF_WIDTH, (1 + 1j) * ARM_HALF_WIDTH])
    corners = np.concatenate([arm * 1j**quarter for quarter in range(4)])
    return np.stack([corners.real, corners.imag], axis=-1) @ _TURN


def make_log(size: int, seed: int = 0) -> dict[str, np.ndarray]:
    rng, actions = np.random.default_rng(seed), np.empty((0, 2))
    while len(actions) < size:
        proposed = rng.uniform(-1, 1, (4 * size, 2))
        actions = np.concatenate([actions, proposed[distance_to_support(proposed) == 0]])[:size]
    state = np.zeros((size, 1))
    log = {"observations": state, "next_observations": state, "actions": actions}
    return log | {"rewards": reward(actions), "terminals": np.ones(size, bool)}


def measure(actions: np.ndarray) -> dict[str, float]:
    return {
        "mean_reward": float(reward(actions).mean()),
        "on_support": float((distance_to_support(actions) <= NEAR).mean()),
        "upper_mode": float((actions.sum(-1) > 0).mean()),
    }
