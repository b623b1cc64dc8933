"""Telling titles and footers from damage. A line outside the table is skipped only if it cannot be one of its rows."""

import dataclasses
import re

import numpy as np

from pcdqe._base import Array
from pcdqe.spectrum.reading import cells
from pcdqe.spectrum.reading.columns import Columns
from pcdqe.spectrum.reading.table import Line, Table

MOST_STRAY_ROWS = 3  # pairs of numbers in a title or a footer, such as a voltage and an angle

_WORD = r"[^\W\d_]{2,}"
_ABOUT_THE_TABLE = re.compile(r"kvp?\b|\b(rows|lines|bins|points|total|sum|mean|average|mm|mas|deg)", re.I)
_DAMAGED = "this line is neither a title, a footer nor a row of energy and photons. Correct it or delete it."


def without_totals(table: Table, columns: Columns) -> Table:
    """The table without a last row that holds the sums of the others."""
    energies, photons = table.peek(columns.energy), table.peek(columns.photons)

    def ends_in_sum(values: Array) -> bool:
        return bool(np.isclose(values[-1], values[:-1].sum(), rtol=1e-4, atol=0))

    if energies.size > 4 and ends_in_sum(photons) and (np.isnan(energies[-1]) or ends_in_sum(energies)):
        return dataclasses.replace(table, rows=table.rows[:-1])
    return table


def require_harmless_margins(table: Table, columns: Columns, *, above: bool, below: bool) -> None:
    """Refuse a file in which part of the spectrum lies outside the rows that were found."""
    energies, photons = table.peek(columns.energy), table.peek(columns.photons)
    if above and table.above:
        _check(table, columns, table.above[::-1], energies[::-1], np.nansum(photons))
    if below and table.below:
        _check(table, columns, table.below, energies, np.nansum(photons))
        last = table.below[0]
        cut_short = last.number == len(table.text) == table.rows[-1].number + 1
        if cut_short and re.fullmatch(r'[-+.,;\de"\s]+', table.text[-1], re.I) and last[0]:
            raise table.error(last, "the file ends in the middle of a row. Save or copy it again.")


def _check(table: Table, columns: Columns, margin: list[Line], energies: Array, total: float) -> None:
    """``margin`` and ``energies`` both run outward: from the table's last row down, or from its first row up."""
    energies = energies[np.isfinite(energies)]

    def continues(cell: str) -> bool:
        found = cells.value(cell, table.decimal)
        if found is None or energies.size < 2 or energies[-1] == energies[-2]:
            return found is not None and energies.size < 2 and cell != ""
        return bool(0.2 < (found - energies[-1]) / (energies[-1] - energies[-2]) < 3.5)

    nearest = margin[0]
    energy, photons = nearest[columns.energy], nearest[columns.photons]
    text = table.text[nearest.number - 1]
    words = re.findall(_WORD, text)
    if len(table.rows[0].cells) > len(table.columns):  # the rows have notes, and a note's words make no title
        aligned = table.separator != cells.SPACES and len(nearest.cells) == len(table.rows[0].cells)
        in_a_note = len(re.findall(_WORD, " ".join(table.rows[0].cells)))
        text = f"{energy} {photons}" if aligned else text
        words = re.findall(_WORD, text) if aligned else words[: max(len(words) - in_a_note, 1)]
    if cells.is_missing(energy) and (amount := cells.value(photons, table.decimal)) is not None:
        is_total = np.isclose(amount, total, rtol=1e-3, atol=0)
        damaged = not is_total and nearest.cells != ["", "0"] and (bool(energy) or not words)
    elif cells.is_number(energy):
        damaged = continues(energy) and len(words) <= 2 and not _ABOUT_THE_TABLE.search(text)
        damaged |= bool(photons) and cells.is_missing(photons) and len(words) <= 1
    else:  # a number with something stuck to it, or moved out of its column
        pieces = [piece for cell in nearest.cells for piece in re.findall(r"(?<![\d.,])\d+(?:[.,]\d+)?", cell)]
        in_place = columns.photons in nearest.numeric and not re.search("[:=]", energy)
        damaged = len(pieces) >= 2 and len(words) <= (3 if in_place else 1) and any(map(continues, pieces[:2]))
        damaged &= not _ABOUT_THE_TABLE.search(text)
    # Between the names of the columns and the first row, a line with a number in it is a row.
    if len(margin) > 1 and nearest.number < table.rows[0].number and not margin[1].numeric:
        named = re.search(r"energ|[km]ev|^e$", margin[1][columns.energy], re.I) and margin[1][columns.photons]
        has_a_number = columns.photons in nearest.numeric or (nearest.numeric and len(words) <= 1)
        damaged |= bool(named and has_a_number and len(nearest.cells) == len(margin[1].cells))
    if damaged:
        raise table.error(nearest, _DAMAGED)

    strays = [line for line in margin if {table.columns[0], columns.energy, columns.photons} <= line.numeric]
    is_text = bool(words) and not cells.is_number(energy) and not all(map(cells.is_missing, nearest.cells))
    few = len(strays) <= min(MOST_STRAY_ROWS, len(table.rows) // 3)
    if strays and (not (few and is_text) or any(continues(line[columns.energy]) for line in strays)):
        cure = "Correct it or delete it. If the file holds several tables, keep only the spectrum."
        raise table.error(nearest, f"this line interrupts the numbers, which also fill line {strays[0].number}. {cure}")
