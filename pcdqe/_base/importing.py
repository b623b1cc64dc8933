"""Imports that wait until they are needed."""

import importlib.util
import inspect
import re
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any


def optional(module: str, feature: str, *, extra: str) -> ModuleType:
    """Import a ``module`` that only some features need, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if error.name != module:
            raise
        cure = f"which is in pcdqe's '{extra}' extra. Run: python -m pip install {module}"
        raise ModuleNotFoundError(f"{feature} needs {module}, {cure}", name=module) from None


def on_demand(owner: str) -> Callable[[str], Any]:
    """A module's ``__getattr__``, which loads its submodules, and what it imports under ``if TYPE_CHECKING:``."""

    def load(name: str) -> Any:
        module = sys.modules[owner]
        if name.isidentifier() and not name.startswith("_"):
            if home := re.search(rf"^    from (\S+) import .*\b{name}\b", inspect.getsource(module), re.MULTILINE):
                return vars(module).setdefault(name, getattr(importlib.import_module(home[1]), name))
            if hasattr(module, "__path__") and importlib.util.find_spec(f"{owner}.{name}"):
                return importlib.import_module(f"{owner}.{name}")
        raise AttributeError(f"module {owner!r} has no attribute {name!r}", name=name, obj=module)

    return load
