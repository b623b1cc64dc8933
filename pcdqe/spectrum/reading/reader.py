"""From a file's table to the bins of a spectrum, asking for a keyword wherever the file leaves a doubt."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pcdqe._base import Array, InputError
from pcdqe._base.paths import PathLike, as_path
from pcdqe.spectrum.reading import columns as names
from pcdqe.spectrum.reading.binning import bins_around, bins_of_widths, bins_under_curve, histogram
from pcdqe.spectrum.reading.columns import KEV_IN, Columns, choose_columns
from pcdqe.spectrum.reading.layouts import Layout, recognize
from pcdqe.spectrum.reading.margins import require_harmless_margins, without_totals
from pcdqe.spectrum.reading.table import Table
from pcdqe.spectrum.reading.text import read_lines

TOP_RANGE_KEV = (1.0, 1000.0)  # a spectrum that ends outside this range is in another unit than it claims
TITLE_LINES = 40  # above the table, that may say what its numbers are
UNITS = {"ev": "eV", "kev": "keV", "mev": "MeV"}
PLACES = ("centers", "lower_edges", "upper_edges", "lines", "samples")
WIDEST_BIN_KEV = 20.0  # photons at energies that are farther apart than this are lines, unless they are called bins


def read_spectrum(
    path: PathLike,
    *,
    energy_unit: str | None = None,
    energies: str | None = None,
    per_kev: bool | None = None,
    columns: Sequence[int | str] | None = None,
    decimal: str | None = None,
) -> tuple[Array, Array]:
    """The edges in keV and the photons of a file's bins. See :meth:`pcdqe.Spectrum.read`."""
    _check_keywords(energy_unit, energies, per_kev, columns, decimal)
    file = Table(str(as_path(path)), read_lines(as_path(path)))
    with np.errstate(all="ignore"):  # numbers near the limits of a float are refused below, not warned about
        layout = recognize(file, decimal, energies)
        chosen = choose_columns(layout.table, layout.columns if columns is None else columns)
        if layout.place is None:
            layout = _with_closing_row(layout, without_totals(layout.table, chosen), chosen, energies)
        else:  # the program says what its numbers are, and its comments do not
            chosen = Columns(chosen.energy, chosen.photons, None, "", "")
        table, place = layout.table, energies or layout.place
        if place and place not in PLACES:
            choices = " or ".join(map(repr, place.split(" or ")))
            raise table.error(table.rows[0], f"the file does not say what type these are. Pass energies={choices}.")
        require_harmless_margins(table, chosen, above=not layout.known_header, below=not layout.known_footer)
        table.require_aligned()
        written, photons = table.read(chosen.energy, "energy"), table.read(chosen.photons, "number of photons")
        edge_row = layout.edge_row if place == layout.place else None
        if edge_row is not None:
            photons[edge_row] = 0
        order = _sorting(table, written, photons, layout.place and place)
        table = replace(table, rows=[table.rows[i] for i in order])
        written, photons = written[order], photons[order]

        titles = [names.simplified(line) for line in table.header[-TITLE_LINES:]]
        stated = energy_unit or table.unit or names.energy_unit_in(chosen.energy_name) or layout.unit
        unit = _energy_unit(table, written, stated or names.energy_unit_in_titles(titles))
        kev = written * KEV_IN[unit]
        tops = None if chosen.upper_edge is None else table.read(chosen.upper_edge, "upper edge") * KEV_IN[unit]
        per_kev = {"lines": False, "samples": True}.get(energies or "", per_kev)
        if per_kev is None and layout.per:
            per_unit = None if layout.per == "bin" else layout.per
        else:
            edges = kev if tops is None else np.append(0, np.cumsum(tops - kev))
            per_unit = _density_unit(table, chosen, edges, per_kev, unit, closed=edge_row is not None)
        if place == "samples":
            lower, upper, photons = bins_under_curve(kev, photons, layout.curve)
        elif edge_row is not None:
            lower, upper, photons = kev[:-1], kev[1:], np.delete(photons, edge_row)
        elif tops is not None:
            lower, upper = kev, tops
            overlaps = (upper <= lower) | (upper > np.append(lower[1:], np.inf))
            table.refuse(overlaps, "this bin has no width, or overlaps the next. Correct its edges.")
        else:
            place = place or _place(chosen, [] if layout.known_header else titles, kev, per_unit is not None)
            lower, upper = _bins(table, kev, photons, place, fill=per_unit is not None)
            if chosen.width is not None and place != "lines":
                lower, upper = bins_of_widths(kev, table.peek(chosen.width) * KEV_IN[unit], place) or (lower, upper)
        if per_unit is not None and (upper > lower).any():
            photons = photons * ((upper - lower) / KEV_IN[per_unit])
        if not 0 < photons.sum() < np.inf:
            raise table.error(table.rows[0], "the photons are too many or too few to add up. Scale the column.")
    return histogram(lower, upper, photons)


