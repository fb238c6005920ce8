"""Rounds of episodes between the updates, and their share of each batch."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer
from torch import Generator

from reform_pl.agents import Agent, Batch
from reform_pl.data.buffer import Buffer
from reform_pl.data.module import TransitionsDataModule
from reform_pl.data.transitions import Transitions
from reform_pl.envs.pool import Pool
from reform_pl.errors import UserError
from reform_pl.formats.experience import Played
from reform_pl.online.playing import play_round
from reform_pl.online.schedule import Schedule
from reform_pl.policy import Policy
from reform_pl.runs.folder import RunFolder
from reform_pl.support.seeding import derive_seed
from reform_pl.support.signals import Interrupted, StopSignals
from reform_pl.support.streams import StepStream
from reform_pl.support.threads import torch_threads


def steps_practised(checkpoint: dict[str, Any]) -> int:
    return checkpoint.get("callbacks", {}).get(Practice.state_key, {}).get("env_steps", 0)


class Practice(Callback):
    """Each episode is saved as it ends. A run that continues from an earlier checkpoint makes the same updates again,
    and reads the episodes that it finds in place of playing them.
    """

    state_key = "practice"

    def __init__(
        self,
        schedule: Schedule,
        pool: Pool,
        folder: RunFolder,
        offline: TransitionsDataModule,
        labelled: Callable[[Played], Transitions],
        signals: StopSignals,
    ) -> None:
        self.schedule, self.pool, self.folder = schedule, pool, folder
        self.offline, self.labelled, self.signals = offline, labelled, signals
        self.rounds = self.env_steps = 0

    def state_dict(self) -> dict[str, int]:
        return {"rounds": self.rounds, "env_steps": self.env_steps}

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        self.rounds, self.env_steps = state_dict["rounds"], state_dict["env_steps"]

    def on_train_start(self, trainer: Trainer, agent: Any) -> None:
        options, capacity = agent.options, self.schedule.online.steps
        like = self.offline.as_learned(self.offline.train.select(np.arange(1)))
        self.buffer = Buffer(like, capacity, agent.device, options.chunk, options.discount)
        self._batches = StepStream(options.seed, "online batches", agent.device)
        earlier = [episode for number in range(self.rounds) for episode in self._stored(number).values()]
        if (found := sum(len(episode.actions) for episode in earlier)) != self.env_steps:
            raise UserError(
                f"The run has learned from {self.env_steps:,} steps, and {self.folder.experience} has {found:,}. "
                "Restore its files, or start from these weights with init= and another run_dir."
            )
        while earlier:
            self._add(earlier.pop(0))

    def on_train_batch_start(self, trainer: Trainer, agent: Any, batch: Batch, *_: Any) -> None:
        update = trainer.global_step
        while update >= self.schedule.allowed_by(self.env_steps):
            try:
                with self.signals.at_once(), torch_threads(1):
                    self._add_round(agent)
            except (UserError, Interrupted) as error:
                if not agent.skipped_in_a_row:
                    trainer.save_checkpoint(self.folder.checkpoint, weights_only=False)
                if isinstance(error, Interrupted):
                    raise
                raise UserError(f"{error}\nNo finished episode is lost, and the same command continues.") from error
        if self.env_steps:
            self._mix_into(batch, agent, self._batches.at(update))
            agent.critic_noise_share = self.schedule.online.blur

    def _mix_into(self, batch: Batch, agent: Any, rng: Generator) -> None:
        """In place: Lightning has read this batch ahead, before the last round was played."""
        online = self.schedule.online
        share = online.share or self.env_steps / (self.env_steps + len(self.offline.train))
        rows = max(1, round(share * len(batch.actions)))
        for column, new in zip(batch, self.buffer.sample_focused(rows, online.focus, rng), strict=True):
            column[:rows] = new
        if online.critics_apart:
            pairs = zip(self.buffer.sample_early(rows, rng), batch, strict=True)
            agent.critic_batch = Batch(*(torch.cat([new, column[rows:]]) for new, column in pairs))

    def _add_round(self, agent: Agent) -> None:
        episodes = self._stored(self.rounds)
        budget = self.schedule.online.steps - self.env_steps - sum(len(e.actions) for e in episodes.values())
        if budget < 0:
            raise UserError(f"The run has already played more than online.steps={self.schedule.online.steps}.")
        if missing := [slot for slot in range(self.pool.size) if slot not in episodes][:budget]:
            seed = derive_seed(agent.options.seed, "practice", self.rounds)
            for slot, episode in play_round(self.pool, Policy(agent), seed, missing, budget):
                episode.save(self._path(self.rounds, slot))
                episodes[slot] = episode
        for slot in sorted(episodes):
            self._add(episodes[slot])
        self.rounds, self.env_steps = self.rounds + 1, self.buffer.size

        scalars = {"env_steps": self.env_steps, "return": np.mean([e.rewards.sum() for e in episodes.values()])}
        if successes := [e.success.any() for e in episodes.values() if e.success is not None]:
            scalars["success"] = np.mean(successes)
        agent.log_scalars({f"practice/{name}": value for name, value in scalars.items()})

    def _add(self, episode: Played) -> None:
        steps = self.labelled(episode)
        if episode.success is not None:
            bonus = np.float32(self.schedule.online.bonus) * episode.success[: len(steps)]
            steps = replace(steps, rewards=steps.rewards + bonus)
        self.buffer.add(self.offline.as_learned(steps))

    def _stored(self, number: int) -> dict[int, Played]:
        paths = {slot: self._path(number, slot) for slot in range(self.pool.size)}
        return {slot: Played.load(path) for slot, path in paths.items() if path.exists()}

    def _path(self, number: int, slot: int) -> Path:
        return self.folder.experience / f"round{number:06}-env{slot}.npz"
