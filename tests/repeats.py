"""Work, nearly all of it other libraries', that hundreds of tests would repeat with the same input."""

import copy
import functools
import gc
import hashlib
import pickle
from importlib.metadata import version
from pathlib import Path

import mujoco
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import ConfigRepository
from hydra.core.config_store import ConfigStore
from torch.onnx._internal.exporter import _capture_strategies, _core, _flags, _onnx_program, _registration

from reform_pl.envs.ogbench import suite as ogbench
from reform_pl.envs.simulator import Simulator
from reform_pl.storage.files import lock_beside, locked, write_bytes

ROOT = Path(__file__).parents[1]


def _remembered(function, key_of, copied=lambda result: pickle.loads(pickle.dumps(result))):
    """Once in each process, and each caller gets its own copy. A key of None is not remembered."""
    results = {}

    def remembering(*arguments, **keywords):
        if (key := key_of(*arguments, **keywords)) is None:
            return function(*arguments, **keywords)
        if key not in results:
            results[key] = function(*arguments, **keywords)
        return copied(results[key])

    return remembering


def _file_and_task(path, task):
    return None if task.is_visual else (hashlib.sha256(path.read_bytes()).digest(), task)


def _undrawn_ogbench(simulator):
    return repr(simulator) if simulator.suite == "ogbench" and simulator.can_share_a_process else None


def _model_and_meshes(xml, assets=None):
    return xml, *sorted((name, hash(content)) for name, content in (assets or {}).items())


def _among_our_configs(repository, config_path):
    """A test's own configs may change while it runs."""
    paths = [source.path for source in repository.get_sources() if source.scheme() == "file"]
    return (*paths, config_path) if all(Path(path).is_relative_to(ROOT) for path in paths) else None


def _defaults_list(_, defaults, repo):
    return _among_our_configs(repo, repr(defaults))


def _kept_in(folder, convert):
    """The agent is traced every time. Only the same graph, with the same weights, is not translated to ONNX again."""

    @_flags.set_onnx_exporting_flag
    def converting(module, arguments, keywords, *, registry, dynamic_shapes, **options):
        from onnxscript import ir

        traced = _capture_strategies.TorchExportNonStrictStrategy()(module, arguments, keywords, dynamic_shapes)
        if (program := traced.exported_program) is None:
            raise traced.exception
        shapes = [node.meta.get("val") for node in program.graph.find_nodes(op="placeholder")]
        libraries = [version(name) for name in ("torch", "onnx", "onnxscript")]
        key = hashlib.sha256(repr((program.graph_module.code, shapes, options, libraries)).encode())
        for tensor in (program.constants | program.state_dict).values():
            key.update(tensor.numpy(force=True).tobytes())
        with locked(lock_beside(path := folder / f"{key.hexdigest()}.onnx")):
            if not path.exists():
                write_bytes(path, convert(program, registry=registry, **options).model_proto.SerializeToString())
        return _onnx_program.ONNXProgram(ir.load(path), program)

    return converting


def spare_repeats(patch, kept):
    """`kept` is a folder that one run of the tests leaves to the next."""
    patch.setattr(ogbench, "read_ogbench", _remembered(ogbench.read_ogbench, _file_and_task, copy.deepcopy))
    patch.setattr(Simulator, "spaces", _remembered(Simulator.spaces, _undrawn_ogbench))
    compile_model = _remembered(mujoco.MjModel.from_xml_string, _model_and_meshes, copy.copy)
    patch.setattr(mujoco.MjModel, "from_xml_string", staticmethod(compile_model))

    patch.setattr(ConfigRepository, "load_config", _remembered(ConfigRepository.load_config, _among_our_configs))
    patch.setattr(ConfigStore, "__deepcopy__", lambda store, _: store, raising=False)  # It copies what it hands out.
    merge = _remembered(ConfigLoaderImpl._compose_config_from_defaults_list, _defaults_list)
    patch.setattr(ConfigLoaderImpl, "_compose_config_from_defaults_list", merge)

    registry = _registration.ONNXRegistry
    patch.setattr(registry, "from_torchlib", staticmethod(functools.cache(registry.from_torchlib)))
    patch.setattr(_core, "export", _kept_in(kept, _core.export))

    # Each full collection would go through all that torch has imported.
    gc.freeze()
    gc.set_threshold(20_000)
