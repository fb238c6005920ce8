"""Which entries of an observation are unlike any in the log, as they are in other units or another order."""

import math
from collections.abc import Iterator

import numpy as np

from reform_pl.agents import Agent
from reform_pl.data.envelope import Envelope
from reform_pl.data.legend import labels

# How far beyond the log's span is far, in its widths. Light changes more from day to day than within a log.
_BEYOND, _BEYOND_RESIDUALS, _OTHER_LIGHT = 0.25, 0.5, 0.3


class Doubts:
    def __init__(self, agent: Agent, envelope: Envelope) -> None:
        self.states, self.residuals, self.colours = (
            np.reshape(span, (2, -1)) for span in (envelope.states, envelope.residuals, envelope.colours)
        )
        self.relations, size = np.array(envelope.relations), self.states.shape[1]
        self.entries = labels(agent.legend.observations) if agent.legend else []
        if len(self.entries) != size:
            self.entries = [f"observation[{index}]" for index in range(size)]
        cameras = agent.units.parts.cameras if agent.units.parts else {"The image": self.colours.shape[1]}
        self.channels = [name for name, count in cameras.items() for _ in range(count)]
        # The least margins are for entries that the log holds constant.
        self.margins = (
            np.maximum(_BEYOND * np.ptp(self.states, axis=0), 1e-3 * (1 + abs(self.states).max(0))),
            np.maximum(_BEYOND_RESIDUALS * np.ptp(self.residuals, axis=0), 1),
            np.maximum(_OTHER_LIGHT * self.colours[1], 1e-3),
        )

    def about(self, state: np.ndarray, images: np.ndarray | None) -> Iterator[tuple[str, str]]:
        """Each entry or camera that is far from the log, and how."""
        far = np.flatnonzero(_excess(state, self.states, self.margins[0]) > 1) if self.states.size else ()
        for entry in far:
            low, high = self.states[:, entry]
            where = f"is {state[entry]:.4g}, and in the log from {low:.4g} to {high:.4g}."
            yield self.entries[entry], f"{where} Are its units and the entries' order the log's?"
        if self.relations.size and not len(far):
            excess = _excess(state @ self.relations, self.residuals, self.margins[1])
            if excess[entry := excess.argmax()] > 1:
                where = f"is {state[entry]:.4g}, which in the log never goes with such values of the other entries."
                yield self.entries[entry], f"{where} Are their units and order the log's?"
        if self.colours.size and images is not None:
            means = np.ones(math.prod(images.shape[:2]), np.float32) @ images.reshape(-1, images.shape[2])
            means /= math.prod(images.shape[:2])
            for channel in np.flatnonzero(_excess(means, self.colours, self.margins[2]) > 1):
                low, high = self.colours[:, channel]
                where = f"has a channel whose mean is {means[channel]:.4g}, and in the log {low:.4g} to {high:.4g}."
                yield self.channels[channel], f"{where} Is it the log's camera, lit, with colours in the log's order?"


def _excess(values: np.ndarray, span: np.ndarray, margins: np.ndarray) -> np.ndarray:
    return np.maximum(span[0] - values, values - span[1]) / margins
