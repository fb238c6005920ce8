"""Work that hundreds of tests would repeat with the same input, and that is done once in each process."""

import copy
import functools
import gc
import hashlib
from pathlib import Path

import yaml

from reform_pl.envs.simulator import Simulator
from reform_pl.suites import ogbench


def _remembered(function, key_of):
    """Each caller gets its own copy. A key of None is not remembered."""
    results = {}

    def remembering(*arguments, **keywords):
        if (key := key_of(*arguments, **keywords)) is None:
            return function(*arguments, **keywords)
        if key not in results:
            results[key] = function(*arguments, **keywords)
        return copy.deepcopy(results[key])

    return remembering


def _file_and_task(path, task):
    return None if task.is_visual else (hashlib.sha256(path.read_bytes()).digest(), task)


def _undrawn_ogbench(simulator):
    return repr(simulator) if simulator.suite == "ogbench" and simulator.can_share_a_process else None


def _config_file(stream, Loader):
    return Path(stream.name).read_bytes() if "Omega" in Loader.__name__ and hasattr(stream, "name") else None


def spare_repeats(patch):
    from torch.onnx._internal.exporter._registration import ONNXRegistry

    # Building one of OGBench's worlds takes a second.
    patch.setattr(ogbench, "read_ogbench", _remembered(ogbench.read_ogbench, _file_and_task))
    patch.setattr(Simulator, "spaces", _remembered(Simulator.spaces, _undrawn_ogbench))
    patch.setattr(yaml, "load", _remembered(yaml.load, _config_file))
    patch.setattr(ONNXRegistry, "from_torchlib", staticmethod(functools.cache(ONNXRegistry.from_torchlib)))
    # Each full collection would go through all that torch has imported.
    gc.freeze()
    gc.set_threshold(20_000)
