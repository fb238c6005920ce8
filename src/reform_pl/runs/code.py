"""The user's own code that a run learns by. A run must not go on, or count as finished, under another loss."""

import ast
import hashlib
import importlib
import inspect
import sys
import sysconfig
from pathlib import Path
from types import ModuleType

from reform_pl.runs.folder import RunFolder
from reform_pl.runs.identity import agent_options
from reform_pl.runs.settings import ADAM, TrainSettings
from reform_pl.utils.errors import UserError

_PARTS = ("boundary", "source", "generator_source")
_LIBRARIES = {Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib")}
_DEFINITIONS = (ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef)


def plugins_of(settings: TrainSettings) -> list[str]:
    """Each as MODULE.Class. This imports their modules."""
    agent_options(settings)
    parts = [name for key in _PARTS if "." in (name := str(settings.algo.options.get(key)))]
    names = [settings.algo.target, *parts, *(one.target for one in (settings.optimizer, settings.scheduler) if one)]
    for name in (name for name in names[1:] if name != ADAM.target):
        try:
            importlib.import_module(name.rpartition(".")[0])
        except (ImportError, ValueError) as error:
            raise UserError(f"{name} cannot be imported ({error}). Is it on PYTHONPATH?") from error
    return [name for name in names if name.partition(".")[0] not in ("reform_pl", "torch")]


def with_its_code(settings: TrainSettings) -> TrainSettings:
    """Refuses a run whose code has changed since it last trained."""
    used: dict[ModuleType, set[str] | None] = {}
    for name in plugins_of(settings):
        module, _, kind = name.rpartition(".")
        if module in sys.modules:
            _note(sys.modules[module], {kind}, used)
    code = {module.__name__: _digest(module, names) for module, names in used.items()}
    folder = RunFolder.of(settings)
    stored = folder.read_settings().code if folder.has_trained and folder.config.exists() else None
    if stored and stored != code and not settings.accept_edits:
        edited = sorted(name for name in stored | code if stored.get(name) != code.get(name))
        raise UserError(
            f"The code in {', '.join(edited)} has been edited since {folder.path} trained with it. Use another run_dir "
            "for the new code. If the edit changes nothing that is learned, add accept_edits=true."
        )
    return settings.model_copy(update={"code": code or None})


def _statements(module: ModuleType, names: set[str] | None) -> tuple[list[ast.stmt], set[str]]:
    """Those that `names`, or with None any name, may depend on, and all the names that they mention."""
    try:
        body = ast.parse(inspect.getsource(module)).body
    except (OSError, TypeError):  # It has no source.
        return [], set()
    found = set(vars(module) if names is None else names)
    while True:
        kept = [one for one in body if not isinstance(one, _DEFINITIONS) or one.name in found]
        mentioned = {node.id for one in kept for node in ast.walk(one) if isinstance(node, ast.Name)}
        if mentioned <= found:
            return kept, found
        found |= mentioned


def _note(module: ModuleType, names: set[str] | None, used: dict[ModuleType, set[str] | None]) -> None:
    """Follows the names into other modules of the user's."""
    before = used.get(module, set())
    if before is None or (names is not None and names <= before):
        return
    used[module] = None if names is None else before | names
    for name in _statements(module, used[module])[1] & vars(module).keys():
        value = vars(module)[name]
        is_defined = inspect.isclass(value) or inspect.isroutine(value)
        home = sys.modules.get(getattr(value, "__module__", "")) if is_defined else value
        if isinstance(home, ModuleType) and home is not module and _is_the_users(home, module):
            _note(home, {value.__name__} if is_defined else None, used)


def _is_the_users(module: ModuleType, importer: ModuleType) -> bool:
    package, file = module.__name__.partition(".")[0], getattr(module, "__file__", None)
    is_library = not file or _LIBRARIES & set(Path(file).resolve().parents) or "site-packages" in Path(file).parts
    return package == importer.__name__.partition(".")[0] or not (is_library or package == "reform_pl")


def _digest(module: ModuleType, names: set[str] | None) -> str:
    """Comments, docstrings, layout and other definitions in the same file make no difference."""
    statements, mentioned = _statements(module, names)
    kept = [one for one in statements if not isinstance(one, ast.Import | ast.ImportFrom)]
    for node in ast.walk(tree := ast.Module(kept, [])):
        if isinstance(node, (ast.Module, *_DEFINITIONS)) and ast.get_docstring(node) is not None:
            del node.body[0]
    imported = [
        (getattr(one, "module", None), alias.name, getattr(module, alias.asname or alias.name, None))
        for one in statements
        if isinstance(one, ast.Import | ast.ImportFrom)
        for alias in one.names
        if (alias.asname or alias.name) in mentioned
    ]
    # A constant counts by its value, wherever it comes from.
    origins = sorted(repr(one if isinstance(one[2], float | int | str) else one[:2]) for one in imported)
    return hashlib.sha256(repr([ast.unparse(tree), origins]).encode()).hexdigest()[:12]
