"""A run's TensorBoard events, and any other Lightning loggers beside them."""

import hashlib
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from lightning.pytorch.loggers import Logger, MLFlowLogger, WandbLogger

from reform_pl.runs.folder import FORMAT_VERSION, RunFolder, read_versioned_json
from reform_pl.runs.identity import identity
from reform_pl.runs.settings import Built, TrainSettings
from reform_pl.storage.files import write_json
from reform_pl.training.assembling import built, class_of, named
from reform_pl.training.monitoring import EventsLogger
from reform_pl.utils.errors import import_extra


class ContinuingMLFlowLogger(MLFlowLogger):
    """MLflow drops nothing, so the points that a killed run logged after its last checkpoint would be there twice."""

    @cached_property
    def _reached(self) -> dict[str, int]:
        client, run = self.experiment, str(self.run_id)
        histories = {tag: client.get_metric_history(run, tag) for tag in client.get_run(run).data.metrics}
        return {tag: max(point.step for point in history) for tag, history in histories.items()}

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        new = {tag: one for tag, one in metrics.items() if (step or 0) > self._reached.get(tag, -1)}
        super().log_metrics(new, step)


def _is_in_mlflow(store: str, run_id: str) -> bool:
    """Whether the run is still there, and not in the bin."""
    mlflow = import_extra("mlflow", "mlflow")
    try:
        return bool(mlflow.MlflowClient(store).get_run(run_id).info.lifecycle_stage == "active")
    except mlflow.MlflowException as error:
        if error.error_code == "RESOURCE_DOES_NOT_EXIST":
            return False
        raise


class Loggers:
    def __init__(self, settings: TrainSettings, first_step: int, reports: bool = True) -> None:
        """Only rank 0 `reports`."""
        self._folder, self.others = RunFolder.of(settings), list[Logger]()
        self.events = EventsLogger(self._folder.path, first_step)
        if reports and not first_step:
            self.events.describe_run(identity(settings), ("eval/success", "eval/return_mean"))
        for name, part in named(settings.logger if reports else None).items():
            self.others.append(logger := self._opened(name, part, continues=first_step > 0))
            logger.log_hyperparams(identity(settings))

    def _opened(self, name: str, part: Built, continues: bool) -> Logger:
        """A run that continues goes on in the service's same run."""
        path, key = self._folder.path, f"logger.{name}"
        kind, notes = class_of(key, part, Logger), self._folder.logger_runs
        runs = read_versioned_json(notes)["runs"] if notes.exists() else {}
        place = repr([name, *map(part.keywords.get, ("tracking_uri", "project"))])
        place = hashlib.sha256(place.encode()).hexdigest()[:12]  # An address may hold a password.
        earlier, title = runs.get(place) if continues else None, "/".join(path.parts[-3:])
        usual: dict[str, Any] = {"save_dir": str(path)}
        if issubclass(kind, WandbLogger):
            # Without reinit, every job of a sweep would log to the first one's run.
            part = part.model_copy(update={"reinit": "create_new"} | part.keywords)
            usual |= {"name": title, "id": earlier}
        elif issubclass(kind, MLFlowLogger):
            store = f"sqlite:///{path.absolute() / 'mlflow.db'}"
            is_there = earlier and _is_in_mlflow(part.keywords.get("tracking_uri") or store, earlier)
            usual |= {"run_name": title, "run_id": earlier if is_there else None, "tracking_uri": store}
            if kind is MLFlowLogger:
                part = part.model_copy(update={"target": f"{__name__}.{ContinuingMLFlowLogger.__name__}"})
            usual |= {} if part.keywords.get("tracking_uri") else {"artifact_location": str(path.absolute() / "mlflow")}
        logger = built(key, part, Logger, **usual)
        if isinstance(logger, WandbLogger | MLFlowLogger):
            runs[place] = logger.experiment.id if isinstance(logger, WandbLogger) else logger.run_id
            write_json(notes, {"format_version": FORMAT_VERSION, "runs": runs})
        return logger

    def log_metrics(self, metrics: Mapping[str, float], step: int) -> None:
        for logger in (self.events, *self.others):
            logger.log_metrics(dict(metrics), step)

    def close(self, status: str = "success") -> None:
        self.events.finalize(status)
        while self.others:
            (logger := self.others.pop()).finalize(status)
            if isinstance(logger, WandbLogger):
                logger.experiment.finish(exit_code=int(status != "success"))
