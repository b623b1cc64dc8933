"""Tables and source listings that read alike in the site and in a notebook."""

import inspect
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from pcdqe._base import InputError


def show_source(function: Any) -> None:
    """Show the source of a function, method, property, class or numba kernel."""
    if isinstance(function, property):
        function = function.fget
    function = getattr(function, "py_func", getattr(function, "func", function))
    source = textwrap.dedent(inspect.getsource(function))
    _display(f"````python\n{source}````", source=True)


def show_table(header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Show a table. Each entry is written with ``str``, so format numbers first; entries may hold ``$math$``."""
    lines = [[str(entry).replace("|", r"\|").replace("\n", " ") for entry in row] for row in (header, *rows)]
    for line in lines:
        if len(line) != len(header):
            raise InputError(f"The row {line} has {len(line)} entries. Give one for each of {len(header)} columns.")
    rule = [":--"] + ["--:" if _is_numeric(column[1:]) else ":--" for column in list(zip(*lines, strict=True))[1:]]
    _display("\n".join(f"| {' | '.join(line)} |" for line in (lines[0], rule, *lines[1:])))


def _is_numeric(column: Sequence[str]) -> bool:
    return all(entry.lstrip("+-−")[:1].isdigit() for entry in column if entry)


def _display(markdown: str, **metadata: bool) -> None:
    from IPython.display import display

    display({"text/markdown": markdown, "text/plain": markdown}, raw=True, metadata=metadata)
