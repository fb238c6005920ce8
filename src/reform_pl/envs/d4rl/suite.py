"""D4RL, from its original HDF5 files."""

import os
from dataclasses import replace
from pathlib import Path

from reform_pl.envs.d4rl.env import d4rl_task
from reform_pl.envs.settings import DataSettings, EnvSettings, Task
from reform_pl.envs.simulator import Simulator
from reform_pl.envs.suite import Dataset, Record, Suite
from reform_pl.storage.download import DownloadError, download
from reform_pl.storage.files import existing_path
from reform_pl.utils.errors import UserError

OFFICIAL_URL = "http://rail.eecs.berkeley.edu/datasets/offline_rl"


class D4RLSuite(Suite):
    has_official = True
    data_keys = Suite.data_keys | {"columns"}

    def __init__(self, env: EnvSettings, task: Task | None) -> None:
        super().__init__(env, task)
        self.problem = d4rl_task(env.id)
        self.reward_offset = -1 if self.problem.is_maze else 0

    def run_name(self, data: DataSettings) -> str:
        return str(self.env.id) if self.env.name == "d4rl" else self.env.name

    def simulator(self, data: DataSettings) -> Simulator:
        return self._simulator("d4rl", str(self.env.id))

    def load(self, data: DataSettings, began_on: Record | None = None) -> Dataset:
        from reform_pl.data.logs.episodes import to_transitions_as_d4rl
        from reform_pl.data.logs.reading import rows_as_they_come

        path = existing_path(data.single_path or self._official(data))
        steps = rows_as_they_come(path, data.columns)
        maze = self.problem.is_maze
        # In a maze a terminal row only says that the ant is at the goal; the episode goes on.
        transitions = to_transitions_as_d4rl(steps, (-1, 1), resets_at_terminals=not maze)
        if maze:
            transitions = replace(transitions, rewards=transitions.rewards + self.reward_offset)
        is_published = bool(self.problem.sha256) or len(steps) == self.problem.rows  # A checksum has been compared.
        origin = "file" if data.path else self._origin_in_the_cache(path, is_published, data)
        return Dataset(self._as_observed(transitions), origin)

    def _official(self, data: DataSettings) -> Path:
        cache = data.dir or Path(os.environ.get("D4RL_DATASET_DIR") or "~/.d4rl/datasets").expanduser()
        path = cache / Path(self.problem.file).name
        url = f"{(data.url or OFFICIAL_URL).rstrip('/')}/{self.problem.file}"
        try:
            download(url, path, timeout=data.timeout, retries=data.retries, sha256=self.problem.sha256)
        except DownloadError as error:
            raise UserError(
                f"{error}\nPut the official file there, set data.url to a mirror, or give data.path."
            ) from error
        return path
