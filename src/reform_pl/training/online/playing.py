"""A round of practice: one episode in each environment, under a policy that does not change meanwhile."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch

from reform_pl.data.formats.experience import Played
from reform_pl.data.parts import Parts, named_parts
from reform_pl.deploy.policy import Policy
from reform_pl.envs.pool import Pool
from reform_pl.evaluation.chunks import Chunks
from reform_pl.utils.errors import UserError
from reform_pl.utils.seeding import derive_seed


@dataclass
class _Recording:
    observations: list[np.ndarray]
    actions: list[np.ndarray] = field(default_factory=list)
    rewards: list[float] = field(default_factory=list)
    successes: list[bool | None] = field(default_factory=list)

    def finished(self, terminal: bool, frame_stack: int, parts: Parts | None) -> Played:
        observations, rewards = np.array(self.observations), np.array(self.rewards, np.float32)
        if not (np.isfinite(observations).all() and np.isfinite(rewards).all()):
            raise UserError("The environment gave NaN or infinity as an observation or a reward.")
        last = np.arange(len(rewards)) == len(rewards) - 1
        success = None if set(self.successes) == {None} else np.array(self.successes, bool)
        newest_frames = observations[..., -(observations.shape[-1] // frame_stack) :]
        seen = named_parts(torch.as_tensor(observations), parts) if parts else newest_frames
        return Played(seen, np.array(self.actions), rewards, last & terminal, last & (not terminal), success)


def play_round(pool: Pool, policy: Policy, seed: int, slots: list[int], budget: int) -> Iterator[tuple[int, Played]]:
    """The episode of each of `slots`, as it ends. They are cut short once they have `budget` steps between them.

    An episode does not depend on which others are played: the policy is always asked about the whole pool, since its
    rounding varies with the size of a batch.
    """
    pool.use_only(slots)
    observations = pool.reset([derive_seed(seed, "episode", slot) for slot in range(pool.size)])
    playing = {slot: _Recording([observations[slot].copy()]) for slot in slots}
    rng = torch.Generator().manual_seed(derive_seed(seed, "noise"))
    chunks = Chunks(pool.size, policy.agent.options.played, (pool.envs.action_space.shape or ())[1])

    def ask(_: np.ndarray) -> np.ndarray:
        return policy.act(observations, noise=policy.agent.draw_noise(pool.size, rng))

    while playing:
        if not np.isfinite(observations[list(playing)]).all():
            raise UserError("The environment gave NaN or infinity as an observation.")
        stepping, actions = list(playing)[:budget], chunks.next_actions(range(pool.size), ask)
        budget -= len(stepping)
        if len(stepping) < len(playing):
            pool.use_only(stepping)
        observations, rewards, terminated, truncated, info = pool.step(actions)
        for slot in stepping:
            playing[slot].observations.append(observations[slot].copy())
            playing[slot].actions.append(actions[slot])
            playing[slot].rewards.append(rewards[slot])
            playing[slot].successes.append(info["success"][slot] if "success" in info else None)
        ended = terminated | truncated | (budget == 0)
        for slot in [slot for slot in playing if ended[slot]]:
            yield (
                slot,
                playing.pop(slot).finished(
                    terminated[slot], pool.simulator.frame_stack, policy.agent.preprocessor.parts
                ),
            )
        if playing and ended.any():
            pool.use_only(playing)
            observations = pool.reset([None] * pool.size, ended)  # Gymnasium steps no pool with an ended episode.
