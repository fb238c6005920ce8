"""OGBench's names and environments."""

import re
from dataclasses import dataclass
from typing import Any, Self

import gymnasium

from reform_pl.envs.rendering import ClosesRenderer, ensure_renderer
from reform_pl.envs.settings import Task
from reform_pl.utils.console import silence_third_parties
from reform_pl.utils.errors import UserError

TASKS = range(1, 6)
FRAME_SHAPE = (64, 64, 3)
FRAME_STACK = 3
_ID = re.compile(r"(?P<world>[\w-]+?)-(?P<style>[a-z]+)(?P<single>-singletask(-task(?P<task>\d+))?)?-v0")


@dataclass(frozen=True)
class OGBenchTask:
    """One task on one dataset, such as world `cube-single`, style `noisy`, task 1."""

    world: str
    style: str
    task: Task

    @classmethod
    def parse(cls, name: str, task: Task | None = None) -> Self:
        """Read a dataset name (`scene-play-v0`) or a single-task id (`scene-play-singletask-task2-v0`)."""
        match = _ID.fullmatch(name)
        if not match or _registered(f"{match['world']}-singletask-v0") is None:
            raise UserError(
                f"{name!r} is not an OGBench dataset with single-task rewards. "
                "An id looks like puzzle-3x3-play-singletask-task2-v0."
            )
        if task == "goals":
            if match["single"]:
                raise UserError(f"task=goals contradicts the id {name}. Use {match['world']}-{match['style']}-v0.")
            return cls(match["world"], match["style"], task)
        if match["task"]:
            if task not in (None, int(match["task"])):
                raise UserError(f"task={task} contradicts the id {name}. Give the task in one place.")
            task = int(match["task"])
        elif task is None:
            task = _default_task(match["world"]) if match["single"] else 1
        if task not in TASKS:
            raise UserError(f"task={task} does not exist: OGBench has tasks 1 to 5, and task=goals.")
        return cls(match["world"], match["style"], task)

    @staticmethod
    def dataset_in(file_name: str) -> str | None:
        """The dataset that a file name such as `scene-play-v0-val` starts with."""
        words = file_name.split("-")
        for length in range(len(words) - 1, 0, -1):
            if words[length].isalpha() and _registered("-".join([*words[:length], "singletask-v0"])):
                return "-".join([*words[: length + 1], "v0"])
        return None

    @classmethod
    def id_like(cls, name: str) -> str | None:
        """The id that a name such as `humanoidmaze-medium` or `puzzle-4x5-noisy` stands for."""
        if not (dataset := cls.dataset_in(f"{name}-clean")):
            return None
        world, style, _ = dataset.rsplit("-", 2)
        if _ID.fullmatch(name) and style != "singletask":
            return name
        is_maze = "maze" in world or "soccer" in world
        styles = {"clean": "navigate", "noisy": "explore"} if is_maze else {"clean": "play"}
        style = styles.get(style, style)
        return f"{world}-{style}-singletask-v0" if style in {*styles.values(), "noisy", "stitch"} else None

    @property
    def dataset(self) -> str:
        return f"{self.world}-{self.style}-v0"

    @property
    def is_visual(self) -> bool:
        return self.world.startswith("visual-")

    @property
    def env_id(self) -> str:
        return f"{self.world}-v0" if self.task == "goals" else f"{self.world}-singletask-task{self.task}-v0"


def require_ogbench() -> None:
    """Importing it registers its environments."""
    try:
        import ogbench  # noqa: F401
    except ImportError as error:
        raise UserError(
            f"This needs OGBench ({error}). From Python 3.13 it is not installed with reform_pl, because it depends on "
            "labmaze, which has no wheel there. It never uses labmaze, so in a clone of reform_pl, run:\n"
            'pip install ".[ogbench]" && pip install --no-deps "ogbench>=1.2,<2" dm_control==1.0.34'
        ) from error


def _registered(env_id: str) -> object | None:
    require_ogbench()
    return gymnasium.registry.get(env_id)


def _default_task(world: str) -> int:
    with make_ogbench(f"{world.removeprefix('visual-')}-singletask-v0") as env:
        env.reset(seed=0)
        task = env.get_wrapper_attr("cur_task_id")
    return int(task)


def make_ogbench(env_id: str, **options: Any) -> gymnasium.Env:
    silence_third_parties()
    require_ogbench()
    if env_id.startswith("visual-"):
        ensure_renderer()
    env = gymnasium.make(env_id, disable_env_checker=True, **options)
    # The manipulation worlds settle the scene with random actions on reset, drawn from an action space that a
    # property makes anew, unseeded, on each access. One lasting space can be seeded.
    world = env.unwrapped
    if isinstance(getattr(type(world), "action_space", None), property):
        world.__class__ = type(type(world).__name__, (type(world),), {"action_space": world.action_space})
    return ClosesRenderer(env)
