"""What `inspect` says of a log, and which recipe suits it."""

import logging
import textwrap

import numpy as np

from reform_pl.agents.plan.survey import advice
from reform_pl.data.automatic import action_correlation
from reform_pl.data.logs.overview_figure import picture
from reform_pl.data.logs.reading import Reading
from reform_pl.data.transitions import Transitions
from reform_pl.envs.custom import read_own_log
from reform_pl.runs.settings import InspectSettings
from reform_pl.storage.files import require_replaceable, write_bytes
from reform_pl.utils.errors import printable

log = logging.getLogger(__name__)


def inspect_log(settings: InspectSettings) -> None:
    out = settings.out if settings.out.suffix == ".png" else settings.out / "inspect.png"
    require_replaceable(out, lambda path: b"Matplotlib" in path.read_bytes()[:200])
    reading = read_own_log(settings.data)
    write_bytes(out, picture(reading.transitions))
    log.info("%s\n%s\nPlot: %s", describe(reading), advice(reading.transitions), out)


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
            + (f" Steps come at {data.schema.rate:g} Hz." if data.schema and data.schema.rate else ""),
        ]
    )