def _check_keywords(energy_unit: object, energies: object, per_kev: object, columns: object, decimal: object) -> None:
    for name, given, allowed in [
        ("energy_unit", UNITS.get(str(energy_unit).lower(), energy_unit), tuple(UNITS.values())),
        ("energies", energies, PLACES),
        ("decimal", decimal, (".", ",")),
    ]:
        if given is not None and not (isinstance(given, str) and given in allowed):
            raise InputError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {given!r:.60}.")
    if per_kev is not None and not isinstance(per_kev, bool | np.bool_):
        raise InputError(f"per_kev must be True or False, not {per_kev!r:.60}.")
    if per_kev and energies == "lines":
        raise InputError("A line has no width, so its photons cannot be per keV. Leave out per_kev.")
    if columns is not None and not (isinstance(columns, tuple | list) and len(columns) == 2):
        raise InputError(f"columns must be a pair, such as (0, 2) or ('Energy', 'Photons'), not {columns!r:.60}.")


def _with_closing_row(layout: Layout, table: Table, chosen: Columns, place: str | None) -> Layout:
    """MC-GPU's and penEasy's layout, if a row of negative weight ends the list. Its energy, in eV, is the top edge."""
    plain = replace(layout, table=table)
    energies, weights = table.peek(chosen.energy), table.peek(chosen.photons)
    claimed = re.search(r"mc-?gpu", "\n".join(table.header), re.I)
    negative = np.flatnonzero(weights < 0)
    if not negative.size:
        if claimed and place is None and not table.below:
            cure = "If the file is whole, pass energies='lower_edges' or 'centers'."
            raise table.error(table.rows[-1], f"no negative weight ends the list, as MC-GPU needs. {cure}")
        return plain
    end = int(negative[0])
    # Rows with photons after the negative one suggest a measured spectrum less its background.
    closes = energies[: end + 1].max() > TOP_RANGE_KEV[1] and (weights[end] == -1 or not (weights[end:] > 0).any())
    if end == 0 or not (place == "lower_edges" or (place is None and (claimed or closes))):
        return plain
    table = replace(table, rows=table.rows[: end + 1])
    return replace(layout, table=table, place="lower_edges", edge_row=-1, known_footer=True)


def _sorting(table: Table, energies: Array, photons: Array, known_place: str | None) -> NDArray[np.intp]:
    """The order that sorts the rows by energy, once their numbers have been found to be those of a spectrum.

    In a program's own layout, lines come in any order, and other energies rise or repeat.
    """
    closing = "" if known_place or photons[0] < 0 else " If it ends an MC-GPU list, pass energies='lower_edges'."
    table.refuse(energies < 0, "the energy is negative. Correct the line or delete it.")
    table.refuse(photons < 0, f"the number of photons is negative. Correct it, or set it to 0.{closing}")
    if not photons.any():
        raise table.error(table.rows[0], "every row has 0 photons. Check the file, or choose others with columns=.")
    order, steps = np.argsort(energies, kind="stable"), np.diff(energies, prepend=np.nan)
    if known_place:
        table.refuse((steps < 0) & (known_place != "lines"), "the energy falls here. Correct it, or sort the rows.")
        return order
    other = "or pass columns=(energy, photons) if this column is not the energy."
    for i in np.flatnonzero(np.diff(energies[order]) == 0):
        first, second = table.rows[order[i]], table.rows[order[i + 1]]
        raise table.error(second, f"line {first.number} has the same energy. Give each energy one row, {other}")
    if not names.is_even(energies[order]):
        against = steps < 0 if (steps > 0).sum() >= (steps < 0).sum() else steps > 0
        table.refuse(against, f"the energy is out of order. Correct or sort the rows, {other}")
    return order


