"""hydra/launcher=stacked. Hydra takes launchers only from this namespace, which every Hydra program imports."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.utils import JobReturn, JobStatus, env_override, run_job, setup_globals
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig, open_dict


class StackedLauncher(Launcher):
    """Each job of `reform_pl.train` answers with its settings, and they are then trained together."""

    def __init__(self, **_: Any) -> None:
        """Its settings are checked when it launches."""

    def setup(self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig) -> None:
        self.context, self.task, self.config = hydra_context, task_function, config

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> Sequence[JobReturn]:
        from reform_pl.runs.cli import JobFailed, plain, wants_scores
        from reform_pl.runs.settings import TrainSettings
        from reform_pl.training.command import DIVERGED, score_of
        from reform_pl.training.search import worst_score
        from reform_pl.training.sweep import LauncherSettings, train_sweep
        from reform_pl.utils.errors import UserError

        setup_globals()
        launcher = LauncherSettings.of(plain(self.config.hydra.launcher))
        jobs = [self._run(overrides, number) for number, overrides in enumerate(job_overrides, initial_job_idx)]
        ready = [job for job in jobs if job.status == JobStatus.COMPLETED]
        ready = [job for job in ready if isinstance(job.return_value, TrainSettings)]
        variables = [plain(job.hydra_cfg.hydra.job.env_set) for job in ready if job.hydra_cfg] or [{}]
        if any(one != variables[0] for one in variables):
            raise UserError("A stack's jobs share a process, so hydra.job.env_set must be the same for all of them.")
        with env_override(variables[0]):
            results = train_sweep([job.return_value for job in ready], launcher, Path(self.config.hydra.sweep.dir))
        for job, result in zip(ready, results, strict=True):
            if result:
                job.return_value = score_of(job.return_value, result, wants_scores(self.config.hydra))
            elif result == DIVERGED and (worst := worst_score(self.config.hydra)) is not None:
                job.return_value = worst
            else:
                job.return_value, job.status = JobFailed(), JobStatus.FAILED
        return jobs

    def _run(self, overrides: Sequence[str], number: int) -> JobReturn:
        config = self.context.config_loader.load_sweep_config(self.config, list(overrides))
        with open_dict(config):
            config.hydra.job.id = config.hydra.job.num = number
        return run_job(self.task, config, "hydra.sweep.dir", "hydra.sweep.subdir", self.context)
