"""Why the installed torch cannot use this machine's NVIDIA GPU, and what to do about it."""

import os
import re
import subprocess
import warnings

import torch

_INSTALL = "Choose the build at https://pytorch.org/get-started/locally/, and install it with pip's --force-reinstall."


def cuda_problem() -> str | None:
    """None if CUDA works, or if there is no GPU for it."""
    with warnings.catch_warnings(action="ignore"):  # Torch's own run to many lines.
        if torch.cuda.is_available():
            return next(filter(None, map(_architecture_problem, range(torch.cuda.device_count()))), None)
    found = _gpu_and_driver()
    if found is None:
        return None
    gpu, driver = found
    if torch.version.cuda is None:
        return f"torch {torch.__version__} is built without CUDA, so it cannot use the {gpu}. {_INSTALL}"
    return (
        f"torch {torch.__version__} is built for CUDA {torch.version.cuda}, and cannot start it on the {gpu} with "
        f"driver {driver}. Update the driver, or use a torch for the CUDA version that nvidia-smi shows. {_INSTALL}"
    )


def _architecture_problem(index: int) -> str | None:
    major, minor = torch.cuda.get_device_capability(index)
    built = re.findall(r"(sm|compute)_(\d+)(\d)", " ".join(torch.cuda.get_arch_list()))
    # Machine code serves later GPUs of its own generation, and PTX ("compute") all later ones.
    older = [(kind, int(high)) for kind, high, low in built if (int(high), int(low)) <= (major, minor)]
    if not built or any(kind == "compute" or high == major for kind, high in older):
        return None
    remedy = "a newer CUDA" if older else "an older CUDA: 12.6 still serves V100 and Pascal cards"
    return (
        f"torch {torch.__version__} (CUDA {torch.version.cuda}) has no code for the {torch.cuda.get_device_name(index)}"
        f", of compute capability {major}.{minor}. Use a torch for {remedy}. {_INSTALL}"
    )


def _gpu_and_driver() -> tuple[str, str] | None:
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return None
    command = ["nvidia-smi", "--query-gpu=name,driver_version", "--format=csv,noheader"]
    try:
        listing = subprocess.run(command, capture_output=True, text=True, timeout=20, check=True).stdout
    except (OSError, subprocess.SubprocessError):
        return None
    gpu, _, driver = listing.partition("\n")[0].rpartition(", ")
    return (gpu, driver.strip()) if gpu else None
