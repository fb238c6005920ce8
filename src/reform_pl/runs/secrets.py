"""Keys and tokens that are given to a logger or a callback. They reach no stored file and no message."""

import os
import re
from collections.abc import Iterator
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

GROUPS = ("logger", "callbacks", "trainer")
HIDDEN = "***"
_NAME = re.compile(r"key|token|secret|pass(word|wd|phrase)|credential|auth|webhook|dsn", re.IGNORECASE)
_VALUE = re.compile(
    r"://.*[@?]|(?=[\w-]*\d)(?=[\w-]*[A-Za-z])[\w-]{20,}"
)  # An address with a login, or an opaque word.
_NO_TEXT = re.compile(r"null|true|false|[-+.\d]{0,5}|.*\$\{.*", re.IGNORECASE)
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
    if not re.match(rf"[+~]*({'|'.join(GROUPS)})[.=]", argument):
        return argument
    for pair in reversed(list(_PAIR.finditer(argument))):
        name = pair[1] if pair.start() == 0 else f"{argument.partition('=')[0]}.{pair[1]}"
        for item in reversed(list(re.finditer(_ITEM, pair[2]))):
            text = item[0].strip()
            text = re.sub(r"""\\(['"])""", r"\1", text[1:-1]) if text[0] == text[-1] and text[0] in "'\"" else text
            if _is_secret(name, text):
                variable = _variable_for(text)
                start, stop = (pair.start(2) + place for place in item.span())
                argument = f"{argument[:start]}${{oc.env:{variable}}}{argument[stop:]}"
    return argument


def _variable_for(secret: str) -> str:
    _known.add(secret)
    number = 0
    while os.environ.setdefault(variable := f"REFORM_PL_SECRET_{number}", secret) != secret:
        number += 1
    return variable


def _secrets_in(tree: Any, name: str) -> Iterator[tuple[str, str]]:
    if isinstance(tree, dict | list):
        for key, inner in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from _secrets_in(inner, f"{name}.{key}")
    elif _is_secret(name, tree):
        yield name, str(tree)


def remember(settings: dict[str, Any]) -> None:
    """For `scrubbed`, wherever they came from."""
    _known.update(secret for group in GROUPS for _, secret in _secrets_in(settings.get(group), group))


def scrubbed(message: str) -> str:
    for secret in sorted(_known, key=len, reverse=True):
        message = message.replace(secret, HIDDEN)
    return message


class HideSecrets(Callback):
    """Of a config file, from multirun.yaml. Each job composes its config afresh."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        tree: Any = OmegaConf.to_container(config)
        for group in GROUPS:
            for name, _secret in _secrets_in(tree.get(group), group):
                OmegaConf.update(config, name, HIDDEN)
