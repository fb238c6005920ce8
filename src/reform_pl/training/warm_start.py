"""Starting from the weights of a stored run."""

import logging
from pathlib import Path

import torch

from reform_pl.agents import Agent
from reform_pl.data.log_checks import Check, Checks
from reform_pl.data.logs.aligning import order_like
from reform_pl.models import Preprocessor, Stage
from reform_pl.runs.folder import find_checkpoint
from reform_pl.runs.stored import agent_from
from reform_pl.storage.checkpoints import read_checkpoint
from reform_pl.utils.errors import UserError, abridged, setting

log = logging.getLogger(__name__)

# Weights mean something else under another value of these, though their shapes may be the same.
_MEANING: tuple[str, ...] = ("chunk", "flow_predicts", "angles", "differences", "frame", "points", "source")
_MEANING += ("parts", "roams", "skill", "vision", "standardize_actions", "contact_features", "skills")
_UNSET = {"source": "gaussian"}
_VALUE_UNITS = ("reward_scale", "value_shift")


@torch.no_grad()
def start_from(run: Path, agent: Agent, checks: Checks) -> None:
    """Give `agent` each network that the run acts or judges with, and the units that they were learned in."""
    path = find_checkpoint(run)
    stored = agent_from(read_checkpoint(path), path)
    ours, theirs = (dict(one.acting.named_parameters()) for one in (agent, stored))
    networks = sorted(_networks(ours) & _networks(theirs) - set(agent.fitted_anew))
    if agent.values_are_returns != stored.values_are_returns:
        networks = [name for name in networks if not name.endswith("critic")]
    if agent.skills:  # A run for another task lends what knows no reward.
        networks = [name for name in networks if name in ("skills", "bc_flow", "one_step")]
    if not networks:
        raise UserError(f"init={run} is {stored.kind()}, which has no network in common with {agent.kind()}.")
    for key in _MEANING:
        wanted, found = (getattr(one.options, key, _UNSET.get(key)) for one in (agent, stored))
        if wanted != found:
            raise UserError(f"init={run} was trained with {key}={found}, and this run has {wanted}. Match it.")
    if (shape := stored.preprocessor.observation_shape) != agent.preprocessor.observation_shape:
        remedy = f" Match it: data.image_size=[{shape[0]},{shape[1]}]" if stored.preprocessor.parts else ""
        raise UserError(
            f"init={run} takes observations {list(shape)}, not {list(agent.preprocessor.observation_shape)}.{remedy}"
        )
    _require_same_entries(run, agent.preprocessor, stored.preprocessor, checks)

    for name in (name for name in ours | theirs if name.partition(".")[0] in networks):
        if name not in ours or name not in theirs or ours[name].shape != theirs[name].shape:
            if agent.preprocessor.takes_goals != stored.preprocessor.takes_goals:
                raise UserError(f"Only one of init={run} and this run has task=goals, so they take other inputs.")
            raise UserError(f"The {name.partition('.')[0]} of init={run} has another size than this run's. Match it.")
        agent.get_parameter(name).copy_(ours[name].copy_(theirs[name]))
    success = agent.skills.success.clone() if agent.skills else torch.empty(0)
    for name, stage in agent.named_children():
        if name in networks and isinstance(stage, Stage):  # With all that it has measured, and as already fitted.
            stage.load_state_dict(stored.get_submodule(name).state_dict())
    is_same_log = agent.preprocessor.stats == stored.preprocessor.stats  # On another, the flows go on learning.
    if agent.cloning and stored.cloning:
        agent.cloning.fitted.fill_(is_same_log)
    if agent.skills:
        agent.skills.fitted.fill_(is_same_log)
        agent.skills.success.copy_(success)
    log.info("Starting from %s: %s.", run, ", ".join(networks).replace("preprocessor", "the encoder"))
    _take_scales(agent, stored, with_values="critic" in networks)


def _take_scales(agent: Agent, stored: Agent, with_values: bool) -> None:
    """But for the angles' cuts, which lie where today's log leaves room, and what would clip or magnify that log."""
    preprocessor = agent.preprocessor
    own = {name: buffer.clone() for name, buffer in preprocessor.named_buffers()}
    for name, buffer in preprocessor.named_buffers():
        if "_angles." not in name and name != "observation_range" and (with_values or name not in _VALUE_UNITS):
            buffer.copy_(stored.preprocessor.get_buffer(name))
    preprocessor.frame_reach.clamp_(min=own["frame_reach"])
    least, most = torch.tensor(preprocessor.stats.actions).repeat(1, agent.options.chunk)
    # Where the log goes beyond this run's own bounds, the user or the environment has set them.
    low = torch.where(least < own["action_low"], own["action_low"], preprocessor.action_low.minimum(least))
    high = torch.where(most > own["action_high"], own["action_high"], preprocessor.action_high.maximum(most))
    if (low < preprocessor.action_low).any() or (high > preprocessor.action_high).any():
        log.info("This log's actions go beyond the bounds of that run, which are widened to hold them.")
    preprocessor.action_low.copy_(low)
    preprocessor.action_high.copy_(high)
    if preprocessor.schema and preprocessor.schema.parked and not preprocessor.features:
        widths = torch.tensor(preprocessor.stats.states).diff(dim=0)[0]
        limit = torch.zeros_like(widths).index_fill(0, torch.tensor(preprocessor.schema.parked), 10) * widths
        is_magnified = preprocessor.observation_scale < limit.repeat(preprocessor.stats.frame_stack)
        preprocessor.observation_scale.copy_(
            own["observation_scale"].where(is_magnified, preprocessor.observation_scale)
        )


def _require_same_entries(run: Path, own: Preprocessor, stored: Preprocessor, checks: Checks) -> None:
    our_tasks, their_tasks = (one.schema.tasks if one.schema else [] for one in (own, stored))
    if our_tasks != their_tasks:
        raise UserError(f"init={run} is told the tasks [{abridged(their_tasks)}], not [{abridged(our_tasks)}].")
    if len({(repr(one.observation_angles.entries), repr(one.action_angles.entries)) for one in (own, stored)}) > 1:
        raise UserError(f"init={run} and this run unwrap different angles. Give both the same data.unwrap_angles.")
    if len({repr(one.parts and (list(one.parts.cameras), one.parts.depths)) for one in (own, stored)}) > 1:
        cameras = list(stored.parts.cameras) if stored.parts else []
        raise UserError(f"init={run} has other cameras, or another order. Match it: {setting('data.cameras', cameras)}")
    for field in ("observations", "actions") if own.schema else ():
        ours = getattr(own.schema, field)
        where = ("This run", f"init={run}")
        if stored.schema and order_like(ours, getattr(stored.schema, field), field, where, checks):
            raise UserError(
                f"init={run} has the {field} in another order. Name the log that it trained on first in data.path, "
                "and the others are aligned with it."
            )
        is_unsorted = list(ours) != sorted(ours) and all("." in column for column in ours)
        if not stored.schema and is_unsorted and Check.MIXED_NAMES in checks:
            raise checks.refusal(
                Check.MIXED_NAMES,
                f"init={run} has no names for its {field}, and may have LeRobot's features in sorted order.",
                f"If it trained on those: {setting(f'data.columns.{field}', sorted(ours))}",
            )


def _networks(weights: dict[str, torch.nn.Parameter]) -> set[str]:
    return {name.partition(".")[0] for name in weights}
