"""Seeded episodes in parallel environments, with one policy call for all of them, and their scores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from gymnasium.vector import VectorEnv
from scipy import stats
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from reform_pl.deploy.policy import Policy
from reform_pl.envs.pool import Pool
from reform_pl.envs.simulator import Simulator
from reform_pl.models import in_eval_mode
from reform_pl.utils.console import progress_bar
from reform_pl.utils.processes import available_cores
from reform_pl.utils.seeding import derive_seed
from reform_pl.utils.threads import torch_threads

MOST_ENVS = 16
_ENVS_IN_PROCESS = 4
Watch = Callable[[VectorEnv, np.ndarray], None]


class Chunks:
    """What is left of the last chunk in each of several slots, where each slot plays an episode."""

    def __init__(self, slots: int, played: int, action_dim: int) -> None:
        self._actions = np.zeros((slots, played, action_dim), np.float32)
        self._used = np.full(slots, played)

    def next_actions(self, slots: Sequence[int] | np.ndarray, ask: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """[slots, action_dim]. `ask` is called at most once, for a new chunk in each slot that has run out."""
        slots = np.asarray(slots)
        if len(due := slots[self._used[slots] == self._actions.shape[1]]):
            self._actions[due], self._used[due] = ask(due).reshape(-1, *self._actions.shape[1:]), 0
        self._used[slots] += 1
        return self._actions[slots, self._used[slots] - 1]

    def drop(self, slots: np.ndarray) -> None:
        """Their episodes have ended."""
        self._used[slots] = self._actions.shape[1]


@dataclass
class Episode:
    seed: int
    rng: torch.Generator
    rewards: list[float] = field(default_factory=list)
    success: bool | None = None
    start: np.ndarray = field(init=False)


class Rollouts:
    """Episode i has its own start and its own policy noise, both from (seed, i), whichever environment plays it."""

    def __init__(
        self,
        simulator: Simulator,
        episodes: int,
        envs: int | None = None,
        cores: int | None = None,
        timeout: float | None = None,
    ) -> None:
        """`cores` is the job's share of the machine, if it does not have all of it."""
        self.simulator = simulator
        self.episodes = episodes
        # On one core, workers would only add their start-up, memory and messages.
        in_process = (cores or available_cores()) == 1 and simulator.can_share_a_process
        # Otherwise two for each core, so that the cores stay busy and each policy call serves more episodes.
        usual = _ENVS_IN_PROCESS if in_process else min(2 * available_cores(), MOST_ENVS)
        self.size = min(episodes, envs or usual)
        # Only a worker can be given up on.
        self.pool = Pool(simulator, self.size, in_process or (self.size == 1 and not timeout), timeout)
        self.trace: list[np.ndarray] = []  # What the first episode of the last play saw, if that was vectors.

    def score(self, policy: Policy, seed: int) -> dict[str, Any]:
        return self.summarize(self.play(policy, seed))

    def summarize(self, episodes: list[Episode]) -> dict[str, Any]:
        scores = EpisodeScores()
        for episode in episodes:
            scores.update(sum(episode.rewards), episode.success)
        result = scores.compute()
        if (goals := self.simulator.goals) > 1 and len(episodes) >= goals:
            result["success_by_goal"] = [np.mean([e.success for e in episodes[i::goals]]).item() for i in range(goals)]
        best_reward = float(np.mean([max(episode.rewards) for episode in episodes]))
        return result | self.simulator.benchmark_scores(result["return_mean"], best_reward)

    def play(self, policy: Policy, seed: int, watch: Watch | None = None) -> list[Episode]:
        """`watch` is called before each step, with the observations."""
        # Between policy calls torch's idle threads spin, on the cores that the environments need.
        with torch_threads(1 if self.size > 1 else None), in_eval_mode(policy.agent):
            return self._play(policy, seed, watch)

    def _episode(self, seed: int, number: int) -> Episode:
        own, goals = derive_seed(seed, "episode", number), self.simulator.goals or 1
        own += number % goals - own % goals  # So that the goals come in turn.
        return Episode(own, torch.Generator().manual_seed(derive_seed(seed, "noise", number)))

    def _play(self, policy: Policy, seed: int, watch: Watch | None) -> list[Episode]:
        pool, self.trace = self.pool, []
        episodes = [self._episode(seed, number) for number in range(self.episodes)]
        waiting = iter(episodes)
        playing = {slot: next(waiting) for slot in range(self.size)}
        pool.use_only(playing)
        pool.envs.set_attr("looks_every", 1 if watch else policy.agent.options.played)
        observations = pool.reset([episode.seed for episode in playing.values()])
        actions = np.zeros(pool.envs.action_space.shape or (), np.float32)
        chunks = Chunks(self.size, policy.agent.options.played, actions.shape[1])

        def ask(slots: np.ndarray) -> np.ndarray:
            noise = torch.cat([policy.agent.draw_noise(1, playing[slot].rng) for slot in slots])
            seen, goals = np.hsplit(observations[slots], 2) if self.simulator.goals else (observations[slots], None)
            return policy.act(seen, noise=noise, goal=goals)

        with progress_bar("Evaluating", self.episodes, "episode", leave=False) as bar:
            while playing:
                if watch:
                    watch(pool.envs, observations)
                for slot, episode in playing.items():
                    if not episode.rewards:
                        episode.start = observations[slot].copy()
                if playing.get(0) is episodes[0] and observations.ndim == 2:
                    self.trace.append(observations[0].copy())
                actions[list(playing)] = chunks.next_actions(list(playing), ask)
                observations, rewards, terminated, truncated, info = pool.step(actions)
                ended = terminated | truncated
                seeds: list[int | None] = [None] * self.size
                for slot, episode in list(playing.items()):
                    episode.rewards.append(float(rewards[slot]))
                    if "success" in info:
                        episode.success = bool(episode.success or info["success"][slot])
                    if ended[slot]:
                        bar.update()
                        del playing[slot]
                        if successor := next(waiting, None):
                            playing[slot], seeds[slot] = successor, successor.seed
                if ended.any() and playing:
                    chunks.drop(ended)
                    pool.use_only(playing)
                    observations = pool.reset(seeds, ended)
        return episodes

    def close(self) -> None:
        self.pool.close()


