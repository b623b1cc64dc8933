"""The passes over a response's table. Each kernel takes the rows of one energy, and adds to arrays that it is given.

A mean is a sum over counts. A second moment is a sum over ordered pairs of one photon's counts, in which a count also
pairs with itself. Noise is drawn for each count separately, so two counts add the product of their means, while one
count adds the mean of its square, and to the diagonal alone.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcdqe._base import Array, frozen, in_threads, inline, kernel
from pcdqe.counts.rows import KINDS, Rows
from pcdqe.counts.table import CountTable
from pcdqe.readout.base import Reading


class LevelHistograms(NamedTuple):
    """How often each level occurs."""

    by_kind: NDArray[np.uint32]  # [energy, kind, level]: among all counts
    largest: NDArray[np.uint32]  # [energy, level]: as a photon's largest count


def level_histograms(counts: CountTable) -> LevelHistograms:
    """The histograms of a table's levels, at each incident energy."""

    def count() -> LevelHistograms:
        by_kind = np.zeros((counts.energies_kev.size, len(KINDS), counts.levels), np.uint32)
        largest = np.zeros((counts.energies_kev.size, counts.levels), np.uint32)
        list(in_threads(lambda e: _add_levels(counts.rows(e), by_kind[e], largest[e]), range(len(largest))))
        return LevelHistograms(frozen(by_kind), frozen(largest))

    return counts.cached("levels", count)


@inline
def end_of_photon(rows: Rows, start: int) -> int:
    """The row after the last count of the photon whose counts begin at ``start``."""
    stop = start + 1
    while stop < rows.size and rows[stop].photon == rows[start].photon:
        stop += 1
    return stop


@kernel
def _add_levels(rows: Rows, by_kind: NDArray[np.uint32], largest: NDArray[np.uint32]) -> None:
    """Histograms of level: ``by_kind[kind, level]`` of all counts, and ``largest[level]`` of each photon's largest."""
    top = 0
    for r in range(rows.size):
        by_kind[rows[r].kind, rows[r].level] += 1
        last = r + 1 == rows.size or rows[r + 1].photon != rows[r].photon
        top = max(top, rows[r].level)
        largest[top] += last
        top = 0 if last else top


@kernel
def add_pairs(rows: Rows, bins: Reading, products: Array) -> None:
    """``products[j, k]`` of the unordered pairs whose lower count is in bin j and whose higher is in bin k."""
    by_lower = np.zeros_like(bins.mean)
    start = top = 0
    for r in range(rows.size):
        start = start if rows[r].photon == rows[start].photon else r
        for other in range(start, r):
            lower, higher = min(rows[r].level, rows[other].level), max(rows[r].level, rows[other].level)
            top = max(top, lower)
            for k in range(bins.first[higher], bins.stop[higher]):
                by_lower[lower, k] += bins.mean[higher, k]
    for lower in range(1, top + 1, 2):  # a count that has a partner has an odd level
        for j in range(bins.first[lower], bins.stop[lower]):
            for k in range(products.shape[1]):
                products[j, k] += bins.mean[lower, j] * by_lower[lower, k]


@inline
def _place(out: Array, column: int, row: int, sum_rows: bool) -> tuple[int, int, bool]:
    i, j = column + out.shape[0] // 2, 0 if sum_rows else row + out.shape[1] // 2
    return i, j, 0 <= i < out.shape[0] and 0 <= j < out.shape[1]


@kernel
def add_psf(rows: Rows, bins: Reading, weight: float, sum_rows: bool, out: Array) -> None:
    """``out[x, y, j]`` of the counts in each pixel and bin. The pixel of incidence is the middle one."""
    for count in rows:
        x, y, inside = _place(out, count.column, count.row, sum_rows)
        if inside:
            for j in range(bins.first[count.level], bins.stop[count.level]):
                out[x, y, j] += weight * bins.mean[count.level, j]


@kernel
def add_autocovariance(rows: Rows, bins: Reading, weight: float, sum_rows: bool, out: Array) -> None:
    """``out[x, y, j, k]`` of the pairs with a count in bin j, and one in bin k at each offset from it."""
    start = 0
    while start < rows.size:
        stop = end_of_photon(rows, start)
        for a in range(start, stop):
            for b in range(start, stop):
                one, other = rows[a], rows[b]
                x, y, inside = _place(out, np.int64(other.column) - one.column, np.int64(other.row) - one.row, sum_rows)
                if not inside:
                    continue
                for j in range(bins.first[one.level], bins.stop[one.level]):
                    if a == b:
                        out[x, y, j, j] += weight * bins.square[one.level, j]
                        continue
                    for k in range(bins.first[other.level], bins.stop[other.level]):
                        out[x, y, j, k] += weight * bins.mean[one.level, j] * bins.mean[other.level, k]
        start = stop


@kernel
def widest_offsets(rows: Rows) -> tuple[int, int]:
    """The most columns between a count and its pixel of incidence, and between two counts of one photon."""
    from_entry = between = start = 0
    while start < rows.size:
        stop = end_of_photon(rows, start)
        low = high = int(rows[start].column)
        for r in range(start, stop):
            low, high = min(low, rows[r].column), max(high, rows[r].column)
        from_entry, between, start = max(from_entry, -low, high), max(between, high - low), stop
    return from_entry, between
