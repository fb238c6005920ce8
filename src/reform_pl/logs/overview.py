"""What `inspect` shows of a log."""

import textwrap

import numpy as np

from reform_pl.data.automatic import action_correlation
from reform_pl.data.transitions import Transitions
from reform_pl.logs.loading import Reading
from reform_pl.support.plotting import COLOURS, house_style, panels, png

_STEPS_SHOWN = 1000
_COLUMNS_SHOWN = 6


def episode_lengths(data: Transitions) -> np.ndarray:
    return np.diff(np.flatnonzero(data.episode_ends), prepend=-1)


def describe(reading: Reading) -> str:
    data, lengths = reading.transitions, episode_lengths(reading.transitions)
    rows = reading.keys | {"ignored": reading.ignored or ["nothing"]}
    wrap = textwrap.TextWrapper(110, subsequent_indent=" " * 21).fill
    terminal = int((data.masks[data.episode_ends] == 0).sum())
    return "\n".join(
        [
            f"Read as {reading.layout}.",
            *(wrap(f"  {name:<19}{', '.join(keys)}") for name, keys in rows.items()),
            f"{data.describe()}.",
            f"Episodes have {lengths.min():,} to {lengths.max():,} steps (median {np.median(lengths):,.0f}). "
            f"{terminal:,} end in a terminal state, and {data.episodes - terminal:,} are cut short.",
            f"Consecutive actions correlate at {action_correlation(data):.2f}.",
        ]
    )


def picture(data: Transitions) -> bytes:
    """The first steps, with the ends that were found between them, and all episodes' lengths."""
    lengths = episode_lengths(data)
    shown = min(int(lengths[:4].sum()), _STEPS_SHOWN)
    states = data.states[data.state_index[:shown]]
    series = {
        "Observations": states.mean((1, 2)) if states.ndim == 4 else states,
        "Actions": data.actions[:shown],
        **({"Rewards": data.rewards[:shown, None]} if data.has_rewards else {}),
    }
    with house_style():
        figure, (*timelines, histogram) = panels(len(series) + 1, 2, 5, 2.6)
        for panel, (title, values) in zip(timelines, series.items(), strict=True):
            for column, colour in zip(values.T[:_COLUMNS_SHOWN], COLOURS, strict=False):
                panel.plot(column, color=colour, linewidth=0.9)
            for end in np.flatnonzero(data.episode_ends[:shown]):
                panel.axvline(end + 0.5, color="0.4", linewidth=0.8, linestyle="--" if data.masks[end] else "-")
            part = f", the first {_COLUMNS_SHOWN} of {values.shape[1]}" if values.shape[1] > _COLUMNS_SHOWN else ""
            panel.set(title=title + part, xlabel="Step; a solid line is a terminal, and a dashed one another end")
        histogram.hist(lengths, min(30, 1 + int(np.ptp(lengths))), color=COLOURS[0])
        histogram.set(title="Episode lengths", xlabel="Steps", ylabel="Episodes")
        return png(figure)
