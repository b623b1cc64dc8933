"""The large-area moments for one spectrum, fast enough for a slider. `pcdqe.projection.equations` has them plainly.

One pass over the table gives histograms of single counts and of pairs, weighted by the spectrum. They are cached, and
new thresholds or noise only contract them with a new `Reading`, whatever the number of photons.
"""

import numpy as np

from pcdqe._base import Array, Integers, kernel
from pcdqe.counts.rows import LEVELS_PER_KEV, Rows
from pcdqe.counts.table import CountTable
from pcdqe.readout.base import Moments, Reading
from pcdqe.spectrum.grid import Incidence

COARSE = 10  # cells of 0.1 keV in one cell of the batches' pair tables


def _span_kev(counts: CountTable, photons: Array) -> int:
    return int(counts.top_levels[photons > 0].max()) // LEVELS_PER_KEV + 1


def single_histograms(counts: CountTable, photons: Array, slopes: Array) -> Array:
    """``[estimate, k, level]``: the counts weighted by ``photons[energy]``, and then by each row of ``slopes``."""
    weights = np.vstack([photons, slopes])

    def count() -> Array:
        singles = np.zeros((counts.batches, _span_kev(counts, photons) * LEVELS_PER_KEV, len(weights)))
        whole = np.zeros(singles.shape[1:])
        for e in np.flatnonzero(photons):
            _add_singles(counts.rows(e), counts.shares[e], weights[:, e].copy(), whole, singles)
        return np.concatenate([whole[None], singles]).swapaxes(1, 2).copy()

    return counts.cached(("singles", weights.tobytes()), count)


def pair_histograms(counts: CountTable, photons: Array) -> tuple[Array, Array]:
    """One photon's unordered pairs of counts, weighted by ``photons[energy]``. Every basis shares them.

    The whole's are by (lower, higher) in cells of 0.1 keV. For an error, cells of 1 keV are enough: those are by
    (batch, lower, higher), less the batches' mean.
    """

    def count() -> tuple[Array, Array]:
        kev = _span_kev(counts, photons)
        whole, by_batch = np.zeros((kev * COARSE,) * 2), np.zeros((counts.batches, kev, kev))
        for e in np.flatnonzero(photons):
            _add_pair_cells(counts.rows(e), photons[e] * counts.shares[e], whole, by_batch)
        lower = np.flatnonzero(by_batch.any(axis=(0, 2))).max(initial=0) + 1  # it has at most half of the energy
        return whole[: lower * COARSE].copy(), (by_batch - by_batch.mean(axis=0))[:, :lower].copy()

    return counts.cached(("pairs", photons.tobytes()), count)


@kernel
def _add_singles(rows: Rows, shares: Array, weights: Array, whole: Array, by_batch: Array) -> None:
    """``whole[level, k]`` and ``by_batch[batch, level, k]`` of counts, times ``weights[k]`` and ``shares``."""
    batches = np.uint32(len(by_batch))
    for count in rows:
        batch = count.photon % batches
        for k in range(weights.size):
            whole[count.level, k] += weights[k] * shares[0]
            by_batch[batch, count.level, k] += weights[k] * shares[1 + batch]


@kernel
def _add_pair_cells(rows: Rows, shares: Array, whole: Array, by_batch: Array) -> None:
    """``whole[lower, higher]`` of unordered pairs in cells of 0.1 keV, and ``by_batch`` in cells of 1 keV."""
    batches = np.uint32(len(by_batch))
    start = 0
    for r in range(rows.size):
        start = start if rows[r].photon == rows[start].photon else r
        for other in range(start, r):
            level, batch = rows[r].level, rows[r].photon % batches
            lower, higher = min(level, rows[other].level) // 2, max(level, rows[other].level) // 2
            whole[lower, higher] += shares[0]
            by_batch[batch, lower // COARSE, higher // COARSE] += shares[1 + batch]


@kernel(fastmath={"reassoc", "contract"})
def _contract(values: Array, by_bin: Array, starts: Integers, stops: Integers, out: Array) -> None:
    """``out[i, j]`` = Σ ``values[i, cell] * by_bin[j, cell]``, for the cells from ``starts[j]`` up to ``stops[j]``."""
    for i in range(len(values)):
        for j in range(len(by_bin)):
            total = 0.0
            for cell in range(np.uint64(starts[j]), np.uint64(stops[j])):
                total += values[i, cell] * by_bin[j, cell]
            out[i, j] = total


def _binned(values: Array, weights: Array) -> Array:
    """``values[..., cell] @ weights[cell, bin]``. It skips the zeros on either side of each bin, which are most."""
    cells = values.shape[-1]
    by_bin, out = np.array(weights[:cells].T, order="C"), np.empty((*values.shape[:-1], weights.shape[1]))
    starts, stops = (by_bin > 0).argmax(axis=1), (cells - (by_bin[:, ::-1] > 0).argmax(axis=1)) * by_bin.any(axis=1)
    _contract(np.ascontiguousarray(values).reshape(-1, cells), by_bin, starts, stops, out.reshape(-1, len(by_bin)))
    return out


def linear_moments(
    counts: CountTable, reading: Reading, incidence: Incidence, false_counts: Array, false_variance: Array
) -> Moments:
    """The moments of readings that are sums over counts."""
    singles = single_histograms(counts, incidence.photons, incidence.slopes)
    (pairs, pairs_by_batch), levels = pair_histograms(counts, incidence.photons), singles.shape[-1]
    means = _binned(singles, reading.mean)
    alone = _binned(singles[:, 0], reading.square) + false_variance  # each count with itself, by (estimate, bin)
    fine = np.ascontiguousarray(reading.mean[1:levels:2])  # a count that has a partner has an odd level
    coarse = np.einsum("ckj->cj", fine.reshape(-1, COARSE, fine.shape[1])) / COARSE
    one_way = _binned(_binned(pairs, fine).T, fine)
    together = one_way + one_way.T

    def covariance_times(weights: Array) -> Array:
        products = together @ weights + alone[..., None] * weights
        cells, lower = coarse @ weights, pairs_by_batch.shape[1]
        products[1:] += coarse[:lower].T @ (pairs_by_batch @ cells)
        products[1:] += coarse.T @ (pairs_by_batch.swapaxes(1, 2) @ cells[:lower])
        return products

    jacobian = means[:, 1:].swapaxes(1, 2)
    return Moments(means[0, 0], false_counts, jacobian, together + np.diag(alone[0]), covariance_times)
