"""Does the policy stay on the data's support? Judged on held-out states, without a simulator."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from reform_pl.agents import Agent, Batch
from reform_pl.data.angles import unwrapped
from reform_pl.data.batch import BatchSpec
from reform_pl.data.cameras import unpack
from reform_pl.data.returns import possible_returns
from reform_pl.data.sampling import Sampler
from reform_pl.data.suspects import usual_range
from reform_pl.data.transitions import Transitions
from reform_pl.models import Preprocessor, q_values

STATES = 2000
NEIGHBOURS = 100
# An action is "far" beyond this quantile of the held-out actions' own distances. Over this fraction far is flagged.
FAR_QUANTILE = 0.99
FLAGGED_FRACTION = 0.10
_MOST_REFERENCES = 200_000
_CHUNK = 200
_FEW_VALUES, _AS_GOOD = 4, 0.25  # Of a switch, and the share of the way to the next within which one is meant.
Switches = dict[int, Tensor]  # The entries of an action that take only a few values, each with those in order.


@dataclass
class Audit:
    """Each array has one entry for each audited state. Distances are between actions scaled to [-1, 1]."""

    policy_distance: np.ndarray
    data_distance: np.ndarray
    q: np.ndarray | None
    possible: tuple[float, float]
    noise_radius: np.ndarray | None
    noise_limit: float | None
    distillation_error: float | None
    held_out: bool

    @property
    def far(self) -> float:
        return float(np.quantile(self.data_distance, FAR_QUANTILE))

    def figures(self) -> dict[str, Any]:
        far_share = float((self.policy_distance > self.far).mean())
        low, high = self.possible
        slack = 0.05 * (high - low)
        q_outside = None if self.q is None else float(((self.q < low - slack) | (self.q > high + slack)).mean())
        return {
            "states": len(self.data_distance),
            "held_out": self.held_out,
            "distance_ratio": float(self.policy_distance.mean() / max(self.data_distance.mean(), 1e-6)),
            "far_share": far_share,
            "flagged": far_share > FLAGGED_FRACTION,
            "distillation_error": self.distillation_error,
            "noise_radius": None if self.noise_radius is None else float(self.noise_radius.mean()),
            "noise_limit": self.noise_limit,
            "q_mean": None if self.q is None else float(self.q.mean()),
            "q_impossible_share": q_outside,
            "possible_returns": [bound if np.isfinite(bound) else None for bound in self.possible],
        }

    def reading(self) -> list[str]:
        found = self.figures()
        verdict = "FLAGGED: the policy leaves" if found["flagged"] else "Passed: no sign that the policy leaves"
        lines = [
            f"{verdict} the data's support. Its actions lie {found['distance_ratio']:.2f} times as far from the data "
            f"as held-out actions do; {found['far_share']:.1%} are further than {FAR_QUANTILE:.0%} of those."
        ]
        if self.q is not None:
            low, high = self.possible
            remark = " The critic cannot be trusted." if found["q_impossible_share"] > FLAGGED_FRACTION else ""
            lines.append(
                f"Q averages {found['q_mean']:.3g}, where returns from {low:.3g} to {high:.3g} "
                f"are possible; {found['q_impossible_share']:.1%} of its values lie clearly outside.{remark}"
            )
        if self.noise_radius is not None:
            lines.append(
                f"The steered noise has a mean length of {found['noise_radius']:.3g}; "
                f"the BC flow was trained on lengths up to {self.noise_limit:.3g}."
            )
        if self.distillation_error is not None:
            lines.append(
                f"The one-step policy is {self.distillation_error:.3f} from its flow (RMS, actions in [-1, 1])."
            )
        if not self.held_out:
            lines.append("The run held out no data, so these states were trained on and the reading is optimistic.")
        return lines


@torch.no_grad()
def audit(agent: Agent, training: Transitions, probes: Transitions, *, held_out: bool, seed: int = 0) -> Audit:
    """Compare the policy's action at each state of `probes` with the actions of `training` at the nearest states."""
    rng = torch.Generator().manual_seed(seed)
    references = [
        (
            _features(agent.preprocessor, batch.observations),
            agent.preprocessor.encode_actions(batch.actions, batch.observations),
        )
        for batch in _batches(agent, training, _MOST_REFERENCES, rng)
    ]
    features, known_actions = (torch.cat(column) for column in zip(*references, strict=True))
    usual = _without_spikes(features)
    centre, scale = usual.mean(0), usual.std(0).nan_to_num(1).clamp_min(1e-6)
    stretch, switches = _stretch(agent, training, probes), _switches(known_actions)
    features = (features - centre) / scale

    columns: dict[str, list[Tensor]] = {}
    for batch, chosen in _probes(agent, probes, rng):
        distances = torch.cdist((_features(agent.preprocessor, batch.observations) - centre) / scale, features)
        # Break ties at random, or all visits to one state would be judged by the same few neighbours.
        distances += 1e-4 * torch.rand(distances.shape, generator=rng)
        nearby = known_actions[distances.topk(min(NEIGHBOURS, len(features)), largest=False).indices]
        for name, values in _measure(agent, batch, chosen, nearby, stretch, switches, rng).items():
            columns.setdefault(name, []).append(values)

    found = {name: torch.cat(values).numpy() for name, values in columns.items()}
    return Audit(
        policy_distance=found["policy"],
        data_distance=found["data"],
        q=found.get("q"),
        possible=possible_returns(training, agent.options.discount),
        noise_radius=found.get("radius"),
        noise_limit=float(found["cloned_radius"].max()) if "radius" in found else None,
        distillation_error=float(np.sqrt(found["distill"].mean())) if "distill" in found else None,
        held_out=held_out,
    )