class EpisodeScores(Metric):
    """Return and success over episodes. Success is None where the environment never reports it."""

    full_state_update = False
    returns: list[torch.Tensor]
    successes: list[torch.Tensor]

    def __init__(self) -> None:
        # One process plays every episode, so there is nothing to gather.
        super().__init__(sync_on_compute=False)
        self.add_state("returns", [], dist_reduce_fx="cat")
        self.add_state("successes", [], dist_reduce_fx="cat")

    def update(self, episode_return: float, success: bool | None) -> None:
        self.returns.append(torch.tensor([episode_return], dtype=torch.float64))
        self.successes.append(torch.tensor([torch.nan if success is None else success], dtype=torch.float64))

    def compute(self) -> dict[str, Any]:
        returns, successes = dim_zero_cat(self.returns), dim_zero_cat(self.successes)
        return {
            "episodes": len(returns),
            "success": None if successes.isnan().all() else successes.nan_to_num(0).mean().item(),
            "return_mean": returns.mean().item(),
            "returns": returns.tolist(),
        }


def intervals(scores: dict[str, Any]) -> dict[str, list[float] | None]:
    """95% intervals over episodes: Wilson's for success, and Student's for the mean return."""
    count, found = scores["episodes"], dict.fromkeys(("success_interval", "return_interval"))
    if scores["success"] is not None:
        wilson = stats.binomtest(round(scores["success"] * count), count).proportion_ci(method="wilson")
        found["success_interval"] = [float(wilson.low), float(wilson.high)]
    if count > 1:
        margin = float(stats.t.ppf(0.975, count - 1) * np.std(scores["returns"], ddof=1) / count**0.5)
        found["return_interval"] = [scores["return_mean"] - margin, scores["return_mean"] + margin]
    return found


def describe_scores(scores: dict[str, Any]) -> str:
    def interval(name: str, form: str) -> str:
        bounds = scores.get(f"{name}_interval")
        return f" (95%: {bounds[0]:{form}} to {bounds[1]:{form}})" if bounds else ""

    parts = [f"D4RL score {scores['d4rl_score']:.1f}"] if "d4rl_score" in scores else []
    parts += [f"score {scores['score']:.3f}"] if "score" in scores else []
    if scores["success"] is not None:
        parts.append(f"success {scores['success']:.0%}{interval('success', '.0%')}")
    if by_goal := scores.get("success_by_goal"):
        parts[-1] += f" [by goal: {', '.join(f'{one:.0%}' for one in by_goal)}]"
    parts.append(f"mean return {scores['return_mean']:.1f}{interval('return', '.1f')}")
    return f"{', '.join(parts)} over {scores['episodes']} episodes"
