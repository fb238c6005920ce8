"""What happens at which update. Updates are counted from the start of offline training."""

import math
from pathlib import Path
from typing import cast

from reform_pl.data.automatic import MOST_STEPS, choose_steps
from reform_pl.envs.suite import Record
from reform_pl.runs.folder import RunFolder, kept_checkpoint
from reform_pl.runs.settings import TrainSettings


def with_steps(settings: TrainSettings, data: Record | None) -> TrainSettings:
    """Until the `data` has been described, `steps=auto` is the most that it can be. It never shortens a run."""
    if settings.steps != "auto":
        return settings
    folder, steps = RunFolder.of(settings), choose_steps(data["transitions"]) if data else MOST_STEPS
    if folder.config.exists() and folder.checkpoint.exists():
        begun = cast(int, folder.read_settings().steps)
        steps = begun if folder.has_fine_tuned else max(steps, begun)
    return settings.model_copy(update={"steps": steps})


class Schedule:
    def __init__(self, settings: TrainSettings) -> None:
        self.settings, self.online, self.offline = settings, settings.online, cast(int, settings.steps)
        self.last = self.offline + math.ceil(self.online.steps * self.online.updates_per_step)
        self.folder = RunFolder.of(settings)

    def allowed_by(self, env_steps: int) -> int:
        """How many updates are made before more steps than these are played."""
        earned = self.offline + math.floor(env_steps * self.online.updates_per_step)
        return self.last if env_steps >= self.online.steps else earned

    def evaluates_at(self, step: int) -> bool:
        every, online = self.settings.eval.every, math.ceil(self.online.eval_every * self.online.updates_per_step)
        due_online = step > self.offline and online > 0 and (step - self.offline) % online == 0
        return due_online or step in (self.offline, self.last) or (every > 0 and step % every == 0)

    def files_at(self, step: int) -> list[Path]:
        """The checkpoints that are due. The last comes last, so that no run continues from beyond a missing copy."""
        checkpoint, folder = self.settings.checkpoint, self.folder
        if checkpoint.keep_every and step % checkpoint.keep_every == 0:
            return [kept_checkpoint(folder.path, step), folder.checkpoint]
        return [folder.checkpoint] if step % checkpoint.every == 0 or self.evaluates_at(step) else []
