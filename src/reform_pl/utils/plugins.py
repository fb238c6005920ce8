"""Classes from outside the package, which settings name as MODULE.Class."""

import re
import sys
from typing import Any

from pydantic import BeforeValidator

from reform_pl.utils.errors import UserError


def named_or_class(*names: str) -> BeforeValidator:
    """For an option that is one of our own parts by name, or a user's class, or the name of that."""

    def checked(given: Any) -> str:
        name = f"{given.__module__}.{given.__name__}" if isinstance(given, type) else str(given)
        if name not in names and not re.fullmatch(r"\w+(\.\w+)+", name):
            raise ValueError(f"should be one of {', '.join(map(repr, names))}, or MODULE.Class")
        return name

    return BeforeValidator(checked)


def imported_class(name: str) -> Any:
    """Only from a module that is imported already, since the name may come from a stored file."""
    module, _, kind = name.rpartition(".")
    if module not in sys.modules:
        raise UserError(f"This agent uses {name}. Import the module that defines it first (plugin={module}).")
    if not isinstance(found := getattr(sys.modules[module], kind, None), type):
        raise UserError(f"{module} has no class {kind}.")
    return found
