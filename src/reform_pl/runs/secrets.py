"""Keys and tokens that are given to a logger or a callback. They reach no stored file and no message."""

import hashlib
import os
import re
from collections.abc import Callable
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from reform_pl.runs.settings import TrainSettings

_GROUPS = ("logger", "callbacks", "trainer")
_HIDDEN = "***"
_NAME = re.compile(r"key|token|secret|pass(word|wd|phrase)|credential|auth|webhook|url|dsn", re.IGNORECASE)
# An address with a login, or a long word of letters and digits.
_VALUE = re.compile(r"://.*[@?]|(?=[\w-]*\d)(?=[\w-]*[A-Za-z])[\w-]{20,}")
_VARIABLE = re.compile(r"\$\{oc\.env:(REFORM_PL_SECRET_\d+)\}")
_NO_TEXT = re.compile(r"null|true|false|.{0,3}|[-+.\d]{0,5}|.*\$\{.*", re.IGNORECASE)
# In an override: a name, and then its quoted or plain values up to the next name.
_ITEM = r"""'(?:\\.|[^'])*'|"(?:\\.|[^"])*"|\$\{[^}]*\}|[^,{}\[\]\s][^,{}\[\]]*"""
_PAIR = re.compile(rf"""([\w./+-]+)\s*[=:]\s*\[?((?:{_ITEM})(?:,(?!\s*[\w-]+:)\s*(?:{_ITEM}))*)""")
_known: set[str] = set()


def _is_secret(name: str, value: Any) -> bool:
    text, keyword = str(value), name.partition(".")[2]
    is_suspect = _NAME.search(keyword) or _VALUE.search(text)
    return bool(is_suspect and value is not None and not name.endswith("_target_") and not _NO_TEXT.fullmatch(text))


def through_the_environment(argument: str) -> str:
    """An override with each secret in a variable, since Hydra and its launchers store and print overrides."""
    if not re.match(rf"[+~]*({'|'.join(_GROUPS)})[.=]", argument):
        return argument
    for pair in reversed(list(_PAIR.finditer(argument))):
        name = pair[1] if pair.start() == 0 else f"{argument.partition('=')[0]}.{pair[1]}"
        for item in reversed(list(re.finditer(_ITEM, pair[2]))):
            text = item[0].strip()
            text = re.sub(r"""\\(['"])""", r"\1", text[1:-1]) if text[0] == text[-1] and text[0] in "'\"" else text
            if _is_secret(name, text):
                start, stop = (pair.start(2) + place for place in item.span())
                argument = argument[:start] + _reference_to(text) + argument[stop:]
    return argument


def _reference_to(secret: str) -> str:
    _known.add(secret)
    number = 0
    while os.environ.setdefault(variable := f"REFORM_PL_SECRET_{number}", secret) != secret:
        number += 1
    return f"${{oc.env:{variable}}}"


def _mapped(tree: Any, change: Callable[[str, Any], Any], name: str = "") -> Any:
    """With `change` of each value and its dotted name."""
    if isinstance(tree, dict):
        return {key: _mapped(inner, change, f"{name}.{key}".lstrip(".")) for key, inner in tree.items()}
    return [_mapped(inner, change, name) for inner in tree] if isinstance(tree, list) else change(name, tree)


def _hidden(name: str, value: Any) -> Any:
    if not _is_secret(name, value):
        return value
    _known.add(str(value))
    return _HIDDEN


def remember(settings: dict[str, Any]) -> None:
    """For `scrubbed`, wherever they came from."""
    _mapped({group: settings.get(group) for group in _GROUPS}, _hidden)


def scrubbed(message: str) -> str:
    for secret in sorted(_known, key=len, reverse=True):
        message = message.replace(secret, _HIDDEN)
    return message


def _changed(settings: TrainSettings, change: Callable[[str, Any], Any]) -> TrainSettings:
    groups = _mapped(settings.model_dump(by_alias=True, include=set(_GROUPS)), change)
    return TrainSettings.parse(settings.model_dump(by_alias=True) | groups)


def sealed(settings: TrainSettings) -> TrainSettings:
    """For a job that waits in a file, and that inherits our environment."""
    return _changed(settings, lambda name, value: _reference_to(str(value)) if _is_secret(name, value) else value)


def unsealed(settings: TrainSettings) -> TrainSettings:
    def opened(name: str, value: Any) -> Any:
        value = os.environ[found[1]] if (found := _VARIABLE.fullmatch(str(value))) else value
        _hidden(name, value)
        return value

    return _changed(settings, opened)


def to_share(settings: TrainSettings) -> TrainSettings:
    """With no loggers, and with only enough of each other text to tell whether it has changed. Any may be a key."""

    def digested(name: str, value: Any) -> Any:
        is_text = isinstance(value, str) and not name.endswith("_target_") and not value.startswith(_HIDDEN)
        return _HIDDEN + hashlib.sha256(value.encode()).hexdigest()[:4] if is_text else _hidden(name, value)

    return _changed(settings.model_copy(update={"logger": None}), digested)


class HideSecrets(Callback):
    """Of a config file, from multirun.yaml. Each job composes its config afresh."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        tree: Any = OmegaConf.to_container(config)
        for group in filter(tree.get, _GROUPS):
            config[group] = _mapped(tree[group], _hidden, group)
