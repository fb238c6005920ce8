"""Meta-World (Yu et al., 2019) as a robot would have it: cameras and the hand's own state, and no object's pose."""

import warnings
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from reform_pl.envs.rendering import ensure_renderer
from reform_pl.utils.errors import UserError, did_you_mean, import_extra

HORIZON, STATE_DIM, SIDE = 500, 4, 192
CAMERAS = {"corner": "corner2", "wrist": "gripperPOV"}  # Our names for two of Meta-World's.
# Nearer and narrower than Meta-World has it, so that the table fills the picture.
_CORNER, _CORNER_DEGREES = (0.75, 0.075, 0.7), 45
_POSITIONS = (4, 5, 6, 36, 37, 38)  # In Meta-World's own observation.


def known_task(name: str | None) -> str:
    names = [key.removesuffix("-v3") for key in import_extra("metaworld.env_dict", "metaworld").ALL_V3_ENVIRONMENTS]
    if (task := (name or "").removesuffix("-v3")) not in names:
        raise UserError(f"env=metaworld needs one of its 50 tasks, as in env.id=hammer.{did_you_mean(task, names)}")
    return task


def make_metaworld(task: str, max_episode_steps: int = HORIZON, **options: Any) -> gymnasium.Env:
    return gymnasium.wrappers.TimeLimit(MetaWorld(task, **options), min(max_episode_steps, HORIZON))


class MetaWorld(gymnasium.Env):
    """Each step costs 1, and success ends the episode."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 80}  # noqa: RUF012

    def __init__(
        self,
        task: str,
        cameras: Sequence[str] = ("corner",),
        render_mode: str | None = None,
        degrees: float = _CORNER_DEGREES,
        positions: bool = False,
    ) -> None:
        """`degrees` is the corner camera's field of view. `positions` adds the object's and the goal's to the state."""
        if not isinstance(degrees, int | float) or not 0 < degrees < 180:
            raise UserError(f"env.options.degrees must be a field of view between 0 and 180, not {degrees!r}.")
        self.cameras, self.render_mode = cameras, render_mode
        self._entries = [*range(STATE_DIM), *(_POSITIONS if positions else ())]
        self.looks_every = 1  # Drawing costs far more than a step, and a policy with chunks seldom looks.
        if cameras or render_mode:
            ensure_renderer()
        name = f"{known_task(task)}-v3"
        self.world: Any = import_extra("metaworld.env_dict", "metaworld").ALL_V3_ENVIRONMENTS[name]()
        self._expert = import_extra("metaworld.policies", "metaworld").ENV_POLICY_MAP[name]()
        # A new layout at each reset, from the seed, with the goal there for the expert to see.
        self.world._freeze_rand_vec = self.world._partially_observable = False
        self.world.seeded_rand_vec = self.world._set_task_called = True
        self.world.__dict__.pop("sawyer_observation_space", None)
        corner = self.world.model.camera(CAMERAS["corner"])
        corner.pos, corner.fovy = _CORNER, degrees
        self._renderer: Any = None
        self.action_space = spaces.Box(-1, 1, (4,))
        frames = {camera: spaces.Box(0, 255, (SIDE, SIDE, 3), np.uint8) for camera in cameras}
        self.observation_space = spaces.Dict({"state": spaces.Box(-np.inf, np.inf, (len(self._entries),)), **frames})

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.world.seed(int(self.np_random.integers(2**32)))
        self._whole_state = self.world.reset()[0]
        # Meta-World draws two layouts, and until its next step would show the first one's goal.
        import_extra("mujoco", "metaworld").mj_kinematics(self.world.model, self.world.data)
        for site in self.world._target_site_config:
            self.world._set_pos_site(*site)
        return self._observe(), {}

    def step(self, action: np.ndarray) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self._whole_state, *_, info = self.world.step(action)
        success = bool(info["success"])
        return self._observe(), success - 1.0, success, False, {"success": success}

    def expert_action(self) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):  # That its actions will be clipped.
            return self._expert.get_action(self._whole_state.copy()).clip(-1, 1).astype(np.float32)

    def render(self) -> Any:
        return self.draw("corner")

    def draw(self, camera: str) -> np.ndarray:
        import mujoco

        if self._renderer is None:
            self.world.model.vis.quality.offsamples = 0
            self._renderer = mujoco.Renderer(self.world.model, SIDE, SIDE)
            for flag in (mujoco.mjtRndFlag.mjRND_SHADOW, mujoco.mjtRndFlag.mjRND_REFLECTION):
                self._renderer.scene.flags[flag] = False
        self._renderer.update_scene(self.world.data, CAMERAS[camera])
        frame = self._renderer.render()
        return frame[::-1, ::-1].copy() if camera == "corner" else frame  # That one is mounted upside down.

    def close(self) -> None:
        if self._renderer:
            self._renderer.close()
            self._renderer = None

    def _observe(self) -> dict[str, np.ndarray]:
        if self.world.curr_path_length % self.looks_every == 0:
            self._frames = {camera: self.draw(camera) for camera in self.cameras}
        return {"state": self._whole_state[self._entries].astype(np.float32), **self._frames}
