"""Any Minari dataset with continuous actions, evaluated in the environment that it records."""

import json
import os
from pathlib import Path
from unittest import mock

from reform_pl.data.formats.minari_folder import data_folder, read_metadata
from reform_pl.data.log_options import READING_VERSION
from reform_pl.envs.custom import CustomSuite, log_options
from reform_pl.envs.settings import DataSettings
from reform_pl.envs.simulator import Simulator
from reform_pl.envs.suite import Dataset, Origin, Record, Suite
from reform_pl.storage.download import is_offline
from reform_pl.storage.files import existing_path, lock_beside, locked
from reform_pl.utils.errors import UserError, import_extra


class MinariSuite(Suite):
    validation_share = 0.1
    has_official = True
    data_keys = CustomSuite.data_keys - {"columns", "cameras", "image_size", "decimal", "time_axis", "mask"}

    def simulator(self, data: DataSettings) -> Simulator | None:
        metadata = read_metadata(self._folder(data))
        for_collection, for_evaluation = metadata.get("env_spec"), metadata.get("eval_env_spec")
        spec = for_evaluation or for_collection
        # The evaluation specifications of the umaze datasets mirror the walls (Minari issue 304).
        if "umaze" in metadata["dataset_id"] and for_collection and for_evaluation:
            horizon = json.loads(for_evaluation).get("max_episode_steps")
            spec = json.dumps(json.loads(for_collection) | {"max_episode_steps": horizon})
        return self._simulator("recorded", spec) if spec else None

    def load(self, data: DataSettings, began_on: Record | None = None) -> Dataset:
        from reform_pl.envs.loading import read_log

        folder = self._folder(data)
        is_benchmark = _is_faramas(read_metadata(folder)["dataset_id"])
        options = log_options(data, columns=None, cameras=None, image_size=None, is_benchmark=is_benchmark)
        transitions = read_log(data_folder(folder), options).transitions
        origin: Origin = "official" if data.path is None and _is_faramas(self._id()) else "file"
        return Dataset(self._as_observed(transitions), origin, reading=None if is_benchmark else READING_VERSION)

    def run_name(self, data: DataSettings) -> str:
        if self.env.name != "minari":
            return self.env.name
        return read_metadata(self._folder(data))["dataset_id"] if data.path else self._id()

    def _id(self) -> str:
        if self.env.id is None:
            raise UserError("env=minari needs a dataset: env.id=D4RL/door/human-v2, or data.path=FOLDER.")
        return self.env.id

    def _folder(self, data: DataSettings) -> Path:
        if data.single_path:
            return existing_path(data.single_path)
        root = data.dir or Path(os.environ.get("MINARI_DATASETS_PATH") or "~/.minari/datasets").expanduser()
        folder = root / self._id()
        if not (folder / "data").is_dir():
            if is_offline():
                raise UserError(f"{folder} is not there, and REFORM_PL_OFFLINE forbids downloading it. Give data.path.")
            with locked(lock_beside(folder)):
                if not (folder / "data").is_dir():
                    _download(self._id(), root)
        return folder


def _is_faramas(dataset_id: str) -> bool:
    """Minari keeps a user's own datasets beside downloaded ones, so only these namespaces are benchmarks."""
    return str(dataset_id).split("/")[0] in ("D4RL", "mujoco")


def _download(dataset_id: str, root: Path) -> None:
    minari = import_extra("minari", "minari")
    # Into a scratch folder first, so that an interrupted download is never taken for the dataset.
    scratch = root / ".downloading"
    try:
        with mock.patch.dict(os.environ, {"MINARI_DATASETS_PATH": str(scratch)}):
            minari.download_dataset(dataset_id, force_download=True)
        (scratch / dataset_id).replace(root / dataset_id)
    except Exception as error:  # Minari passes on whatever its storage back end raises.
        cause = (str(error).splitlines() or [type(error).__name__])[0]
        raise UserError(f"Could not download {dataset_id}: {cause}\nCheck the id, or give data.path.") from error
