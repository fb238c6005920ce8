"""Meta-World, from cameras, with demonstrations by its scripted experts."""

from dataclasses import replace
from typing import Any

from reform_pl.envs.custom import CustomSuite
from reform_pl.envs.metaworld.collecting import demonstrations
from reform_pl.envs.metaworld.env import CAMERAS, known_task
from reform_pl.envs.settings import DataSettings, EnvSettings
from reform_pl.envs.simulator import Simulator
from reform_pl.envs.suite import Dataset, Record
from reform_pl.utils.errors import UserError
from reform_pl.utils.physics import installed_physics

EPISODES = 25


class MetaWorldSuite(CustomSuite):
    validation_share = 0.0
    can_collect = True

    def __init__(self, env: EnvSettings, task: int | None) -> None:
        super().__init__(env, task)
        self.problem = known_task(env.id)

    def reading_options(self, data: DataSettings) -> dict[str, Any]:
        return {"is_benchmark": data.source == "collect" or not data.path}

    def run_name(self, data: DataSettings) -> str:
        return f"metaworld-{self.problem}" if self.env.name == "metaworld" else self.env.name

    def simulator(self, data: DataSettings) -> Simulator:
        return replace(
            self._simulator("metaworld", self.problem), options=self.env.options | {"cameras": _cameras(data)}
        )

    def load(self, data: DataSettings, began_on: Record | None = None) -> Dataset:
        if data.path:
            return super().load(data, began_on)
        if data.source == "official":
            raise UserError("Meta-World has no official data. Give data.source=collect, or your own in data.path.")
        physics = began_on["physics"] if began_on and "physics" in began_on else installed_physics()
        recipe = (self.problem, _cameras(data), data.episodes or EPISODES, data.seed)
        folder = demonstrations(*recipe, physics, data.dir, data.workers)
        located = {"source": "collect", "path": folder, "cameras": [f"obs/{name}" for name in _cameras(data)]}
        dataset = super().load(data.model_copy(update=located), began_on)
        return replace(dataset, origin="collected", physics=physics)


def _cameras(data: DataSettings) -> list[str]:
    names = ["corner"] if data.cameras is None else [name.rpartition("/")[2] for name in data.cameras]
    if not set(names) <= CAMERAS.keys():
        raise UserError(f"env=metaworld has the data.cameras {' and '.join(CAMERAS)}, not {data.cameras}.")
    return names
