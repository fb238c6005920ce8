"""OCBench's names and environments, and episodes from its scripted experts."""

from typing import Any

import gymnasium
import numpy as np

from reform_pl.envs.rendering import ClosesRenderer
from reform_pl.utils.console import silence_third_parties
from reform_pl.utils.errors import UserError, did_you_mean, import_extra
from reform_pl.utils.seeding import derive_seed, numpy_global_seed


def lite_tasks() -> dict[str, Any]:
    """Each dataset's name, with the Gymnasium specification of its environment for a CPU."""
    import_extra("ocbench", "ocbench")
    specs = gymnasium.registry.items()
    return {name.replace("-cpu-", "-"): spec for name, spec in specs if "-cpu-lite-" in name and "visual" not in name}


def known_dataset(name: str | None) -> str:
    if (dataset := (name or "").replace("-cpu-", "-")) not in (known := lite_tasks()):
        raise UserError(
            "env=ocbench needs one of OCBench's lite tasks, as in env.id=block-lite-single-task1-v0."
            + did_you_mean(dataset, known)
        )
    return dataset


def make_ocbench(dataset: str, **options: Any) -> gymnasium.Env:
    silence_third_parties()
    return ClosesRenderer(gymnasium.make(lite_tasks()[dataset], disable_env_checker=True, **options))


class Expert:
    """A simulator and the controller that drives it, with its own rate of mistakes and range of speeds."""

    def __init__(self, dataset: str) -> None:
        self.env, family = make_ocbench(dataset), dataset.partition("-")[0]
        self._controller = getattr(import_extra("ocbench.oracles", "ocbench"), f"{family.title()}Controller")

    def episode(self, seed: int) -> dict[str, np.ndarray]:
        """The columns of an OCBench file, with one more observation than steps. A function of `seed` alone."""
        with numpy_global_seed(derive_seed(seed, "expert")):
            observation, info = self.env.reset(seed=seed)
            (controller := self._controller(self.env)).reset(observation, info)
            seen, steps, is_over = [observation], [], False
            while not is_over:
                action = np.clip(controller.select_action(observation, info), -1, 1).astype(np.float32)
                observation, reward, terminated, truncated, info = self.env.step(action)
                is_over = terminated or truncated or controller.done
                seen.append(observation)
                steps.append((action, reward, not terminated, is_over))
        columns = dict(zip(("actions", "rewards", "masks", "terminals"), zip(*steps, strict=True), strict=True))
        return {key: np.array(values, np.float32) for key, values in ({"observations": seen} | columns).items()}
