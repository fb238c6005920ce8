"""What `inspect` says of a log."""

import textwrap

import numpy as np

from reform_pl.data.automatic import action_correlation
from reform_pl.data.transitions import Transitions
from reform_pl.errors import printable
from reform_pl.logs.reading import Reading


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
            *(wrap(f"  {name:<19}{printable(', '.join(keys))}") for name, keys in rows.items()),
            f"{data.describe()}.",
            f"Episodes have {lengths.min():,} to {lengths.max():,} steps (median {np.median(lengths):,.0f}). "
            f"{terminal:,} end in a terminal state, and {data.episodes - terminal:,} are cut short.",
            f"Consecutive actions correlate at {action_correlation(data):.2f}."
            + (f" Steps come at {data.legend.rate:g} Hz." if data.legend and data.legend.rate else ""),
        ]
    )
