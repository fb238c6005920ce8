"""Reading a file in OGBench's format and giving it one task's rewards."""

from pathlib import Path

import numpy as np

from reform_pl.data.array_checks import as_finite_floats, as_flags, as_observations, require_equal_lengths
from reform_pl.data.formats.npz import NpzFile
from reform_pl.data.transitions import Transitions, row_numbers
from reform_pl.envs.ogbench.env import FRAME_SHAPE, FRAME_STACK, OGBenchTask, make_ogbench, require_ogbench
from reform_pl.utils import memory
from reform_pl.utils.errors import UserError
from reform_pl.utils.seeding import numpy_global_seed


def read_ogbench(path: Path, task: OGBenchTask) -> Transitions:
    require_ogbench()
    from ogbench.relabel_utils import relabel_dataset

    file = NpzFile(path)
    # Rewards come from the physics, so there is no need to render.
    env_id = task.env_id.removeprefix("visual-")
    with numpy_global_seed(0), make_ogbench(env_id) as env:
        env.reset(seed=0)
        physics = ["qpos", "button_states"] if hasattr(env.unwrapped, "_num_buttons") else ["qpos"]
        shape = FRAME_SHAPE if task.is_visual else env.observation_space.shape
        physics = [] if task.task == "goals" else physics
        _check_layout(file, task, ["observations", "actions", "terminals", *physics], shape)

        # An episode's last row is only the state after its last step.
        last_rows = as_flags("terminals", file["terminals"].reshape(-1))
        last_rows[-1:] = True
        rows = row_numbers(len(last_rows))[~last_rows]
        labels = {key: as_finite_floats(key, file[key])[rows] for key in physics}
        if physics:
            relabel_dataset(env_id, env, labels)
        else:
            labels = dict.fromkeys(("rewards", "masks"), np.ones(len(rows), np.float32))

    actions = as_finite_floats("actions", file["actions"])[rows]
    return Transitions(
        states=as_observations("observations", _observations(file, task)),
        state_index=rows,
        actions=actions,
        rewards=labels["rewards"],
        masks=labels["masks"],
        episode_ends=last_rows[rows + 1],
        action_low=np.full(actions.shape[1], -1, np.float32),
        action_high=np.full(actions.shape[1], 1, np.float32),
        frame_stack=FRAME_STACK if task.is_visual else 1,
    )


def _observations(file: NpzFile, task: OGBenchTask) -> np.ndarray:
    header = file.headers["observations"]
    if task.is_visual and header.dtype == np.uint8 and header.nbytes > memory.available_memory() / 2:
        return file.memory_mapped("observations")
    return file["observations"]


def _check_layout(file: NpzFile, task: OGBenchTask, keys: list[str], observation_shape: tuple[int, ...] | None) -> None:
    if missing := [key for key in keys if key not in file]:
        raise UserError(
            f"{file.path} is not an OGBench file for {task.world}: it lacks {', '.join(missing)}. "
            f"It holds: {', '.join(file) or 'nothing'}."
        )
    require_equal_lengths({key: sum(file.headers[key].shape[:1]) for key in keys})
    found = file.headers["observations"].shape[1:]
    if found != observation_shape:
        raise UserError(
            f"The observations in {file.path} have shape {found}, but {task.world} gives {observation_shape}. "
            "Choose the env that the file was made in."
        )
    if len(file.headers["actions"].shape) != 2:
        raise UserError(f"actions in {file.path} must be [rows, action_dim], not {file.headers['actions'].shape}.")
    memory.require_memory((file.headers[key] for key in keys if key != "observations" or not task.is_visual), file.path)
