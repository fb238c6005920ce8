"""From the device settings to the devices that a run gets. On a machine with no GPU, this does not import torch."""

import logging
import multiprocessing
import re
import shutil
import sys

from reform_pl.runs.settings import DeviceSettings
from reform_pl.utils.errors import UserError

log = logging.getLogger(__name__)

_INSTALL = "https://pytorch.org/get-started/locally/ has the build for each GPU and driver."


class Devices:
    """Making one checks that the devices exist."""

    def __init__(self, settings: DeviceSettings, batch_size: int) -> None:
        self.settings = settings
        self.accelerator = _accelerator(settings)
        usual = "tf32" if self.accelerator == "cuda" else "fp32"  # As JAX has it, and so the authors' code.
        self.precision = usual if settings.precision == "auto" else settings.precision
        self.gpus = gpu_count() if self.accelerator == "cuda" else 0
        self.ranks = settings.ranks or self.gpus or 2
        if self.gpus and self.ranks > self.gpus:
            raise UserError(f"device.ranks={self.ranks} needs as many GPUs, and there are {self.gpus}.")
        if batch_size % self.ranks:
            raise UserError(f"model.batch_size={batch_size} must be a multiple of device.ranks={self.ranks}.")
        self.batch_size = batch_size // self.ranks  # So that the number of ranks does not change the algorithm.


def gpu_count() -> int:
    if "torch" not in sys.modules and not any(map(shutil.which, ("nvidia-smi", "rocm-smi"))):
        return 0
    import torch

    return torch.cuda.device_count()


def _accelerator(settings: DeviceSettings) -> str:
    asked = settings.accelerator
    if asked == "cpu" or (asked == "auto" and not (gpu_count() or shutil.which("nvidia-smi"))):
        return "cpu"
    if asked == "mps" and settings.ranks != 1:
        raise UserError("device=mps is one GPU, and needs device.ranks=1.")
    import torch

    device = "cuda" if asked == "auto" else asked
    try:  # Torch knows why it cannot use a GPU: its build, the driver, or the card.
        torch.ones(1, device=f"cuda:{worker_gpu()}" if device == "cuda" else device).add(1).item()
    except (AssertionError, RuntimeError) as error:
        cause = f"torch {torch.__version__} cannot use {device}: {str(error).splitlines()[0]}\n{_INSTALL}"
        if asked != "auto":
            raise UserError(f"{cause} Or give device=cpu.") from error
        log.warning("%s This run uses the CPU; device=cpu hides this message.", cause)
        return "cpu"
    return device


def worker_gpu() -> int:
    """Parallel jobs under joblib take the GPUs in turn."""
    match = re.fullmatch(r"LokyProcess-(\d+)", multiprocessing.current_process().name)
    return (int(match[1]) - 1) % max(1, gpu_count()) if match else 0