def _energy_unit(table: Table, energies: Array, stated: str | None) -> str:
    """The stated unit if the energies fit it; without one, the only unit that makes them an X-ray spectrum."""
    top = energies[-1]
    unit = stated.lower() if stated else "mev" if top <= 1 else "kev" if top <= 1000 else "ev"
    fitting = [UNITS[each] for each in UNITS if TOP_RANGE_KEV[0] <= top * KEV_IN[each] <= TOP_RANGE_KEV[1]]
    cure = f", or pass energy_unit={' or '.join(map(repr, fitting))}" if fitting else ""
    if UNITS[unit] not in fitting:
        problem = f"the highest energy would be {top:g} {UNITS[unit]}, but a spectrum must end between 1 and 1000 keV"
        cure += "" if table.decimal_is_known else ", or pass decimal="
        raise table.error(table.rows[-1], f"{problem}. Correct the line{cure}.")
    if not stated and top * KEV_IN[unit] < 10:
        problem = f"no unit is given, and the highest energy, {top:g}, suits an X-ray tube in none"
        raise table.error(table.rows[-1], f"{problem}. Check the energies{cure}.")
    return unit


def _density_unit(
    table: Table, chosen: Columns, edges: Array, per_kev: bool | None, unit: str, closed: bool
) -> str | None:
    """The unit of energy that the photons are divided by, or None if they are photons in each bin."""
    said = names.density_unit_in(chosen.photons_name)
    if per_kev is not None:
        return (said or "kev") if per_kev else None
    by_bin = said is None and names.counts_by_bin(chosen.photons_name)
    in_conflict = False
    if said is None and "bin" not in chosen.photons_name:  # a title may say what the column's name does not
        titles = [names.density_unit_in(names.simplified(line)) for line in table.header[-TITLE_LINES:]]
        said = next((title for title in titles if title), None)
        in_conflict = said is not None and by_bin
    if closed:  # MC-GPU takes each weight as its bin's, whatever the comments say
        by_bin, in_conflict = True, said is not None
    if not names.is_even(edges) and (in_conflict or (said is None and not by_bin)):
        changes = np.abs(np.diff(edges) - (edges[1] - edges[0]))
        table.refuse(
            np.append(0, changes)[-len(table.rows) :] >= min(changes.max(), (edges[1] - edges[0]) / 4),
            "the step in energy changes here, so it matters whether the photons are per keV or per bin, and the file "
            "does not settle it. Pass per_kev=True or per_kev=False, or check for a missing row.",
        )
    return None if said is None else said or unit


def _place(chosen: Columns, titles: list[str], kev: Array, is_density: bool) -> str | None:
    """What the energies are, by their column's name, or else by the titles, or else by their spacing."""
    place = names.place_in_bin(chosen.energy_name)
    if place == "centers" and re.search(r"cent|\bmid", chosen.energy_name):
        return place
    if place in (None, "centers") and (titled := names.place_in_titles(titles)) != "centers":
        return titled
    binned = is_density or chosen.width is not None or "bin" in chosen.energy_name + chosen.photons_name
    sparse = kev.size > 1 and kev[0] > 0 and np.median(np.diff(kev)) > WIDEST_BIN_KEV * (1 + 1e-9)
    return "lines" if place == "centers" and sparse and not binned else place


def _bins(table: Table, kev: Array, photons: Array, place: str | None, *, fill: bool) -> tuple[Array, Array]:
    """The lower and upper edges in keV. The one edge that a list of edges lacks is a step beyond the others."""
    if place is None:
        choices = "Pass energies='lower_edges', 'upper_edges' or 'centers'."
        raise table.error(table.rows[0], f"the header calls the energies edges, but not which. {choices}")
    if place != "lower_edges" and kev[0] == 0 and photons[0] > 0.01 * photons.sum():
        raise table.error(table.rows[0], "no photon has 0 keV. If a bin starts there, pass energies='lower_edges'.")
    if place == "lines":
        return kev, kev
    if place == "centers":
        return bins_around(kev, fill=fill)
    if kev.size == 1:
        raise table.error(table.rows[0], "one edge does not make a bin. For a line, pass energies='centers'.")
    if place == "lower_edges":
        return kev, np.append(kev[1:], 2 * kev[-1] - kev[-2])
    return np.append(max(2 * kev[0] - kev[1], 0), kev[:-1]), kev
