"""Setting torch up for a run's devices."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from lightning.pytorch.plugins.environments import LightningEnvironment

from reform_pl.training.devices import Devices, worker_gpu
from reform_pl.utils.memory import available_memory
from reform_pl.utils.processes import available_cores
from reform_pl.utils.threads import torch_threads

log = logging.getLogger(__name__)


class Hardware(Devices):
    @property
    def device(self) -> torch.device:
        """Of a run with one rank."""
        return torch.device("cuda", worker_gpu()) if self.gpus else torch.device(self.accelerator)

    def free_memory(self) -> int:
        return torch.cuda.mem_get_info(self.device)[0] if self.gpus else available_memory()

    def cores(self) -> int | None:
        """The cores that a configured job on a CPU has been given. Elsewhere torch's threads say nothing of that."""
        return torch.get_num_threads() if self.accelerator == "cpu" and self.ranks == 1 else None

    @contextmanager
    def configured(self, rank: int = 0) -> Iterator[None]:
        """Sets torch's process-wide switches, and restores them for the next job of a sweep."""
        has_bf16 = any(torch.cpu.get_capabilities().get(name) for name in ("avx512_bf16", "amx_bf16", "bf16"))
        if (self.accelerator, self.precision) == ("cpu", "bf16") and not has_bf16:
            log.warning("This processor has no bf16 instructions, so device.precision=bf16 will not help, and is slow.")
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
