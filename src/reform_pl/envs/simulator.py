"""A recipe for an environment that can be stored with a run and sent to a worker."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple, SupportsFloat

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.wrappers import FrameStackObservation, TransformObservation
from numpy.random.mtrand import get_bit_generator, set_bit_generator

from reform_pl.data.cameras import channels_last, pack, resized
from reform_pl.data.env_specs import check_recorded_spec, make_by_id
from reform_pl.data.spaces import entries, flatten_observation, flattened_space, is_image, join_entries
from reform_pl.data.tasks import Tasks
from reform_pl.envs.d4rl.env import d4rl_task, make_d4rl
from reform_pl.envs.goals import WithGoal, goal_in
from reform_pl.envs.metaworld.env import make_metaworld
from reform_pl.envs.ocbench.env import make_ocbench
from reform_pl.envs.ogbench.env import make_ogbench
from reform_pl.envs.pusht.env import make_pusht
from reform_pl.envs.rendering import ensure_renderer
from reform_pl.envs.tasks import WithTask
from reform_pl.utils.errors import UserError
from reform_pl.utils.physics import checked_physics
from reform_pl.utils.processes import prepare_worker
from reform_pl.utils.seeding import derive_seed


def _make_recorded(spec: str, **options: Any) -> gymnasium.Env:
    return make_by_id(check_recorded_spec(spec), **options)


_MAKERS: dict[str, Callable[..., gymnasium.Env]] = {
    "ogbench": make_ogbench,
    "ocbench": make_ocbench,
    "d4rl": make_d4rl,
    "gymnasium": make_by_id,
    "pusht": make_pusht,
    "metaworld": make_metaworld,
    "recorded": _make_recorded,
}


class Spaces(NamedTuple):
    observation_shape: tuple[int, ...]
    action_low: np.ndarray
    action_high: np.ndarray
    # What a dict of observations comes to depends on the log. It has no shape, but these entries, and these images.
    entries: Mapping[str, tuple[int, ...]] = {}
    cameras: tuple[str, ...] = ()


@dataclass(frozen=True)
class Simulator:
    """Checkpoints store these fields, so that a policy can be evaluated without its data."""

    suite: str
    id: str  # For the suite "recorded", a Gymnasium specification as JSON.
    horizon: int | None = None
    frame_stack: int = 1
    options: dict[str, Any] = field(default_factory=dict)
    renders: bool = False
    sees: dict[str, Any] | None = None  # The keywords of `as_logged`, for a dict of observations.
    goals: int = 0  # See `WithGoal`.
    tasks: dict[str, Any] | None = None  # The fields of `Tasks`, for a log that has several.

    def make(self) -> gymnasium.Env:
        own = self._make()
        env = self._with_arrays(own)
        env = WithTask(env, Tasks(**self.tasks)) if self.tasks else env
        return SeededEpisodes(WithGoal(env, own, self.goals) if self.goals else env)

    def _with_arrays(self, env: gymnasium.Env) -> gymnasium.Env:
        env = as_logged(env, **self.sees) if self.sees else env
        is_packed = self.sees and self.sees["cameras"]
        return env if is_packed else with_array_observations(env, self.frame_stack)

    def _make(self) -> gymnasium.Env:
        options = self.options | ({"max_episode_steps": self.horizon} if self.horizon else {})
        if self.renders:
            options["render_mode"] = "rgb_array"
        env = _MAKERS[self.suite](self.id, **options)
        if self.renders and "mujoco" in sys.modules:  # Other environments draw without OpenGL.
            ensure_renderer()
        actions = env.action_space
        if not isinstance(actions, gymnasium.spaces.Box) or len(actions.shape) != 1 or actions.low.dtype.kind != "f":
            raise UserError(f"The environment has discrete or structured actions ({actions}), not a vector of floats.")
        if env.spec is not None and env.spec.max_episode_steps is None:
            raise UserError(f"{env.spec.id} has no time limit, so an episode might never end. Give env.horizon=STEPS.")
        return env

    @property
    def can_share_a_process(self) -> bool:
        """Whether several copies are known to work side by side. Renderers and users' environments may not."""
        draws = self.id.startswith("visual-") or self.renders or self.options.get("cameras")
        return self.suite in ("ogbench", "ocbench", "pusht", "metaworld") and not draws

    def physics(self) -> str | None:
        """What a benchmark's scores depend on, beside the policy."""
        return checked_physics() if self.suite in ("ogbench", "ocbench", "d4rl", "metaworld") else None

    def spaces(self) -> Spaces:
        with self._make() as env:
            actions: Any = env.action_space
            if self.goals == 1:
                goal_in(env.reset(seed=0)[1])
            if not isinstance(env.observation_space, gymnasium.spaces.Dict):
                return Spaces(self._with_arrays(env).observation_space.shape or (), actions.low, actions.high)
            inner = dict(entries(env.observation_space))
        shapes = {name: space.shape or flattened_space(space).shape for name, space in inner.items()}
        return Spaces((), actions.low, actions.high, shapes, tuple(name for name in inner if is_image(inner[name])))

    def benchmark_scores(self, mean_return: float, mean_best_reward: float) -> dict[str, float]:
        if self.suite == "pusht":
            return {"score": mean_best_reward}
        return {"d4rl_score": d4rl_task(self.id).score(mean_return)} if self.suite == "d4rl" else {}

    def dump(self) -> dict[str, Any]:
        return asdict(self)

    def make_in_worker(self) -> gymnasium.Env:
        prepare_worker()
        return self.make()


