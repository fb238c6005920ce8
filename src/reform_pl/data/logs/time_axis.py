"""Whether arrays are [episodes, steps, ...] or [steps, environments, ...]."""

from collections.abc import Mapping

import numpy as np

from reform_pl.utils.errors import UserError

_SAMPLE = 64
_CLEARLY = 1.5


def find_time_axis(fields: Mapping[str, np.ndarray]) -> int:
    """By the first evidence that tells the two axes apart."""
    shape, observations = fields["actions"].shape[:2], fields["observations"]
    for axis in (0, 1):
        if observations.shape[axis] == shape[axis] + 1 or (shape[1 - axis] == 1 and observations.shape[:2] == shape):
            return axis

    corner = observations[:_SAMPLE, :_SAMPLE]
    corner = corner.reshape(*corner.shape[:2], -1).astype(np.float32)
    if fields.get("next_observations", np.empty(0)).shape == observations.shape:
        following = fields["next_observations"][:_SAMPLE, :_SAMPLE].reshape(corner.shape)
        continues = [np.isclose(following[:-1], corner[1:]).mean(), np.isclose(following[:, :-1], corner[:, 1:]).mean()]
        if continues[0] != continues[1]:
            return int(np.argmax(continues))
    if "steps" in fields or "episodes" in fields or "envs" in fields:
        name = next(name for name in ("steps", "episodes", "envs") if name in fields)
        changes = [(fields[name][1:] != fields[name][:-1]).mean(), (fields[name][:, 1:] != fields[name][:, :-1]).mean()]
        return int(np.argmax(changes) if name == "steps" else np.argmin(changes))

    # A state is more like the next one than like another episode's.
    moves = [np.abs(np.diff(corner, axis=axis)).mean() for axis in (0, 1)]
    if max(moves) > _CLEARLY * min(moves):
        return int(np.argmin(moves))
    ends = sum(fields[name].astype(bool) for name in ("terminals", "dones", "timeouts") if name in fields)
    if isinstance(ends, np.ndarray) and ends.shape == shape and ends[:, :-1].any() != ends[:-1].any():
        return 0 if ends[:, :-1].any() else 1  # Ends at only the last place of one axis.
    if shape[0] <= shape[1]:
        return 1
    raise UserError(
        f"The arrays start with {list(shape)}, and nothing shows which axis is time. Give data.time_axis=1 for "
        "[episodes, steps, ...], or data.time_axis=0 for [steps, environments, ...]."
    )
