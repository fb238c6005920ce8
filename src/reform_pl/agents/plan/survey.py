"""Whether a log can be planned in, and with which parts. It takes seconds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from reform_pl.agents.plan.context import find_context, sets_the_goal
from reform_pl.agents.plan.noise import steadied
from reform_pl.agents.plan.parts import Grouping, find_events, find_parts, roams
from reform_pl.agents.plan.planner import telling_steps
from reform_pl.agents.plan.settings import RESTING, SURVEY
from reform_pl.data.angles import unwrapped
from reform_pl.data.logs.evidence import unexplained
from reform_pl.data.schema import labels, places
from reform_pl.data.transitions import Transitions
from reform_pl.utils.errors import UserError, abridged, did_you_mean


class Unsuited(UserError):
    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(f"algo=plan does not suit this log: {cause}. Use experiment=cpu{remedy}.")
        self.cause = cause


@dataclass(frozen=True)
class Survey:
    parts: Grouping
    roams: bool
    events: list[int]  # Of each part; none where it roams.
    names: list[str] | None
    context: tuple[int, ...] = ()  # Where it says what the goal is.

    def describe(self) -> str:
        lines = ["The world's parts, by their entries of the observation:"]
        for number, part in enumerate(self.parts):
            events = "never at rest" if self.roams else f"{self.events[number]:,} events"
            lines.append(f"  {self._listed(part)}: {events}")
        if self.context:
            lines.append(
                f"The best reward follows these entries, which are constant in an episode: {self._listed(self.context)}"
            )
        return "\n".join(lines)

    def _listed(self, entries: Sequence[int]) -> str:
        return ", ".join(f"{entry} = {self.names[entry]}" if self.names else str(entry) for entry in entries)

    def as_setting(self) -> str:
        return str(list(map(list, self.parts))).replace(" ", "")


def survey(data: Transitions, given: Sequence[Sequence[int | str]] = ()) -> Survey:
    """With no parts `given`, they are found. Raises `Unsuited`."""
    if data.has_images or data.frame_stack > 1 or data.observation_shape[0] > SURVEY.most_entries:
        raise Unsuited(
            f"it needs one state vector of up to {SURVEY.most_entries} entries, and no images or stacked frames"
        )
    data.require_rewards("algo=plan")
    data = steadied(unwrapped(data))
    parts = _numbered(given, data) if given else find_parts(data)
    if roams(data, parts):
        if len(data) < SURVEY.fewest_roaming_steps:
            raise Unsuited(f"it has too few steps ({len(data):,}, where {SURVEY.fewest_roaming_steps:,} are needed)")
        found = Survey(parts, True, [], _labels(data))
    else:
        found = _with_events(data, parts, bool(given))
    if data.goals:
        return found
    if not np.ptp(data.rewards):
        raise UserError("algo=plan needs a reward that varies, and no step of this log earns more than another.")
    context = find_context(data, found.parts)
    if sets_the_goal(data, found.parts, context):
        return replace(found, context=context)
    if data.tasks:
        raise Unsuited("its episodes do not show where each task puts the parts", ", or keep one with data.task")
    if (
        not _marks_a_place(data, found.parts)
        and (explained := _reward_explained(data, found.parts)) < SURVEY.least_explained
    ):
        cause = f"its parts explain only {max(0, explained):.0%} of the reward, so a plan has little to aim at"
        raise Unsuited(cause, ", or add the entries that the reward depends on to algo.parts")
    return found


def advice(data: Transitions) -> str:
    """Which recipe suits the log, and why."""
    if not data.has_rewards:
        cloning = "experiment=cpu algo=bc, which clones, since there are no rewards. data.reward gives some."
        try:
            parts = survey(data.for_goals()).describe()
        except UserError:
            return f"Recipe: {cloning}"
        return f"{parts}\nRecipe: experiment=plan task=goals, to give the goal at run time. Or {cloning}"
    try:
        found = survey(data)
    except UserError as error:
        return (
            f"Recipe: experiment=cpu. A plan does not suit this log: {getattr(error, 'cause', 'its reward is flat')}."
        )
    if found.roams:
        return f"{found.describe()}\nRecipe: experiment=plan if the task is to get somewhere, and else experiment=cpu."
    each = sum(found.events) / data.episodes
    recipe = "experiment=plan, for long tasks" if each >= SURVEY.long_episode else "experiment=cpu, for short tasks"
    return f"{found.describe()}\nRecipe: {recipe}. An episode has {each:.1f} events on average."


def _with_events(data: Transitions, parts: Grouping, are_given: bool) -> Survey:
    if not parts:
        cause = "no parts were found, that is, no entries that stay where they are put or that say where a body is"
        raise Unsuited(cause, ", or name them in algo.parts")
    found = find_events(data, parts)
    events = np.bincount(found.part, minlength=len(parts))
    if events.sum() < SURVEY.fewest_events:
        cause = (
            f"it has too few events, in which a part goes from rest to rest ({events.sum()} of {SURVEY.fewest_events})"
        )
        raise Unsuited(cause, ", or log more episodes")
    if len(parts) > (most_parts := RESTING.most_worlds.bit_length() - 1):
        raise Unsuited(f"it has {len(parts)} parts, and the most is {most_parts}", ", or name fewer in algo.parts")
    if idle := [part for part, count in zip(parts, events, strict=True) if count < SURVEY.fewest_of_a_part]:
        if are_given:
            raise UserError(f"algo.parts has {list(idle[0])}, which hardly ever comes to rest anew. Leave it out.")
        return _with_events(data, tuple(part for part in parts if part not in idle), False)
    ends = data.states[data.state_index[found.last] + 1] / data.observation_moments()[1].clip(min=1e-30)
    for number, part in enumerate(parts):
        if events[number] >= SURVEY.fewest_events and not _fits_a_table(ends[found.part == number][:, part]):
            raise Unsuited(
                f"the entries {abridged(list(map(str, part)))} change together, as a puzzle's lights do, and rest in "
                "more combinations than a plan can list"
            )
    return Survey(parts, False, events.tolist(), _labels(data))


def _fits_a_table(ends: np.ndarray) -> bool:
    """Whether, of the values [events, entries] that a part's events lead to, most are near one of a table's few."""
    ends = np.random.default_rng(0).permutation(ends)
    listed, others = np.split(ends, [min(max(RESTING.values), len(ends) // 2)])
    return bool(np.median(KDTree(listed).query(others, p=np.inf)[0]) < SURVEY.near)


def _marks_a_place(data: Transitions, parts: Grouping) -> bool:
    """Whether a reward of success alone comes where some part is much the same. It need not come whenever that is."""
    if len(np.unique(data.rewards)) != 2:
        return False
    entries, best = list(sum(parts, ())), data.states[data.state_index[data.rewards == data.rewards.max()]]
    return bool((best[:, entries].std(0) < data.observation_moments()[1][entries] / 2).any())


def _reward_explained(data: Transitions, parts: Grouping) -> float:
    """By the nearest steps' rewards, in the whole world or part by part, among steps as training draws them."""
    rng, odds = np.random.default_rng(0), telling_steps(data.rewards)
    rows = rng.permutation(np.unique(rng.choice(len(data), SURVEY.sampled, p=odds / odds.sum())))
    states = data.states[data.state_index[rows]] / data.observation_moments()[1].clip(min=1e-30)
    rewards, guesses = data.rewards[rows], []
    for entries in {*parts, sum(parts, ())}:
        values = states[:, entries] + rng.normal(0, 1e-6, (len(rows), len(entries)))  # A tree cannot split ties.
        nearest = KDTree(values).query(values, min(SURVEY.neighbours + 1, len(rows)), eps=1)[1]
        guesses.append(rewards[nearest[:, 1:]].mean(1))
    return float(1 - unexplained(rewards[:, None], np.column_stack(guesses))[0])


def _labels(data: Transitions) -> list[str] | None:
    return labels(data.schema.observations) if data.schema else None


def _numbered(given: Sequence[Sequence[int | str]], data: Transitions) -> Grouping:
    parts = tuple(tuple(number for entry in part for number in _entries(entry, data)) for part in given)
    entries = [entry for part in parts for entry in part]
    if twice := [entry for entry in entries if entries.count(entry) > 1]:
        raise UserError(f"algo.parts has entry {twice[0]} twice. An entry belongs to one part.")
    return parts


def _entries(entry: int | str, data: Transitions) -> list[int]:
    """A column's name stands for all of its entries."""
    size, names = data.observation_shape[0], places(data.schema.observations) if data.schema else {}
    if isinstance(entry, int):
        if entry >= size:
            raise UserError(f"algo.parts has entry {entry}, but an observation's are numbered from 0 to {size - 1}.")
        return [entry]
    if entry in names:
        return names[entry]
    hint = did_you_mean(entry, names) if names else " This data's entries have no names, so give their numbers."
    raise UserError(f"algo.parts has {entry!r}, which is no part of the observation.{hint}")
