"""Finding the table of numbers in a text file, among titles, headers, empty rows and footers."""

import re
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pcdqe._base import Array, InputError
from pcdqe.spectrum.reading import cells

MAX_COLUMNS = 200


@dataclass(frozen=True)
class Line:
    """A line that is neither empty nor a comment."""

    number: int
    cells: list[str]

    @cached_property
    def numeric(self) -> frozenset[int]:
        """Which of its cells are numbers."""
        return frozenset(i for i, cell in enumerate(self.cells) if cells.is_number(cell))

    def __getitem__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Table:
    """A file's text and, once they are found, its longest run of rows of numbers and the lines around it."""

    name: str
    text: list[str]
    rows: list[Line] = field(default_factory=list)
    columns: list[int] = field(default_factory=lambda: [0, 1])  # those that hold numbers
    above: list[Line] = field(default_factory=list)
    below: list[Line] = field(default_factory=list)
    separator: str = cells.SPACES
    decimal: str = "."
    decimal_is_known: bool = True
    unit: str | None = None  # the unit of energy that is written after the numbers, in lower case

    @cached_property
    def lines(self) -> list[tuple[int, str]]:
        """The lines that are neither empty nor comments, with their numbers."""
        return [(number, line) for number, line in enumerate(self.text, 1) if not cells.is_remark(line)]

    @property
    def header(self) -> list[str]:
        """Every line above the first row, comments included."""
        return self.text[: self.rows[0].number - 1]

    def error(self, line: Line | int, problem: str) -> InputError:
        """A refusal that names and quotes a line."""
        number = line if isinstance(line, int) else line.number
        return InputError(f"{self.name}, line {number} ({self.text[number - 1].strip()!r:.60}): {problem}")

    def refuse(self, wrong: NDArray[np.bool_], problem: str) -> None:
        """Refuse the first of the rows that is ``wrong``, if any is."""
        if wrong.any():
            raise self.error(self.rows[int(wrong.argmax())], problem)

    def peek(self, column: int) -> Array:
        """A column's numbers, with NaN where there is none."""
        return np.array([cells.value(row[column], self.decimal) for row in self.rows], dtype=np.float64)

    def read(self, column: int, what: str) -> Array:
        """A column's numbers, which must all be there and have only one reading."""
        values = self.peek(column)
        other_mark = np.isnan(values) & [column in row.numeric for row in self.rows]
        self.refuse(
            other_mark, f"the decimal mark is not {self.decimal!r} here. Use one throughout; decimal= says which."
        )
        self.refuse(
            ~np.isfinite(values), f"the {what} is missing or not a finite number. Correct the line or delete it."
        )
        marked = [row for row in self.rows if re.search("[.,]", row[column])]
        if self.decimal_is_known or not marked:
            return values
        # Every mark is followed by three digits. Fixed decimals mark every number; thousands leave small ones bare.
        cell = marked[0][column]
        some_bare = any(re.fullmatch(r"[1-9]\d{0,2}", row[column]) for row in self.rows)
        if "," in cell:
            ambiguous = some_bare or self.separator != ";"
        else:
            ambiguous = some_bare and (self.separator != "," or '"' in self.text[marked[0].number - 1])
        if ambiguous:
            readings = f"{cell!r} may be {cells.value(cell, '.'):g} or {cells.value(cell, ','):g}"
            raise self.error(marked[0], f"{readings}. Pass decimal='.' for the first or decimal=',' for the second.")
        return values

    def require_aligned(self) -> None:
        """Refuse rows whose cells have moved: a space or an unquoted comma inside a number, or a missing cell."""
        (length, numeric), _ = Counter((len(row.cells), row.numeric) for row in self.rows).most_common(1)[0]
        for row in self.rows if self.separator in (",", cells.SPACES) else ():
            if len(row.cells) != length and any(i <= max(numeric) + 1 for i in row.numeric ^ numeric):
                cure = "Fill in what is missing, and remove any commas or spaces inside the numbers."
                raise self.error(row, f"this row has {len(row.cells)} cells, and most have {length}. {cure}")


