"""A picture of the outcomes that a plan chose through an episode."""

import numpy as np
from torch import Tensor

from reform_pl.agents.plan.world import World
from reform_pl.utils.plotting import COLOURS, house_style, panels, png


def plan_picture(world: World, observations: np.ndarray, part: Tensor, goals: Tensor) -> bytes:
    """A PNG, from observations [steps, n], the chosen `part` [steps, parts] and its `goals` [steps, entries]."""
    with house_style():
        figure, axes = panels(len(world.parts), 1, 8, 3 if len(world.parts) == 1 else 1.5)
        for panel, entries, chosen, aims in zip(
            axes, world.parts, part.T > 0, goals.split(world.sizes, 1), strict=True
        ):
            steps, shown = np.arange(len(observations)), chosen.numpy(force=True)
            panel.fill_between(steps, 0, 1, shown, transform=panel.get_xaxis_transform(), color="0.92", linewidth=0)
            for number, (entry, aim) in enumerate(zip(entries, aims.T.numpy(force=True), strict=True)):
                colour = COLOURS[number % len(COLOURS)]
                panel.plot(observations[:, entry], color=colour, linewidth=1.2, label=f"entry {entry}")
                panel.plot(np.where(shown, aim, np.nan), color=colour, linewidth=1.2, linestyle=":")
            panel.legend(loc="center left", bbox_to_anchor=(1, 0.5))
        axes[0].set_title("Each part's values. While it is the chosen one it is shaded, and its outcome is dotted.")
        axes[-1].set_xlabel("Step")
        return png(figure)
