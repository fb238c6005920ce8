"""What a person watches: the progress bar and TensorBoard."""

import io
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.callbacks.progress.tqdm_progress import Tqdm
from lightning.pytorch.loggers import TensorBoardLogger
from PIL import Image
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard.summary import hparams

from reform_pl.utils.console import progress_bar


class EventsLogger(TensorBoardLogger):
    """TensorBoard events straight in the run folder, and no other file."""

    def __init__(self, folder: Path, first_step: int) -> None:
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

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """See `describe_run`."""

    def save(self) -> None:
        """The base class would write hparams.yaml, which config.yaml makes redundant."""


class ProgressBar(TQDMProgressBar):
    """Over all of a run's updates, not an epoch's, and quiet enough for a cluster's log file.

    It also logs updates per second, without the pauses for compiling, saving and evaluating.
    """

    def __init__(self, last: int, pauses_after: Callable[[int], Any], title: str = "Training") -> None:
        super().__init__()
        self.last, self.pauses_after, self.title = last, pauses_after, title
        self._since: tuple[float, int] | None = None

    def on_train_start(self, *_: Any) -> None:
        bar = progress_bar(self.title, self.last, "update", initial=self.trainer.global_step, smoothing=0)
        self.train_progress_bar = cast(Any, bar)

    def init_validation_tqdm(self) -> Tqdm:
        return Tqdm(disable=True)

    def on_train_epoch_start(self, *_: Any) -> None:
        """The base class would start the bar again."""

    def on_train_batch_end(self, trainer: Any, agent: Any, outputs: Any, *_: Any) -> None:
        now, step, bar = time.perf_counter(), trainer.global_step, self.train_progress_bar
        if self._since and step % trainer.log_every_n_steps == 0:
            bar.set_postfix(loss=f"{outputs['loss/total'].mean().item():.3g}", refresh=False)
            agent.log_scalars({"speed/updates_per_second": (step - self._since[1]) / (now - self._since[0])})
            self._since = None
        self._since = None if self.pauses_after(step) else self._since or (now, step)
        if bar.n == bar.initial:  # The first update compiles, which says nothing of the time that is left.
            bar.unpause()
        bar.update()
        if step == self.last:  # Before the last evaluation prints.
            bar.close()