def in_columns(file: Table, *, edges: bool) -> Table:
    """The file as it is, or turned if its table lies in rows. With ``edges``, the energies may be one too many."""
    separator = cells.find_separator(file.text)
    lines = [Line(n, cells.split(line.rstrip(",;| \t"), separator)) for n, line in file.lines[:MAX_COLUMNS]]
    numeric = [line for line in lines if len(line.numeric) > 1]
    rows = [row for row in numeric if 2 * len(row.numeric) > max(len(other.numeric) for other in numeric)]
    labeled = all(0 not in row.numeric for row in rows)
    starts = [min(row.numeric) if labeled and separator == cells.SPACES else int(labeled) for row in rows]
    labels = [" ".join(row.cells[:start]) for row, start in zip(rows, starts, strict=True)]
    values = [row.cells[start:] for row, start in zip(rows, starts, strict=True)]
    if len(rows) < 2 or len(numeric) >= 2 * len(rows) or (width := len(values[0])) < len(rows):
        return file
    named = any(re.search(r"energ|^e\b|\b[km]?ev\b", label, re.I) for label in labels)
    headed = any(len(line.cells) == len(rows[0].cells) for line in lines if line.number == rows[0].number - 1)
    is_even = width == 3 and not np.diff(np.array([cells.value(cell, ".") for cell in values[0]], float), 2).any()
    if not named and (headed or not (width > 3 * len(rows) or (len(rows) == 2 and (width > 3 or is_even)))):
        return file
    if edges and len(values) == 2 and width == len(values[1]) + 1:
        values[1].append("-1")
    if any(len(each) != width for each in values):
        cure = "Fill in what is missing. If the first row holds the edges of bins, pass energies='lower_edges'."
        raise file.error(rows[0], f"the table lies in rows, and they differ in length. {cure}")
    titles = [f"# {line}" for line in file.text[: rows[0].number - 1]]
    turned = ["\t".join(row) for row in [labels, *zip(*values, strict=True)]]
    return Table(f"{file.name}, with its rows as columns", [*titles, *turned, ""])


def find_table(file: Table, decimal: str | None) -> Table:
    """Find the table in a file. ``decimal`` is the decimal mark, or None to tell it from the numbers."""
    bare, unit = cells.without_units(file.text)
    separator = cells.find_separator(bare)
    lines = []
    for number, _ in file.lines:
        parts = cells.split(bare[number - 1], separator)
        if any(parts[MAX_COLUMNS:]) and sum(map(cells.is_number, parts)) > MAX_COLUMNS:
            raise file.error(number, f"the limit is {MAX_COLUMNS} columns. Keep only the energies and the photons.")
        lines.append(Line(number, parts[:MAX_COLUMNS]))

    candidates = [line.numeric for line in lines if len(line.numeric) >= 2]
    filled = Counter(column for numeric in candidates for column in numeric)
    columns = sorted(column for column, count in filled.items() if 2 * count > len(candidates))
    runs = np.flatnonzero(np.diff([False, *(_is_row(line, columns) for line in lines), False])).reshape(-1, 2)
    start, stop = max(runs.tolist(), key=lambda run: run[1] - run[0], default=(0, 0))
    if start == stop:
        problem = "has no table with two columns of numbers. A spectrum needs energy and photons."
        first = next((line for line in lines if line.numeric), None)
        raise file.error(first, f"the file {problem}") if first else InputError(f"{file.name} {problem}")
    rows = lines[start:stop]
    mark, known = (decimal, True) if decimal else _decimal_mark(rows, columns)
    return Table(file.name, file.text, rows, columns, lines[:start], lines[stop:], separator, mark, known, unit)


def _is_row(line: Line, columns: list[int]) -> bool:
    """A row has two numbers, and does not start with a label, as "Total" or a header of tube voltages would."""
    if len(line.numeric.intersection(columns)) < 2:
        return False
    if not line[columns[0]] and line.cells[1:] == [str(i) for i in range(len(line.cells) - 1)]:
        return False  # the header that pandas gives to unnamed columns
    return columns[0] in line.numeric or cells.is_missing(line[columns[0]])


def _decimal_mark(rows: list[Line], columns: list[int]) -> tuple[str, bool]:
    """The decimal mark, and whether any number proves it."""
    marked = [row[i] for row in rows for i in columns if i in row.numeric and re.search("[.,]", row[i])]
    readings = ([mark for mark in ".," if cells.value(cell, mark) is not None] for cell in marked)
    if proofs := Counter(marks[0] for marks in readings if len(marks) == 1):
        return proofs.most_common(1)[0][0], True
    return "," if marked and "," in marked[0] else ".", False
