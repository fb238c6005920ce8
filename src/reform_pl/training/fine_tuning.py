"""Online fine-tuning: rounds of episodes between the updates, and their part in each batch."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch

from reform_pl.agents import Agent, Batch
from reform_pl.agents.update import skipped
from reform_pl.data.cameras import Parts, named_parts
from reform_pl.data.formats.experience import Played
from reform_pl.data.module import TransitionsDataModule
from reform_pl.data.sampling import Buffer
from reform_pl.deploy.policy import Policy
from reform_pl.envs.pool import Pool
from reform_pl.evaluation.rollouts import Chunks
from reform_pl.models import in_eval_mode
from reform_pl.training.job import Job
from reform_pl.training.schedule import Schedule
from reform_pl.utils.errors import UserError
from reform_pl.utils.seeding import derive_seed
from reform_pl.utils.signals import Interrupted, StopSignals
from reform_pl.utils.streams import StepStream
from reform_pl.utils.threads import torch_threads


class FineTuningData(TransitionsDataModule):
    """The offline batches, with some rows replaced by the policy's own steps once the offline updates are done.

    Each episode is saved as it ends. A run that continues from an earlier checkpoint makes the same updates again, and
    reads the episodes that it finds in place of playing them.
    """

    trainer: Any

    def __init__(self, job: Job, pool: Pool, signals: StopSignals) -> None:
        super().__init__(job.training, job.validation, batch_size=job.hardware.batch_size, seed=job.settings.seed)
        self.job, self.schedule, self.pool, self.signals = job, Schedule(job.settings), pool, signals
        self.folder, self.rounds, self.env_steps = self.schedule.folder, 0, 0

    def state_dict(self) -> dict[str, int]:
        return {"rounds": self.rounds, "env_steps": self.env_steps}

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        self.rounds, self.env_steps = state_dict["rounds"], state_dict["env_steps"]

    def train_dataloader(self) -> Any:
        like = self.spec.as_learned(self.train.select(np.arange(1)))
        self.buffer = Buffer(like, self.schedule.online.steps, self.device, self.spec)
        self._batches = StepStream(self.seed, "online batches", self.device)
        earlier = [episode for number in range(self.rounds) for episode in self._stored(number).values()]
        if (found := sum(len(episode.actions) for episode in earlier)) != self.env_steps:
            raise UserError(
                f"The run has learned from {self.env_steps:,} steps, and {self.folder.experience} has {found:,}. "
                "Restore its files, or start from these weights with init= and another run_dir."
            )
        while earlier:
            self._add(earlier.pop(0))
        return super().train_dataloader()

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        """Here, and not in the loader, which Lightning reads one update ahead."""
        trainer, agent, update = self.trainer, self.job.agent, self.trainer.global_step
        if not trainer.training:
            return batch
        while update >= self.schedule.allowed_by(self.env_steps):
            try:
                with self.signals.at_once(), torch_threads(1), _exploring(agent):
                    self._add_round(agent)
            except (UserError, Interrupted) as error:
                if not skipped(trainer.optimizers[0], update)[0].in_a_row:
                    trainer.save_checkpoint(self.folder.checkpoint, weights_only=False)
                if isinstance(error, Interrupted):
                    raise
                raise UserError(f"{error}\nNo finished episode is lost, and the same command continues.") from error
        if not self.env_steps:
            return batch
        online, rng = self.schedule.online, self._batches.at(update)
        trainer.lightning_module.critic_noise_scale = online.blur
        fraction = online.share or self.env_steps / (self.env_steps + len(self.train))
        rows = max(1, round(fraction * len(batch.actions)))

        def mixed(new: Batch) -> Batch:
            pairs = zip(new.tensors, batch.tensors, strict=True)
            return Batch(*cast(Any, [torch.cat([one, old[rows:]]) for one, old in pairs]))

        batch = mixed(self.buffer.sample_focused(rows, online.focus, rng))
        return (
            batch._replace(critic_batch=mixed(self.buffer.sample_early(rows, rng))) if online.critics_apart else batch
        )

    def _add_round(self, agent: Agent) -> None:
        episodes = self._stored(self.rounds)
        budget = self.schedule.online.steps - self.env_steps - sum(len(e.actions) for e in episodes.values())
        if budget < 0:
            raise UserError(f"The run has already played more than online.steps={self.schedule.online.steps}.")
        if missing := [slot for slot in range(self.pool.size) if slot not in episodes][:budget]:
            seed = derive_seed(agent.options.seed, "practice", self.rounds)  # Stored runs rely on this word.
            for slot, episode in play_round(self.pool, Policy(agent), seed, missing, budget):
                episode.save(self._path(self.rounds, slot))
                episodes[slot] = episode
        for slot in sorted(episodes):
            self._add(episodes[slot])
        self.rounds, self.env_steps = self.rounds + 1, self.buffer.size

        scalars = {"env_steps": self.env_steps, "return": np.mean([e.rewards.sum() for e in episodes.values()])}
        if successes := [e.success.any() for e in episodes.values() if e.success is not None]:
            scalars["success"] = np.mean(successes)
        agent.log_scalars({f"fine_tuning/{name}": value for name, value in scalars.items()})

    def _add(self, episode: Played) -> None:
        steps = self.job.suite.labelled(episode, self.train, self.job.settings.data)
        if episode.success is not None:
            bonus = np.float32(self.schedule.online.bonus) * episode.success[: len(steps)]
            steps = replace(steps, rewards=steps.rewards + bonus)
        self.buffer.add(self.spec.as_learned(steps))

    def _stored(self, number: int) -> dict[int, Played]:
        paths = {slot: self._path(number, slot) for slot in range(self.pool.size)}
        return {slot: Played.load(path) for slot, path in paths.items() if path.exists()}

    def _path(self, number: int, slot: int) -> Path:
        return self.folder.experience / f"round{number:06}-env{slot}.npz"


@contextmanager
def _exploring(agent: Agent) -> Iterator[None]:
    agent.acting.explores = True
    try:
        with in_eval_mode(agent):
            yield
    finally:
        agent.acting.explores = False


@dataclass
class _EpisodeSoFar:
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
    playing = {slot: _EpisodeSoFar([observations[slot].copy()]) for slot in slots}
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
