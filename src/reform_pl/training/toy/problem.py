"""One state, one step. The data's actions fill a diagonal cross, and reward grows towards two of its tips."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Polygon, Rectangle

from reform_pl.utils.plotting import COLOURS, panels

ARM_LENGTH = 1.0
ARM_HALF_WIDTH = 0.2
NEAR = 0.05
# Between actions and the cross's own axes; the matrix is its own inverse.
_TURN = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
_SHOWN = 1500
_EDGE = {"fill": False, "edgecolor": COLOURS[1], "linewidth": 1.2}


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


def actions_figure(actions: dict[str, np.ndarray]) -> Figure:
    figure, axes = panels(len(actions), 4, 2.6, 3.0)
    grid = np.stack(np.meshgrid(*[np.linspace(-1.08, 1.08, 100)] * 2), axis=-1)
    for panel, (name, points) in zip(axes, actions.items(), strict=True):
        panel.contourf(grid[..., 0], grid[..., 1], reward(grid), levels=12, cmap="Greys", vmax=24)
        panel.add_patch(Polygon(outline(), **_EDGE))  # type: ignore[arg-type]
        panel.scatter(points[:_SHOWN, 0], points[:_SHOWN, 1], s=5, alpha=0.35, color=COLOURS[0], linewidths=0)
        if np.ptp(points, axis=0).max() < 0.1:  # Too tight a cluster to see.
            panel.scatter(points[:, 0].mean(), points[:, 1].mean(), s=120, facecolors="none", edgecolors=COLOURS[0])
        measured = measure(points)
        title = f"{name}\nreward {measured['mean_reward']:.2f}, {measured['on_support']:.0%} on support"
        panel.set(title=title, aspect="equal", xticks=[-1, 0, 1], yticks=[-1, 0, 1])
    return figure


def noise_figure(reform: np.ndarray, radius: float, dsrl: np.ndarray, bound: float) -> Figure:
    figure, axes = panels(2, 2, 3, 3.1)
    domains = (Circle((0, 0), radius, **_EDGE), Rectangle((-bound, -bound), 2 * bound, 2 * bound, **_EDGE))  # type: ignore[arg-type]
    reach = 1.08 * max(radius, bound)
    for panel, name, points, domain in zip(axes, ("ReFORM", "DSRL"), (reform, dsrl), domains, strict=True):
        panel.add_patch(domain)
        panel.scatter(points[:_SHOWN, 0], points[:_SHOWN, 1], s=5, alpha=0.35, color=COLOURS[0], linewidths=0)
        panel.set(title=f"{name}'s noise", aspect="equal", xlim=(-reach, reach), ylim=(-reach, reach))
    return figure
