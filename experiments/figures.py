"""Draws the manual's own figures: python experiments/figures.py RUN_FOLDER

RUN_FOLDER is the run of the tutorial for researchers, whose curves are drawn.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Ellipse
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from reform_pl.models import Ball
from reform_pl.models.flows.boundaries import Reflect
from reform_pl.utils.plotting import COLOURS, house_style, panels, png

IMAGES = Path(__file__).parents[1] / "docs" / "images"
BLUE, RED = COLOURS[:2]


def arrow(panel, start, end, colour="0.2", style="-"):
    panel.annotate(
        "", end, start, arrowprops={"arrowstyle": "-|>", "color": colour, "ls": style, "shrinkA": 0, "shrinkB": 0}
    )


def method() -> Figure:
    """A sketch, in which a fixed field stands in for the generator and a fixed map for the BC flow."""
    figure = Figure(figsize=(11, 2.9), layout="constrained")
    flow, step = figure.subplots(1, 2, width_ratios=(3.5, 1))
    steered = start = Ball(1).sample((150, 2), torch.Generator().manual_seed(0))
    for _ in range(10):
        best = torch.where(steered[:, :1] > 0, torch.tensor([0.8, 0.5]), torch.tensor([-0.55, -0.75]))
        steered, _ = Reflect(1).step(steered, 0.13 * (best - steered))
    titles = ("w, uniform in the ball", "z, still in the ball", "actions, on the data's support")
    for place, points, title in zip(
        (0, 4.4, 8.8), (start, steered, steered * torch.tensor([1.3, 0.7])), titles, strict=True
    ):
        flow.add_patch(Ellipse((place, 0), *((2.6, 1.4) if place > 8 else (2, 2)), fc="0.93", ec="0.5"))
        flow.scatter(points[:, 0] + place, points[:, 1], s=5, color=BLUE)
        flow.text(place, -1.35, title, ha="center")
    for left, name, aim in (
        (1.2, "noise_generator", "maximises Q\n(equation 10)"),
        (5.5, "bc_flow, or one_step", "imitates the data\n(equations 8 and 13)"),
    ):
        arrow(flow, (left, 0), (left + 1.9, 0))
        flow.text(left + 0.95, 0.15, name, ha="center", weight="bold", size=8)
        flow.text(left + 0.95, -0.15, aim, ha="center", va="top", size=8)
    flow.set(xlim=(-1.1, 10.2), ylim=(-1.5, 1.2), title="The policy")

    point, move = torch.tensor([[0.8, 0.1]]), torch.tensor([[0.2, 0.65]])
    now, proposed, reflected = (one[0].numpy() for one in (point, point + move, Reflect(1).step(point, move)[0]))
    step.add_patch(Circle((0, 0), 1, fc="0.93", ec="0.5"))
    step.plot(*np.transpose([(0, 0), proposed]), ":", color="0.6")
    arrow(step, now, proposed, RED, "--")
    arrow(step, now, reflected, BLUE)
    step.text(*now + np.array([0, -0.04]), "z", ha="center", va="top")
    step.text(*proposed + np.array([0, 0.03]), "proposed", ha="center", color=RED)
    step.text(*reflected + np.array([-0.04, 0.03]), "next z", ha="right", color=BLUE)
    step.set(xlim=(0, 1.25), ylim=(-0.15, 1.05), title="A reflected step (equation 12)")
    for panel in (flow, step):
        panel.set_aspect("equal")
        panel.axis("off")
    return figure


def curves(run: str) -> Figure:
    events, (figure, axes) = EventAccumulator(run).Reload(), panels(3, 3, 3.2, 2.4)
    for panel, tag in zip(axes, ("q/mean", "noise/reflected_share", "eval/success"), strict=True):
        panel.plot(*zip(*((event.step, event.value) for event in events.Scalars(tag)), strict=True), color=BLUE)
        panel.set(title=tag, xlabel="Updates")
    return figure


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with house_style():
        (IMAGES / "method.png").write_bytes(png(method()))
        (IMAGES / "tutorial-curves.png").write_bytes(png(curves(sys.argv[1])))
