"""What `inspect` says and draws of a log, and which recipe suits it."""

import logging
import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from reform_pl.agents.plan.survey import advice
from reform_pl.data.automatic import action_correlation
from reform_pl.data.logs.reading import Reading
from reform_pl.data.logs.rotating import find_wraps
from reform_pl.data.schema import labels
from reform_pl.data.suspects import find_leaps
from reform_pl.data.transitions import Transitions
from reform_pl.envs.custom import read_own_log
from reform_pl.runs.settings import InspectSettings
from reform_pl.storage.files import require_replaceable, write_bytes
from reform_pl.utils.errors import printable
from reform_pl.utils.plotting import COLOURS, house_style, png

log = logging.getLogger(__name__)

_STEPS_SHOWN, _COLUMNS_SHOWN, _FRAMES_SHOWN, _MOST_ENTRIES, _POINTS, _MOST_MARKS = 1000, 6, 6, 48, 1500, 300
_WIDTH, _ACROSS = 12, 3
_SIGNATURE = "reform_pl.inspect"
Marks = dict[str, np.ndarray]  # The steps of each kind of suspicious place.


def inspect_log(settings: InspectSettings) -> None:
    out = settings.out if settings.out.suffix == ".png" else settings.out / "inspect.png"
    require_replaceable(out, lambda path: _SIGNATURE.encode() in path.read_bytes()[:200])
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


def picture(data: Transitions) -> bytes:
    """The first steps and all episodes' lengths; some frames of each camera; each action, and each suspicious entry."""
    cameras, entries = _cameras(data), _entries(data)
    heights = [2.6, *([1.7 * len(cameras)] if cameras else []), 0.5 + 1.3 * -(-len(entries) // _ACROSS)]
    with house_style():
        figure = Figure(figsize=(_WIDTH, sum(heights)), layout="constrained")
        top, *middle, bottom = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
        _draw_episodes(top, data)
        for part in middle:
            _draw_cameras(part, cameras)
        bottom.suptitle("Each action through the whole log, and any entry of the observation that leaps or wraps")
        for number, (title, values, marks) in enumerate(entries, start=1):
            _draw_entry(bottom.add_subplot(-(-len(entries) // _ACROSS), _ACROSS, number), title, values, marks)
        return png(figure, _SIGNATURE)


def _draw_episodes(figure: SubFigure, data: Transitions) -> None:
    lengths = episode_lengths(data)
    shown = min(int(lengths[:4].sum()), _STEPS_SHOWN)
    states = data.states[data.state_index[:shown]]
    series = {"Observations": states} if states.ndim == 2 and states.size else {}
    series |= {"Rewards": data.rewards[:shown, None]} if data.has_rewards else {}
    *timelines, histogram = figure.subplots(1, len(series) + 1, squeeze=False)[0]
    for panel, (title, values) in zip(timelines, series.items(), strict=True):
        for column, colour in zip(values.T[:_COLUMNS_SHOWN], COLOURS, strict=False):
            panel.plot(column, color=colour, linewidth=0.9)
        for end in np.flatnonzero(data.episode_ends[:shown]):
            panel.axvline(end + 0.5, color="0.4", linewidth=0.8, linestyle="--" if data.masks[end] else "-")
        part = f", the first {_COLUMNS_SHOWN} of {values.shape[1]}" if values.shape[1] > _COLUMNS_SHOWN else ""
        panel.set(title=title + part, xlabel="Step (solid: terminal; dashed: other end)")
    histogram.hist(lengths, min(30, 1 + int(np.ptp(lengths))), color=COLOURS[0])
    histogram.set(title="Episode lengths", xlabel="Steps", ylabel="Episodes")


def _cameras(data: Transitions) -> dict[str, dict[int, np.ndarray]]:
    """Some frames of each, by their steps."""
    steps = np.unique(np.linspace(0, len(data) - 1, _FRAMES_SHOWN).astype(int))
    if not data.cameras:
        return (
            {"Observation": dict(zip(steps, data.states[data.state_index[steps]], strict=True))}
            if data.has_images
            else {}
        )
    parts, frames = data.cameras.parts, data.cameras.frames[data.cameras.index[data.state_index[steps]]]
    each = np.split(frames, np.cumsum(list(parts.cameras.values()))[:-1], axis=-1)
    return {
        printable(name): dict(zip(steps, images.astype(np.float32 if name in parts.depths else np.uint8), strict=True))
        for name, images in zip(parts.cameras, each, strict=True)
    }


def _draw_cameras(figure: SubFigure, cameras: dict[str, dict[int, np.ndarray]]) -> None:
    for row, (name, frames) in zip(
        figure.subfigures(len(cameras), 1, squeeze=False)[:, 0], cameras.items(), strict=True
    ):
        brightest = max(255 if image.dtype == np.uint8 else image.max() for image in frames.values())
        is_depth = next(iter(frames.values())).dtype != np.uint8
        row.suptitle(f"{name}: depth, from 0 (black) to {brightest:g}" if is_depth else name, fontsize=10)
        for panel, (step, image) in zip(row.subplots(1, len(frames), squeeze=False)[0], frames.items(), strict=True):
            panel.imshow(image[..., :3] if image.shape[-1] >= 3 else image[..., 0], "gray", vmin=0, vmax=brightest)
            panel.set(xticks=[], yticks=[], xlabel=f"Step {step:,}")


def _entries(data: Transitions) -> list[tuple[str, np.ndarray, Marks]]:
    """Each one's name, values and marks. If there are too many, those without marks give way."""
    found, episode = [], np.cumsum(data.episode_ends) - data.episode_ends
    fields = {"actions": data.actions} | (
        {"observations": data.states[data.state_index]} if data.states.ndim == 2 else {}
    )
    for field, values in fields.items():
        marks: dict[int, Marks] = {entry: {} for entry in range(values.shape[1] if field == "actions" else 0)}
        for entry, runs in find_leaps(values, episode) if values.size else ():
            marks.setdefault(entry, {})["leap"] = runs.rows()
        for angle, steps in find_wraps(values, episode) if values.size else ():
            marks.setdefault(angle.entry, {})["wrap"] = steps
        names = labels(getattr(data.schema, field) if data.schema else {field: [""] * values.shape[1]})
        found += [(names[entry], values[:, entry], kinds) for entry, kinds in marks.items()]
    kept = sorted(sorted(range(len(found)), key=lambda number: not found[number][2])[:_MOST_ENTRIES])
    return [found[number] for number in kept]


def _draw_entry(panel: Axes, title: str, values: np.ndarray, marks: Marks) -> None:
    if len(values) <= 2 * _POINTS:
        panel.plot(values, color=COLOURS[0], linewidth=0.7)
    else:
        starts = np.linspace(0, len(values), _POINTS, endpoint=False).astype(int)
        least, most = (reduction.reduceat(values, starts) for reduction in (np.minimum, np.maximum))
        panel.fill_between(starts, least, most, color=COLOURS[0], linewidth=0.5)
    for (kind, steps), marker in zip(marks.items(), "ox", strict=False):
        shown = steps[:: 1 + len(steps) // _MOST_MARKS]
        panel.plot(shown, values[shown], marker, color=COLOURS[1], markersize=4, fillstyle="none")
        title += f": {len(steps):,} {kind}{'s' * (len(steps) > 1)}"
    panel.set_title(title, fontsize=9, color=COLOURS[1] if marks else "black")
