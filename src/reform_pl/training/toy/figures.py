"""Actions over the support, and the noise that was steered to reach them."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Polygon, Rectangle

from reform_pl.training.toy import problem
from reform_pl.utils.plotting import COLOURS, panels

_SHOWN = 1500
_EDGE = {"fill": False, "edgecolor": COLOURS[1], "linewidth": 1.2}


def actions_figure(actions: dict[str, np.ndarray]) -> Figure:
    figure, axes = panels(len(actions), 4, 2.6, 3.0)
    grid = np.stack(np.meshgrid(*[np.linspace(-1.08, 1.08, 100)] * 2), axis=-1)
    for panel, (name, points) in zip(axes, actions.items(), strict=True):
        panel.contourf(grid[..., 0], grid[..., 1], problem.reward(grid), levels=12, cmap="Greys", vmax=24)
        panel.add_patch(Polygon(problem.outline(), **_EDGE))  # type: ignore[arg-type]
        panel.scatter(points[:_SHOWN, 0], points[:_SHOWN, 1], s=5, alpha=0.35, color=COLOURS[0], linewidths=0)
        if np.ptp(points, axis=0).max() < 0.1:  # Too tight a cluster to see.
            panel.scatter(points[:, 0].mean(), points[:, 1].mean(), s=120, facecolors="none", edgecolors=COLOURS[0])
        measured = problem.measure(points)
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
