"""An agent's `Limits`, from what its checkpoint knows of its log."""

import numpy as np

from reform_pl.agents import Agent
from reform_pl.data.schema import Schema
from reform_pl.data.statistics import DatasetStatistics
from reform_pl.deploy.limits import Array, Limits


def own_limits(agent: Agent) -> Limits | None:
    """Those that it always acts within. A benchmark's policy has none, and is the paper's as it is."""
    return (
        limits_of(agent, agent.preprocessor.stats)
        if agent.preprocessor.stats and agent.preprocessor.schema and agent.preprocessor.schema.limited
        else None
    )


def limits_of(agent: Agent, stats: DatasetStatistics, max_step: list[float] | None = None) -> Limits:
    """A `max_step` takes the place of the log's own."""
    schema, size = agent.preprocessor.schema or Schema({}, {}), agent.action_dim // agent.options.chunk
    # A log may go beyond the bounds that its user has given.
    least, most = (bound[:size].tolist() for bound in (agent.preprocessor.action_low, agent.preprocessor.action_high))
    low, high = np.clip(stats.actions, least, most)
    angles, steps = schema.angles.get("actions", []), max_step or stats.max_step
    quaternions = [int(first) for first, *_ in schema.quaternions.get("actions", [])]

    joints = {int(entry): (int(joint), lead) for entry, joint, lead in stats.targets}
    loose = [int(entry) for entry, *_ in stats.switches]
    for entries in (range(first, first + 4) for first in quaternions):  # Its sign can only be told from all four.
        loose += [] if set(entries) <= joints.keys() else entries
    joint_turns, turns = (
        {int(entry): turn for entry, _, turn, _ in schema.angles.get(field, [])}
        for field in ("observations", "actions")
    )
    targets = [
        [entry, joint, reach, steps[entry] if max_step else reach, turns.get(entry) or joint_turns.get(joint, 0)]
        for entry, (joint, lead) in joints.items()
        if entry not in loose
        for reach in [max(lead, steps[entry])]
    ]
    return Limits(low, high, steps, angles, targets, stats.switches, quaternions)


def newest_states(agent: Agent, stats: DatasetStatistics, observations: Array) -> Array | None:
    """[batch, *observation_shape] -> [batch, n], unless they are images alone."""
    if parts := agent.preprocessor.parts:
        return observations[..., -1].reshape(-1, parts.size[0] * parts.size[1])[:, : parts.vector_dim]
    return observations[:, -observations.shape[-1] // stats.frame_stack :] if observations.ndim == 2 else None


def limited(agent: Agent, limits: Limits, observations: Array, actions: Array) -> Array:
    """A batch of `Agent.forward`'s actions, within the limits that need no memory."""
    assert agent.preprocessor.stats
    states = newest_states(agent, agent.preprocessor.stats, observations)
    return limits.applied(actions, states) if actions.ndim == 3 else limits.applied(actions[:, None], states)[:, 0]
