"""Spikes and dropouts: values that leap away, and that the rest of the log contradicts."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from reform_pl.data.formats.fields import VECTORS, Field
from reform_pl.data.logs.evidence import LinearFit, explained, most_that_is_ordinary, ordinary_rows, responds
from reform_pl.data.logs.rotating import without_wraps
from reform_pl.data.logs.steps import LogSource, Steps
from reform_pl.data.statistics import find_targets
from reform_pl.data.suspects import BRIEF, FEWEST_ROWS, TAIL, Runs, find_leaps, is_error_code

Cells = dict[int, np.ndarray]  # For each entry, some rows.
_AGAIN_AND_AGAIN = 3
_CLOSELY = 0.8  # A relation that explains less than this may not hold far from where it was seen.


class Leaps(NamedTuple):
    """Of one field. Those that the rest of the log responds to are real, and are in neither."""

    contradicted: Cells
    unsettled: Cells


def judged_leaps(source: LogSource) -> dict[Field, Leaps]:
    steps, runs = source.steps, dict[Field, dict[int, Runs]]()
    for field in filter(source.has_vectors, VECTORS):
        values, rows, stretch = steps.series(field)
        leaps = {entry: without_wraps(one, values[:, entry], stretch) for entry, one in find_leaps(values, stretch)}
        if found := {entry: one.among(rows) for entry, one in leaps.items() if len(one.first)}:
            runs[field] = found
    if not runs:
        return {}
    events = np.concatenate([one.rows() for found in runs.values() for one in found.values()])
    ordinary = ordinary_rows(steps, np.unique(events))
    return {field: _judged(source, field, found, ordinary) for field, found in runs.items()}


def _judged(source: LogSource, field: Field, runs: dict[int, Runs], ordinary: np.ndarray) -> Leaps:
    steps = source.steps
    in_question = np.zeros(steps[field].shape, bool)  # Entries that fail together do not bear one another out.
    for entry, one in runs.items():
        in_question[one.rows(), entry] = True
    hidden = {field: in_question}
    if field == "next_observations":
        hidden["observations"] = np.roll(in_question, 1, 0) & (steps["observations"] == np.roll(steps[field], 1, 0))
    starts = np.unique(np.concatenate([one.first for one in runs.values()]))
    is_real = responds(source, starts, hidden, ordinary)
    for entry, one in runs.items():
        is_code = np.isin(values := steps[field][one.first, entry], list(filter(is_error_code, np.unique(values))))
        # Something may happen beside a code by chance, but not again and again.
        is_open = ~is_real[np.searchsorted(starts, one.first)] | (is_code & (is_code.sum() < _AGAIN_AND_AGAIN))
        runs[entry] = one.select(is_open)
    runs = {entry: one for entry, one in runs.items() if len(one.first)}

    is_wrong = {entry: np.zeros(len(one.first), bool) for entry, one in runs.items()}
    if runs and source.has_vectors("observations") and len(ordinary) >= FEWEST_ROWS:
        is_wrong = _against_the_dynamics(steps, field, runs, ordinary)
        for action, joint, lead in find_targets(steps["actions"][ordinary], steps["observations"][ordinary]):
            if (entry := int(action if field == "actions" else joint)) in runs:
                is_wrong[entry] |= _apart(steps, field, (int(action), int(joint)), runs[entry], lead)
    return Leaps(
        {entry: one.select(is_wrong[entry]).rows() for entry, one in runs.items()},
        {entry: one.select(~is_wrong[entry]).rows() for entry, one in runs.items()},
    )


def _apart(steps: Steps, field: Field, pair: tuple[int, int], runs: Runs, lead: float) -> np.ndarray:
    """[runs]: whether a command and the entry of the state that follows it stay over their usual `lead` apart."""
    commands, states = steps["actions"][:, pair[0]], steps["observations" if field == "actions" else field][:, pair[1]]
    rows = runs.rows()
    # A run that is too long to be filled in costs its rows, and so must be clearer.
    is_apart = abs(commands[rows] - states[rows]) > lead * np.repeat(1 + (runs.lengths > BRIEF), runs.lengths)
    firsts, acted = np.cumsum(runs.lengths) - runs.lengths, steps["acted"][rows]
    return np.logical_and.reduceat(is_apart | ~acted, firsts) & acted[firsts]


def _against_the_dynamics(steps: Steps, field: Field, runs: dict[int, Runs], ordinary: np.ndarray) -> Cells:
    """For each entry, [runs]: whether the step shows another action, or the actions another step, than is logged."""
    states, actions, entries = steps["observations"], steps["actions"], list(runs)

    def sides(rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """What is in question, the state before it, and what should tell it."""
        later = (rows + 1).clip(max=len(steps) - 1)
        moves = (steps[field][rows] if field == "next_observations" else states[later]) - states[rows]
        if field == "actions":
            return actions[rows][:, entries], states[rows], moves
        return moves[:, entries], states[rows], actions[rows], actions[later]

    logged, *inputs = sides(ordinary)
    levels = steps[field][ordinary + (field == "observations")][:, entries]
    fit, answer = LinearFit(logged, *inputs), LinearFit(levels, inputs[-1])
    limits = most_that_is_ordinary(abs(logged - fit(*inputs)))
    low, high = np.quantile(answer(inputs[-1]), [TAIL, 1 - TAIL], axis=0)
    found = {entry: np.zeros(len(one.first), bool) for entry, one in runs.items()}
    is_told = explained(logged, *inputs) > _CLOSELY
    if not is_told.any():
        return found
    starts = np.unique(np.concatenate([runs[entry].first for entry in compress(entries, is_told)]))
    logged, *inputs = sides(starts - (field == "observations"))
    errors, answers = logged - fit(*inputs), answer(inputs[-1])
    # An actuator or a controller at its limit responds no further, however large its input is.
    is_wrong = (abs(errors) > limits) & np.where(errors > 0, answers < high, answers > low)
    for place in np.flatnonzero(is_told):
        one = runs[entries[place]]
        found[entries[place]] = one.are_inner & is_wrong[np.searchsorted(starts, one.first), place]
    return found
