"""A recipe for an environment that can be stored with a run and sent to a worker."""

from dataclasses import asdict, dataclass
from typing import Any, SupportsFloat

import gymnasium
import numpy as np
from numpy.random.mtrand import get_bit_generator, set_bit_generator

from reform_pl.envs.ogbench import make_ogbench
from reform_pl.processes import prepare_worker
from reform_pl.seeding import derive_seed


@dataclass(frozen=True)
class Simulator:
    suite: str
    id: str

    def make(self) -> gymnasium.Env:
        return SeededEpisodes(make_ogbench(self.id))

    def shapes(self) -> tuple[tuple[int, ...], int]:
        """The observation's shape and the action's length."""
        with self.make() as env:
            observations, actions = env.observation_space.shape, env.action_space.shape
        assert observations is not None and actions is not None
        return observations, actions[0]

    def dump(self) -> dict[str, Any]:
        return asdict(self)

    def make_in_worker(self) -> gymnasium.Env:
        prepare_worker()
        return self.make()


class SeededEpisodes(gymnasium.Wrapper):
    """Makes an episode a function of its seed and its actions, and trims `info` to what evaluation reads.

    OGBench's environments also draw from NumPy's global generator and from their action space. Each episode gets a
    global generator of its own, and the caller's is left as it was.
    """

    def __init__(self, env: gymnasium.Env) -> None:
        super().__init__(env)
        self._bits = np.random.MT19937()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if seed is not None:
            self._bits = np.random.MT19937(derive_seed(seed, "global generator"))
            self.unwrapped.action_space.seed(seed)
        observation, _ = self._with_own_generator(self.env.reset, seed=seed, options=options)
        return observation, {}

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self._with_own_generator(self.env.step, action)
        success = info.get("success", info.get("is_success"))
        return observation, reward, terminated, truncated, {} if success is None else {"success": bool(success)}

    def _with_own_generator(self, method: Any, *args: Any, **kwargs: Any) -> Any:
        outer = get_bit_generator()
        set_bit_generator(self._bits)
        try:
            return method(*args, **kwargs)
        finally:
            set_bit_generator(outer)
