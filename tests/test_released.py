"""A program written against a released version keeps working.

released.json lists each public name of the releases, by every path that it could be imported from, with its parameters.
Add to it at each release, and never take from it.
"""

import dataclasses
import inspect
import json
import pkgutil
from pathlib import Path

import pytest

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text("utf-8"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")

# Defaults that gave a wrong result, and were corrected
CORRECTED = {("pcdqe.Detector.edge_on_silicon", "lose_charge_at_faces")}


def resolve(name):
    """What a dotted name stands for. A field of an instance stands for None."""
    try:
        return pkgutil.resolve_name(name)
    except AttributeError:
        path, _, last = name.rpartition(".")
        owner = pkgutil.resolve_name(path)
        assert dataclasses.is_dataclass(owner) and last in {field.name for field in dataclasses.fields(owner)}, name
        return None


def parameters(value):
    """Each parameter's name, kind and default. A default that is no plain value is only noted to exist."""
    value = getattr(value, "py_func", value)
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return None
    found = []
    for each in inspect.signature(value).parameters.values():
        plain = isinstance(each.default, bool | int | float | str | tuple | range | slice | None)
        default = None if each.default is each.empty else repr(each.default) if plain else "..."
        found.append([each.name, each.kind.name, default])
    return found


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_takes_every_call_that_it_took(name):
    before, found = RELEASED[name], resolve(name)
    if before is None:
        return  # a constant, a field or a property, which has just been found
    now = parameters(found)
    positional = [each for each, kind, _ in before if kind in POSITIONAL]
    assert [each for each, kind, _ in now if kind in POSITIONAL][: len(positional)] == positional
    kinds, defaults = {each: kind for each, kind, _ in now}, {each: default for each, _, default in now}
    for each, kind, default in before:
        assert kinds.get(each) in (kind, "POSITIONAL_OR_KEYWORD"), f"{each} is gone"
        kept = defaults.pop(each)
        assert default in (None, kept) or (name, each) in CORRECTED, f"the default of {each} has changed"
    assert all(default is not None or kinds[each].startswith("VAR") for each, default in defaults.items())