def _measure(
    agent: Agent,
    batch: Batch,
    chosen: Tensor | None,
    nearby: Tensor,
    stretch: Tensor,
    switches: Switches,
    rng: torch.Generator,
) -> dict[str, Tensor]:
    """`nearby` is [batch, neighbours, action_dim]. Actions that are already `chosen` stand for the policy's."""
    logged = agent.preprocessor.encode_actions(batch.actions, batch.observations)

    def distances(policy: Tensor) -> dict[str, Tensor]:
        actions = {"policy": _snapped(policy, switches), "data": logged}
        return {name: (stretch * (nearby - action[:, None])).norm(dim=-1).amin(1) for name, action in actions.items()}

    if chosen is not None:
        return distances(chosen)
    size, observations = len(nearby), agent.preprocessor.encode_observations(batch.observations)
    noise, draws = agent.draw_noise(size, rng), agent.draws_for(batch, rng) | {"step": torch.tensor(0)}
    measured = distances(actions := agent.act_on_logged(batch.observations, noise))
    if agent.skills or not agent.values_are_returns:  # Its critics judge no returns of these actions.
        return measured
    if (critic := getattr(agent.acting, "critic", None)) is not None:
        measured["q"] = agent.preprocessor.decode_values(q_values(critic, observations, actions).mean(0))
    if steer := getattr(agent.acting, "steer", None):
        measured["radius"] = steer(observations, noise if noise.ndim == 2 else noise[:, 0])[0].norm(dim=-1)
        measured["cloned_radius"] = draws["bc_noise"].norm(dim=-1)
    losses = {} if agent.uses_next_actions else agent.objective(batch, draws)[1]
    if (distill := losses.get("loss/distill")) is not None:
        measured["distill"] = distill.expand(size)
    return measured


def _switches(actions: Tensor) -> Switches:
    each = enumerate(column.unique() for column in actions.T)
    return {entry: values for entry, values in each if 1 < len(values) <= _FEW_VALUES}


def _snapped(actions: Tensor, switches: Switches) -> Tensor:
    """No network gives a switch's values exactly, and beside the log's own distance of 0 any error would be far."""
    actions = actions.clone()
    for entry, values in switches.items():
        distances, nearest = (actions[:, entry, None] - values).abs().min(1)
        actions[:, entry] = torch.where(distances < _AS_GOOD * values.diff().min(), values[nearest], actions[:, entry])
    return actions


def _without_spikes(values: Tensor) -> Tensor:
    """[rows, n], with each value that is far from a bulk of some width replaced by its column's median."""
    low, high = torch.as_tensor(usual_range(values.numpy()))
    return torch.where((low < high) & ((values < low) | (values > high)), values.median(0).values, values)


def _stretch(agent: Agent, training: Transitions, probes: Transitions) -> Tensor:
    """[action_dim]: 1, unless a spike has set an action's bounds, beside which any error would look small."""
    actions = torch.as_tensor(np.concatenate([unwrapped(data).actions for data in (training, probes)]))
    whole, usual = (values.amax(0) - values.amin(0) for values in (actions, _without_spikes(actions)))
    bounds = (agent.preprocessor.action_high - agent.preprocessor.action_low)[: training.action_dim]
    return torch.where((usual < whole) & (usual > 0), bounds / usual, 1).clamp_min(1).repeat(agent.options.chunk)


def _probes(agent: Agent, data: Transitions, rng: torch.Generator) -> Iterator[tuple[Batch, Tensor | None]]:
    """With goals, only toward those that the log went on to reach."""
    sampler = Sampler(data, torch.device("cpu"), BatchSpec(agent.options.chunk, agent.options.discount, False, False))
    for rows, actions in agent.audited(data, STATES, _CHUNK, rng):
        batch = sampler.gather(rows)
        yield (
            sampler.hindsight.relabelled(batch, rows, rng) if sampler.hindsight and actions is None else batch,
            actions,
        )


def _batches(agent: Agent, data: Transitions, most: int, rng: torch.Generator) -> Iterator[Batch]:
    sampler = Sampler(data, torch.device("cpu"), BatchSpec(agent.options.chunk))
    return map(sampler.gather, torch.randperm(len(data), generator=rng)[:most].split(_CHUNK))


def _features(preprocessor: Preprocessor, observations: Tensor) -> Tensor:
    """What "nearby" is measured in: the state and its keypoints, or else an 8 x 8 thumbnail of the newest frame."""
    if preprocessor.encoder:
        return preprocessor.encode_observations(observations)
    if parts := preprocessor.parts:
        vectors, images = unpack(observations, parts.vector_dim)
        observations = vectors if parts.vector_dim else images
    if preprocessor.takes_goals:
        observations = observations[:, : preprocessor.observation_shape[0]]
    if observations.ndim == 2:
        return preprocessor.observation_angles.moved(observations)
    return functional.adaptive_avg_pool2d(observations[..., -3:].permute(0, 3, 1, 2).float(), 8).flatten(1)