class SeededEpisodes(gymnasium.Wrapper):
    """Makes an episode a function of its seed and its actions, and trims `info` to what evaluation reads.

    OGBench's environments also draw from NumPy's global generator and from their action space. Each episode gets a
    global generator of its own, and the caller's is left as it was.

    A pool steps all of its environments or none, so one with no episode left is told that it is `resting`.
    """

    def __init__(self, env: gymnasium.Env) -> None:
        super().__init__(env)
        self._bits = np.random.MT19937()
        self.resting = False

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if self.resting:
            return self._blank(), {}
        if seed is not None:
            self._bits = np.random.MT19937(derive_seed(seed, "global generator"))
            self.unwrapped.action_space.seed(seed)
        return self._with_own_generator(self.env.reset, seed=seed, options=options)[0], {}

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        if self.resting:
            return self._blank(), 0.0, False, False, {}
        observation, reward, terminated, truncated, info = self._with_own_generator(self.env.step, action)
        success = info.get("success", info.get("is_success"))
        return observation, reward, terminated, truncated, {} if success is None else {"success": bool(success)}

    def _blank(self) -> np.ndarray:
        return np.zeros(self.observation_space.shape or (), self.observation_space.dtype)

    def _with_own_generator(self, method: Any, *args: Any, **kwargs: Any) -> Any:
        outer = get_bit_generator()
        set_bit_generator(self._bits)
        try:
            return method(*args, **kwargs)
        finally:
            set_bit_generator(outer)


def as_logged(
    env: gymnasium.Env,
    vectors: Sequence[str],
    cameras: Sequence[str],
    size: Sequence[int],
    order: Sequence[int] | None = None,
) -> gymnasium.Env:
    """The `vectors` are joined, and then put in this `order`. With `cameras` it is packed: see `data.cameras`."""
    inner, (height, width) = dict(entries(env.observation_space)), size

    def state_in(observation: Mapping[str, Any]) -> np.ndarray:
        given = dict(entries(observation))
        state = np.concatenate([np.zeros(0), *(join_entries(given[name], 0) for name in vectors)]).astype(np.float32)
        return state if order is None else state[order]

    if not cameras:
        shape: tuple[int, ...] = (sum(flattened_space(inner[name]).shape[0] for name in vectors),)
        return TransformObservation(env, state_in, spaces.Box(-np.inf, np.inf, shape, np.float32))

    def observe(observation: Mapping[str, Any]) -> np.ndarray:
        given = dict(entries(observation))
        frames = np.concatenate([resized(np.asarray(given[name]), (height, width)) for name in cameras], -1)
        return pack(state_in(observation)[None], frames[None])[0].numpy()

    shape = (height, width, 1 + sum(channels_last(inner[name].shape)[2] for name in cameras))
    return TransformObservation(env, observe, spaces.Box(-np.inf, np.inf, shape, np.float32))


def with_array_observations(env: gymnasium.Env, frame_stack: int) -> gymnasium.Env:
    """Observations as `Transitions` has them: flat or an image, stacked oldest first, the first frame repeating."""
    original, space = env.observation_space, flattened_space(env.observation_space)
    env = TransformObservation(env, lambda value: flatten_observation(value, original).astype(space.dtype), space)
    if frame_stack == 1:
        return env
    low, high = (np.concatenate([bound] * frame_stack, axis=-1) for bound in (space.low, space.high))
    stacked = spaces.Box(low, high, dtype=low.dtype.type)
    return TransformObservation(
        FrameStackObservation(env, frame_stack, padding_type="reset"),
        lambda frames: np.concatenate(frames, -1),
        stacked,
    )
