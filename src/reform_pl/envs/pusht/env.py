"""Push-T (Chi et al., 2023): a disc pushes a T-shaped block onto its outline."""

import os
from typing import Any

import gymnasium
import numpy as np

from reform_pl.data.env_specs import make_by_id
from reform_pl.utils.console import progress_bar
from reform_pl.utils.errors import import_extra

ENV_ID = "gym_pusht/PushT-v0"
STATE_SHAPE = (5,)  # The disc's x and y; the block's x, y and angle.
_TABLE_SIZE = 512


def make_pusht(env_id: str = ENV_ID, **options: Any) -> gymnasium.Env:
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
    import_extra("gym_pusht.envs", "pusht")
    return make_by_id(env_id, **options)


def mirrored(rows: np.ndarray) -> np.ndarray:
    """States [n, 5] or actions [n, 2], reflected in the goal's axis. The block and the reward have that symmetry,
    and the walls have it to a pixel, so a demonstration's mirror image is one too."""
    if rows.shape[1] == 2:
        return _TABLE_SIZE - rows[:, ::-1]
    return np.hstack([mirrored(rows[:, :2]), mirrored(rows[:, 2:4]), (np.pi / 2 - rows[:, 4:]) % (2 * np.pi)])


def outcomes(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The simulator's reward for arriving in each of `states` [n, 5], and whether that is a success."""
    poses, pose_of_state = np.unique(states[:, 2:], axis=0, return_inverse=True)
    coverage = np.empty(len(poses))
    with make_pusht() as env:
        env.reset(seed=0)
        world: Any = env.unwrapped
        for index, (x, y, angle) in enumerate(poses.tolist()):
            _place_block(world, x, y, angle)
            coverage[index] = world._get_coverage() / world.success_threshold
    coverage = coverage[pose_of_state.reshape(-1)]
    return np.minimum(coverage, 1), coverage > 1


def drawn(states: np.ndarray) -> np.ndarray:
    """[n, 5] -> the simulator's own pictures of them [n, 96, 96, 3]."""
    with make_pusht(obs_type="pixels") as env, progress_bar("Drawing", len(states), "frame", leave=False) as bar:
        frames = np.empty((len(states), *env.reset(seed=0)[0].shape), np.uint8)
        world: Any = env.unwrapped
        for frame, state in zip(frames, states.tolist(), strict=True):
            world.agent.position = state[:2]
            _place_block(world, *state[2:])
            for body in (world.agent, world.block):
                world.space.reindex_shapes_for_body(body)
            frame[:] = world.get_obs()
            bar.update()
    return frames


def _place_block(world: Any, x: float, y: float, angle: float) -> None:
    """The angle first, as turning shifts the block. The simulator's own reset_to_state has them the other way."""
    world.block.angle = angle
    world.block.position = (x, y)
