"""Which entries of an observation are unlike any in the log, as they are in other units or another order."""

import math
from collections.abc import Iterator

import numpy as np

from reform_pl.data.schema import labels
from reform_pl.data.statistics import DatasetStatistics, parked_scale
from reform_pl.models import Preprocessor
from reform_pl.utils.errors import UserError

# How far beyond the log's span is odd, in its widths. Light changes more from day to day than within a log.
_BEYOND_RESIDUALS, _OTHER_LIGHT = 0.5, 0.3
_BLACK = 0.05  # Of the darkest picture in the log.
_FEWEST_STILLS = 15
# The width of an entry that the log holds still, as a fraction of its scale, or of its size.
_OF_A_SCALE, _OF_A_SIZE = 0.2, 0.01


class OutOfDistributionCheck:
    """For one robot: it remembers the last pictures."""

    def __init__(self, preprocessor: Preprocessor, stats: DatasetStatistics) -> None:
        self.states, self.residuals, self.colours = (
            np.reshape(span, (2, -1)) for span in (stats.states, stats.residuals, stats.colours)
        )
        self.relations, size = np.array(stats.relations), self.states.shape[1]
        self.entries = labels(preprocessor.schema.observations) if preprocessor.schema else []
        if len(self.entries) != size:
            self.entries = [f"observation[{index}]" for index in range(size)]
        self.cameras = preprocessor.parts.cameras if preprocessor.parts else {"The image": self.colours.shape[1]}
        self.channels = [name for name, count in self.cameras.items() for _ in range(count)]
        # A run that has not noted how long its log's pictures stand still is not judged by it.
        self.stills = [max(_FEWEST_STILLS, 2 * steps) for steps in stats.stills]

        widths, sizes = np.ptp(self.states, axis=0), abs(self.states).max(0)
        is_still = np.isin(np.arange(size), preprocessor.schema.parked if preprocessor.schema else []) | (
            widths <= 1e-5 * (1 + sizes)
        )
        self.widths = np.where(is_still, np.maximum(_OF_A_SCALE * parked_scale(widths), _OF_A_SIZE * sizes), widths)
        self.margins = (
            np.maximum(_BEYOND_RESIDUALS * np.ptp(self.residuals, axis=0), 1),
            np.maximum(_OTHER_LIGHT * self.colours[1], 1e-3),
        )
        self.reset()

    def reset(self) -> None:
        # For each camera: a picture, the first state with it, and a count.
        self._repeats: dict[str, tuple[np.ndarray, np.ndarray, int]] = {}

    def refuse_far(self, state: np.ndarray, images: np.ndarray | None, tolerance: float, whose: str = "") -> None:
        if self.states.size and (excess := _excess(state, self.states, self.widths)).max() > tolerance:
            entry = excess.argmax()
            low, high = self.states[:, entry]
            where = f"{self.entries[entry]} is {state[entry]:.4g}, and in the log from {low:.4g} to {high:.4g}."
            raise _refusal(f"{whose}{where} Are its units and the entries' order the log's?", "raise tolerance")
        if images is None or not self.colours.size:
            return
        is_black, first = _means(images) < _BLACK * self.colours[0], 0
        for number, (name, count) in enumerate(self.cameras.items()):
            own, first = slice(first, first + count), first + count
            if is_black[own].all():
                raise _refusal(f"{name} is black, and in the log it never is.")
            if self.stills and self._is_frozen(name, images[..., own], state, self.stills[number]):
                raise _refusal(f"{name} has given the same picture {self._repeats[name][2]} times, as the robot moved.")

    def _is_frozen(self, name: str, image: np.ndarray, state: np.ndarray, most: int) -> bool:
        last, began, count = self._repeats.get(name, (image, state, 0))
        began, count = (began, count + 1) if np.array_equal(last, image) else (state, 1)
        self._repeats[name] = image, began, count
        return count > most and bool((abs(state - began) > 0.1 * self.widths).any())

    def about(self, state: np.ndarray, images: np.ndarray | None) -> Iterator[tuple[str, str]]:
        """Each entry or camera that is odd, and how. A new scene or another day's light would be just as odd."""
        if self.relations.size:
            excess = _excess(state @ self.relations, self.residuals, self.margins[0])
            if excess[entry := excess.argmax()] > 1:
                where = f"is {state[entry]:.4g}, which in the log never goes with such values of the other entries."
                yield self.entries[entry], f"{where} Are their units and order the log's?"
        if self.colours.size and images is not None:
            means = _means(images)
            for channel in np.flatnonzero(_excess(means, self.colours, self.margins[1]) > 1):
                low, high = self.colours[:, channel]
                where = f"has a channel whose mean is {means[channel]:.4g}, and in the log {low:.4g} to {high:.4g}."
                yield self.channels[channel], f"{where} Is it the log's camera, lit, with colours in the log's order?"


def _refusal(cause: str, remedy: str = "tolerance=null (None in Python) refuses nothing") -> UserError:
    return UserError(f"{cause} No action is given. If the observation is right, {remedy}.")


def _means(images: np.ndarray) -> np.ndarray:
    pixels = math.prod(images.shape[:2])
    return np.ones(pixels, np.float32) @ images.reshape(pixels, -1) / pixels


def _excess(values: np.ndarray, span: np.ndarray, margins: np.ndarray) -> np.ndarray:
    return np.maximum(span[0] - values, values - span[1]) / margins
