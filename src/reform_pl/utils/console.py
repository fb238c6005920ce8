"""What reaches the terminal."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from tqdm import tqdm

from reform_pl.utils.errors import printable

# Warnings about choices that are made inside this package or its dependencies, not by the user.
_UNACTIONABLE = (
    r"Found \d+ module\(s\) in eval mode",  # A pretrained model is meant to be.
    r".*precision lowered by casting",
    r".*DISPLAY environment variable is missing",
    r".*Failed to open display",
    r".*LeafSpec.* is deprecated",
    r".*torch\.jit\.\w+.* is deprecated",
    r".*resuming from a checkpoint that ended before the epoch ended",
    r".*GPU available but not used",
    r".*`broadcast_buffers` is deprecated",
    r"Grad strides do not match bucket view",
    r".*not in the possible render_modes \(\[\]\)",
    r".*TensorFloat32 tensor cores",
    r"Be aware that when using `ckpt_path`, callbacks",  # They may change between starts.
    r"Checkpoint directory .* exists and is not empty",
    r".*The lr scheduler dict contains the key",  # The agent steps its schedulers.
)


class _AboveProgressBar(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        message = printable(record.getMessage(), keep="\n")
        with suppress(OSError):  # A server or a run outlives whoever was reading it.
            if record.levelno >= logging.WARNING:
                tqdm.write(f"{getattr(record, 'label', record.levelname.capitalize())}: {message}", file=sys.stderr)
            else:
                tqdm.write(message, file=sys.stdout)
                sys.stdout.flush()


@contextmanager
def showing_messages() -> Iterator[None]:
    logger, handler = logging.getLogger("reform_pl"), _AboveProgressBar()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    logger.propagate = False  # MuJoCo's dependencies give the root logger a handler, which would repeat each line.
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.propagate = True


@contextmanager
def without_warnings() -> Iterator[None]:
    outer = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(outer)


def silence_third_parties() -> None:
    for pattern in _UNACTIONABLE:
        warnings.filterwarnings("ignore", message=pattern)
    for name in ("lightning.pytorch", "lightning.fabric", "lightning.pytorch.utilities.rank_zero"):
        logging.getLogger(name).setLevel(logging.WARNING)


def progress_bar(description: str, total: int | None, unit: str, **options: Any) -> tqdm:
    """A bar with the time left. In a log file it is redrawn only twice a minute, or not at all if fleeting."""
    interval = 0.2 if sys.stderr.isatty() else 30
    return tqdm(
        desc=description,
        total=total,
        unit=unit,
        mininterval=interval,
        maxinterval=2 * interval + 10,
        dynamic_ncols=True,
        disable=not (sys.stderr.isatty() or options.get("leave", True)),
        **options,
    )


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.0f} seconds"
