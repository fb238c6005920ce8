"""From the device settings to a Trainer, and how it shares a CPU with other programs."""

import logging
import multiprocessing
import re
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psutil
import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from reform_pl.models import MLP
from reform_pl.models.kernels.ops import kernel_takes
from reform_pl.runs.settings import DeviceSettings
from reform_pl.storage.checkpoints import AtomicCheckpointIO
from reform_pl.utils.errors import UserError
from reform_pl.utils.memory import available_memory
from reform_pl.utils.processes import available_cores, our_cores
from reform_pl.utils.threads import kernel_threads, torch_threads

log = logging.getLogger(__name__)

_INSTALL = "https://pytorch.org/get-started/locally/ has the build for each GPU and driver."
# Below these, a second thread does little for torch's own operations. Beside the kernel they are only the optimiser
# and a few small sums; without it they include the products, which grow with the batch.
_FEW_WEIGHTS = 2_000_000
_FEW_WEIGHTS_TIMES_ROWS = 40_000_000
_LOOK_EVERY_SECONDS = 0.25


class Hardware:
    """Making one checks that the devices exist."""

    def __init__(self, settings: DeviceSettings, batch_size: int) -> None:
        self.settings = settings
        self.accelerator = _accelerator(settings)
        usual = "tf32" if self.accelerator == "cuda" else "fp32"  # As JAX has it, and so the authors' code.
        self.precision = usual if settings.precision == "auto" else settings.precision
        if (self.accelerator, self.precision) == ("cpu", "bf16") and not _has_bf16():
            log.warning("This processor has no bf16 instructions, so device.precision=bf16 will not help, and is slow.")
        self.gpus = torch.cuda.device_count() if self.accelerator == "cuda" else 0
        self.ranks = settings.ranks or self.gpus or 2
        if self.gpus and self.ranks > self.gpus:
            raise UserError(f"device.ranks={self.ranks} needs as many GPUs, and there are {self.gpus}.")
        if batch_size % self.ranks:
            raise UserError(f"model.batch_size={batch_size} must be a multiple of device.ranks={self.ranks}.")
        self.captures = bool(self.gpus) and settings.cuda_graphs
        self.batch_size = batch_size // self.ranks  # So that the number of ranks does not change the algorithm.

    @property
    def device(self) -> torch.device:
        """Of a run with one rank."""
        return torch.device("cuda", _worker_gpu()) if self.gpus else torch.device(self.accelerator)

    def free_memory(self) -> int:
        return torch.cuda.mem_get_info(self.device)[0] if self.gpus else available_memory()

    def cores(self) -> int | None:
        """The cores that a configured job on a CPU has been given. Elsewhere torch's threads say nothing of that."""
        return torch.get_num_threads() if self.accelerator == "cpu" and self.ranks == 1 else None

    @contextmanager
    def configured(self, rank: int = 0) -> Iterator[None]:
        """Sets torch's process-wide switches, and restores them for the next job of a sweep."""
        precision, convolutions = torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32
        shared = max(1, available_cores() // self.ranks) if self.ranks > 1 else torch.get_num_threads()
        is_rounded = self.precision == "tf32" or (self.precision, self.accelerator) == ("bf16", "cuda")
        torch.set_float32_matmul_precision("high" if is_rounded else "highest")
        torch.backends.cudnn.allow_tf32 = is_rounded
        # On import Lightning takes a rank from SLURM_PROCID and the like, which number independent jobs too.
        LightningEnvironment().set_global_rank(rank)
        try:
            with torch_threads(self.settings.threads or shared):
                yield
        finally:
            torch.set_float32_matmul_precision(precision)
            torch.backends.cudnn.allow_tf32 = convolutions

    def trainer(
        self, steps: int, callbacks: list[Callback], loggers: list[Logger], log_every: int, flags: dict[str, Any]
    ) -> Trainer:
        """`flags` are the user's."""
        # Naming the environment keeps Lightning from taking over SLURM's signals and task counts.
        theirs = flags.get("plugins") or []
        plugins = [AtomicCheckpointIO(), LightningEnvironment(), *(theirs if isinstance(theirs, list) else [theirs])]
        usual: dict[str, Any] = {
            "enable_progress_bar": any(isinstance(callback, ProgressBar) for callback in callbacks),
            "enable_model_summary": False,
        }
        usual |= flags | {"plugins": plugins}
        try:
            return Trainer(
                accelerator=self.accelerator,
                devices=[_worker_gpu()] if self.gpus and self.ranks == 1 else self.ranks,
                strategy=DDPStrategy(broadcast_buffers=False) if self.ranks > 1 else "auto",
                precision="bf16-mixed" if self.precision == "bf16" else "32-true",
                max_steps=steps,
                max_epochs=-1,
                limit_val_batches=0,
                check_val_every_n_epoch=None,  # So that EarlyStopping and its like wait for validation, not an epoch.
                val_check_interval=steps,
                logger=loggers,
                log_every_n_steps=log_every,
                callbacks=[Threads(), *callbacks] if self.accelerator == "cpu" else callbacks,
                enable_checkpointing=any(isinstance(callback, Checkpoint) for callback in callbacks),
                **usual,
            )
        except (TypeError, ValueError) as error:
            raise UserError(f"The Trainer cannot be made: {error}") from error


def _accelerator(settings: DeviceSettings) -> str:
    asked = settings.accelerator
    if asked == "auto" and not (torch.cuda.is_available() or shutil.which("nvidia-smi")):
        return "cpu"
    if asked == "mps" and settings.ranks != 1:
        raise UserError("device=mps is one GPU, and needs device.ranks=1.")
    device = "cuda" if asked == "auto" else asked
    try:  # Torch knows why it cannot use a GPU: its build, the driver, or the card.
        torch.ones(1, device=f"cuda:{_worker_gpu()}" if device == "cuda" else device).add(1).item()
    except (AssertionError, RuntimeError) as error:
        cause = f"torch {torch.__version__} cannot use {device}: {str(error).splitlines()[0]}\n{_INSTALL}"
        if asked != "auto":
            raise UserError(f"{cause} Or give device=cpu.") from error
        log.warning("%s This run uses the CPU; device=cpu hides this message.", cause)
        return "cpu"
    return device


def _has_bf16() -> bool:
    return any(torch.cpu.get_capabilities().get(name) for name in ("avx512_bf16", "amx_bf16", "bf16"))


def _worker_gpu() -> int:
    """Parallel jobs under joblib take the GPUs in turn."""
    match = re.fullmatch(r"LokyProcess-(\d+)", multiprocessing.current_process().name)
    return (int(match[1]) - 1) % max(1, torch.cuda.device_count()) if match else 0


def _is_small(agent: Any, rows: int) -> bool:
    weights = sum(weight.numel() for weight in agent.parameters())
    on_kernel = agent.compiles and any(isinstance(module, MLP) for module in agent.modules())
    on_kernel = on_kernel and kernel_takes(bf16=agent.trainer.precision != "32-true")
    few = weights < _FEW_WEIGHTS if on_kernel else weights * rows < _FEW_WEIGHTS_TIMES_ROWS
    return few and len(agent.observation_shape) == 1


class Threads(Callback):
    """For small updates, keeps torch on one thread and gives the kernel the cores that other programs leave free.

    Threads spin while they wait for one another, so with one that has lost its core, two are slower than one.
    The kernel's results do not depend on its threads. Torch's do, so their number never changes within a run.
    """

    def __init__(self) -> None:
        self._most: int | None = None

    def on_fit_start(self, trainer: Trainer, agent: Any) -> None:
        rows = trainer.datamodule.batch_size  # type: ignore[attr-defined]
        if _is_small(agent, rows) and torch.get_num_threads() > 1:
            self._most, self._last = torch.get_num_threads(), _clocks()
            torch.set_num_threads(1)

    def on_train_batch_end(self, *_: Any) -> None:
        if self._most and time.monotonic() - self._last[0] > _LOOK_EVERY_SECONDS:
            before, self._last = self._last, _clocks()
            taken = (self._last[1] - before[1]) / (self._last[0] - before[0])
            kernel_threads.set(max(1, min(self._most, int(len(our_cores()) - taken + 0.3))))

    def teardown(self, *_: Any, **__: Any) -> None:
        kernel_threads.set(None)

    on_exception = teardown


def _clocks() -> tuple[float, float]:
    """Seconds on the wall, and seconds that other processes have had of our cores."""
    ours = our_cores()
    cores = [times for core, times in enumerate(psutil.cpu_times(percpu=True)) if core in ours]
    busy = sum(times.user + times.system + getattr(times, "nice", 0) for times in cores)
    return time.monotonic(), busy - time.process_time()
