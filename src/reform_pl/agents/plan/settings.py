"""The plan's constants. Unless a comment says otherwise, lengths are in an entry's deviations, and times in steps."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SurveySettings:
    """How a log is read: its noise, its parts, their events, and whether it suits a plan."""

    most_rows: int = 100_000  # Of a log that a statistic of single entries reads,
    most_values: int = 5_000_000  # and of their numbers.
    sampled: int = 20_000  # Steps that a regression or a search for neighbours reads.
    ridge: float = 0.01  # Of those regressions, for each step.

    span: int = 4  # A part moves while an entry changes in this many steps
    moving: float = 0.03  # by more than this.
    change: float = 0.3  # The least net change of an event. Values that lie closer count as one.
    longest_pause: int = 10  # Within an event.
    large: float = 1.5  # Among overlapping changes beyond this, the briefer event goes first.

    rest_steps: int = 12  # An entry rests if, among its spans of this length,
    quiet: float = 0.2  # this quietest fraction
    rest: float = 0.03  # moves by under this fraction of the mean.
    spread: float = 0.5  # How far apart an object's resting values must lie. A sprung button has only one.
    lag: int = 25  # A gripper rests too, but after this many steps
    lasts: float = 0.5  # it correlates with itself by under this,
    ago: tuple[int, ...] = (1, 2, 4, 7, 11)  # and the actions of these many steps ago
    commanded: float = 0.15  # explain more than this of it. An object may do one or the other.
    short: int = 400  # In shorter episodes nothing lasts, so an object is known
    seldom: int = 3  # by having at most this many events in one,
    commanded_if_seldom: float = 0.7  # and by being explained less than this.
    together: float = 0.4  # Entries whose times of moving correlate by more are one part.
    only_with: float = 0.9  # The fraction of its movement that a companion, such as a height, makes with its part,
    elsewhere: float = 0.01  # and of its rest that it spends away from its usual value.
    accidental: float = 0.3  # A part's entry is not steered if the other entries explain under this of it,
    steered: float = 0.9  # though they explain this of another.
    drifts: float = 2.0  # A place gets this much further in `lag` steps than in `span`, where a height only trembles,
    place_lasts: float = 0.8  # and it still correlates with itself by this.
    place_entries: int = 3  # The most that a place has.

    about: float = 2.5  # A noisy entry at rest moves under this many times as far in `rest_steps` as in one.
    noise_levels: tuple[float, float] = (0.003, 0.1)  # Less hides nothing, and more is no sensor's.
    beyond_noise: float = 6.0  # In levels of noise: what counts as movement.
    smooth: float = 0.2  # The most that a position changes in a step, as a root mean square.
    waiting: float = 0.15  # Of the positions' usual speed.
    follows: float = 0.5  # An action is an increment if some entry's change correlates with it by this,
    centred: float = 0.25  # and that entry stands still this near to an action of 0.

    constant: float = 0.1  # The most that context changes within an episode.
    nearly_best: float = 0.05  # Of the rewards' range.
    episodes_for_each_entry: int = 4  # Of context, that must come to the best reward.
    refits: int = 10  # Of the regression on the context, toward the least absolute errors.
    often: float = 0.8  # The quantile of its errors that is judged. The median is 0 for a switch that earns nothing.
    unexplained: float = 0.5  # The most that context may leave of an entry's deviation among the best worlds.

    most_entries: int = 512  # Of an observation.
    fewest_events: int = 30  # Of a log,
    fewest_of_a_part: int = 3  # and of each of its parts.
    fewest_roaming_steps: int = 2000
    long_episode: int = 3  # With fewer events in an episode, a critic has no long way to carry a reward back.
    near: float = 1.5  # How near to a table's value an event must end. A switch moves by two or more.
    least_explained: float = 1 / 3  # Of the reward, by the parts,
    neighbours: int = 10  # through the mean of this many nearest steps.
    same_units: float = 0.4  # How far two parts' means and deviations may differ, to be given one scale.


@dataclass(frozen=True)
class PlanSettings:
    """How a plan learns and chooses. The defaults are for parts that rest between events."""

    batch: int = 256  # Of the stages,
    held_out: int = 4096  # and of their logged errors.
    noise: float = 0.03  # On the worlds and goals that each network learns from.
    ahead: int = 20  # A part that roams has no events. Its outcome is where it is up to this many steps later.
    usual: float = 0.55  # The quantile of a part's events whose length counts as usual.
    accidents: float = 0.05  # The fraction of a part's events that may knock another without carrying it.

    model_widths: tuple[int, ...] = (96, 96)
    model_lr: float = 5e-3
    logged: int = 4096  # Events that the model keeps, as the candidates' source.
    landings: tuple[float, ...] = (0.2, 0.5)  # The widths at which it sees that a part lands where another is.
    forgetting: float = 0.15  # Noise on each of its inputs. Without it, it learns a few thousand events by heart.
    least_odds: float = -1.0  # An outcome is allowed while its log odds are no lower.
    pessimism: float = 5.0  # The cost of each unit by which they fall short.

    skill_lr: float = 3e-3
    least_chunk: int = 3  # Asked at every step, a regressed skill stalls where it should grasp or let go.
    near_median: float = 0.1  # The error of an action below which its loss is quadratic.
    letting_go: float = 0.15  # The fraction of a batch that is from just after an event,
    letting_go_within: float = 0.3  # within this fraction of the usual pause between two.

    rate_halves_at: int = 500  # Updates of the reward or the relations.
    reward_widths: tuple[int, ...] = (64, 64)
    reward_noise: float = 0.15  # In strides. The reward then peaks in the middle of a goal's region.
    sharpest: float = 8  # The highest frequency of the reward's features, in radians for each deviation.
    price_of_joint: float = 0.2  # On the term of the reward that is no sum over the parts.
    reward_levels: int = 20  # Steps are drawn by how rare their reward is among this many,
    around_a_change: int = 15  # and by how much it changes within this many steps.
    of_a_step: float = 0.06  # A world is good enough within this fraction of the reward's last step,
    good_enough: float = 0.1  # or within this of the best world.

    most_worlds: int = 2**17  # Of a table,
    rows_at_once: int = 16384  # and of moves that the model judges together.
    values: tuple[int, int] = (6, 64)  # That a part of one entry, and of several, has to choose from.
    most_best: int = 24  # Of those, how many are taken for their reward,
    contexts: int = 4  # which is judged beside the other parts in this many of the best logged worlds.
    same_value: float = 0.02  # Closer candidates are repeats.
    discount: float = 0.95  # For each move.
    rarity: float = 0.1  # The cost of each unit of a value's log rarity,
    alike: float = 0.2  # among logged values that lie this near.
    seldom_led: float = 0.2  # A value whose own events are this much rarer than usual is only ever carried to.
    never: float = 100  # The cost of a value that no move is to aim at.
    nearest: int = 24  # A part that roams is only sent to one of this many values,
    reach: int = 12  # and its usual stride is to the nearest but so many.

    stops: tuple[int, int] = (4, 12)  # Usual values at which a part of one entry, and of several, may wait.
    few_worlds: int = 300  # Parts of one kind give up stops, but for one each, until the table is this small.
    tolerances: tuple[float, float] = (0.3, 0.18)  # So far from its goal, such a part is worth one more move.
    tolerance_in_strides: float = 0.12  # The same for a part that roams.
    most_moves: float = 1000  # That one part's distance from its goal can be worth.
    least_odds_of_one_kind: float = -3.0  # Among cubes an unusual move is no reason for a detour. Nothing is locked.
    at_the_goal: float = 0.1
    seldom_put: float = 0.003  # A goal at which under this fraction of a part's events end is for carrying it to,
    cost_of_putting: float = 10  # and a direct move there costs this many.
    grid: float = 0.04  # The present world is rounded to this, so that one table serves while the parts rest.
    tables_kept: int = 32

    relation_width: int = 48
    relation_features: int = 24  # Of the offset between two parts.
    place_noise: float = 0.1  # On where a part lands, apart from its offsets.
    crowding: float = 0.15  # How near to another part a false landing is put.


SURVEY = SurveySettings()
RESTING = PlanSettings()
ROAMING = PlanSettings(
    logged=32768,
    forgetting=0,
    letting_go=0,
    sharpest=30,
    values=(1024, 1024),
    most_best=3,
    discount=0.999,
    rarity=0.5,
    stops=(1024, 1024),
    least_odds_of_one_kind=RESTING.least_odds,
)
