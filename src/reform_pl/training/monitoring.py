"""What a person watches: the progress bar and TensorBoard."""

import io
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from PIL import Image
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard.summary import hparams
from tqdm import tqdm

from reform_pl.support.console import progress_bar


class EventsLogger(TensorBoardLogger):
    """TensorBoard events straight in the run folder, and no other file."""

    def __init__(self, folder: Path, first_step: int) -> None:
        # TensorBoard reads files in the order of their names, which tell their age only to the second.
        while any(folder.glob(f"events.out.tfevents.{int(time.time()):010}.*")):
            time.sleep(0.02)
        # purge_step hides what a killed run logged after its last checkpoint.
        super().__init__(folder, name="", version="", default_hp_metric=False, purge_step=first_step + 1)

    def describe_run(self, settings: dict[str, Any], scores: tuple[str, ...]) -> None:
        """Fill the HParams tab. Unlike `log_hyperparams`, this adds no made-up first point to the scores' curves."""
        flat = {key: value if isinstance(value, int | float) else str(value) for key, value in settings.items()}
        for summary in hparams(flat, dict.fromkeys(scores, 0)):
            self.experiment.file_writer.add_summary(summary)

    def log_image(self, tag: str, content: bytes, step: int) -> None:
        """A PNG or a GIF, which TensorBoard plays. `add_video` would need moviepy to do the same."""
        width, height = Image.open(io.BytesIO(content)).size
        image = Summary.Image(height=height, width=width, colorspace=3, encoded_image_string=content)
        self.experiment.file_writer.add_summary(Summary(value=[Summary.Value(tag=tag, image=image)]), step)

    def save(self) -> None:
        """The base class would write hparams.yaml, which config.yaml makes redundant."""


class Progress(Callback):
    """One bar over the whole run, and updates per second without the pauses for compiling and evaluating."""

    def __init__(self, log_every: int, pauses_after: Callable[[int], bool]) -> None:
        self.log_every = log_every
        self.pauses_after = pauses_after
        self._bar: tqdm | None = None
        self._since: tuple[float, int] | None = None

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        if self._since is None and self._bar is not None:
            self._since = (time.perf_counter(), trainer.global_step)

    def on_train_batch_end(self, trainer: Trainer, agent: Any, outputs: Any, *_: Any) -> None:
        step = trainer.global_step
        if self._bar is None:
            self._bar = progress_bar("Training", trainer.max_steps, "update", initial=step, smoothing=0.05)
        else:
            self._bar.update(step - self._bar.n)
        if self._since and step % self.log_every == 0:
            self._bar.set_postfix(loss=f"{float(outputs['loss/total']):.3g}", refresh=False)
            started, first = self._since
            agent.log_scalars({"speed/updates_per_second": (step - first) / (time.perf_counter() - started)})
            self._since = None
        if self.pauses_after(step):
            self._since = None
        if step == trainer.max_steps:
            self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_exception(self, *_: Any) -> None:
        self.close()
