"""The large-area moments for one spectrum, fast enough for a slider. `pcdqe.projection.equations` has them plainly.

One pass over the table gives histograms of single counts and of pairs, weighted by the spectrum. They are cached, and
new thresholds or noise only contract them with a new `Reading`, whatever the number of photons.
"""

import functools

import numpy as np

from pcdqe._base import Array, Integers, kernel
from pcdqe.counts.rows import LEVELS_PER_KEV, Rows
from pcdqe.counts.table import CountTable
from pcdqe.readout.base import Moments, Reading
from pcdqe.spectrum.grid import Incidence

COARSE = 10  # cells of 0.1 keV in one cell of the batches' pair tables


def single_histograms(counts: CountTable, photons: Array, slopes: Array) -> Array:
    """``[estimate, k, level]``: the counts weighted by ``photons[energy]``, and then by each row of ``slopes``."""
    weights = np.vstack([photons, slopes])

    def count() -> Array:
        kev = int(counts.top_levels[photons > 0].max()) // LEVELS_PER_KEV + 1
        singles = np.zeros((1 + counts.batches, kev * LEVELS_PER_KEV, len(weights)))
        for e in np.flatnonzero(photons):
            _add_singles(counts.rows(e), counts.shares[e], weights[:, e].copy(), singles[0], singles[1:])
        return singles.swapaxes(1, 2).copy()

    return counts.cached(("singles", weights.tobytes()), count)


def _pair_histograms(counts: CountTable, photons: Array, kev: int) -> tuple[Array, Integers, Array]:
    """One photon's unordered pairs of counts, weighted by ``photons[energy]``. Every basis shares them.

    The whole's are by (lower, higher) in cells of 0.1 keV, and come with their `_spans`. For an error, cells of 1 keV
    are enough: those are by (batch, lower, higher), less the batches' mean.
    """
    whole, by_batch = np.zeros((kev * COARSE,) * 2), np.zeros((counts.batches, kev, kev))
    for e in np.flatnonzero(photons):
        _add_pair_cells(counts.rows(e), photons[e] * counts.shares[e], whole, by_batch)
    lower = np.flatnonzero(by_batch.any(axis=(0, 2))).max(initial=0) + 1  # it has at most half of the energy
    return whole[: lower * COARSE].copy(), _spans(whole), (by_batch - by_batch.mean(axis=0))[:, :lower].copy()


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


def _spans(rows: Array) -> Integers:
    """``[2, row]``: where each row's entries above zero start and stop."""
    filled = rows > 0
    return np.array([filled.argmax(axis=1), (rows.shape[1] - filled[:, ::-1].argmax(axis=1)) * filled.any(axis=1)])


@kernel(fastmath={"reassoc", "contract"})
def _contract(values: Array, spans: Integers, by_bin: Array, bin_spans: Integers, out: Array) -> None:
    """``out = values @ by_bin.T``, without the zeros outside the `_spans` of both, which are most."""
    for i in range(len(values)):
        for j in range(len(by_bin)):
            start, stop, total = max(spans[0, i], bin_spans[0, j]), min(spans[1, i], bin_spans[1, j]), 0.0
            for cell in range(np.uint64(start), np.uint64(stop)):
                total += values[i, cell] * by_bin[j, cell]
            out[i, j] = total


def linear_moments(
    counts: CountTable, reading: Reading, incidence: Incidence, false_counts: Array, false_variance: Array
) -> Moments:
    """The moments of readings that are sums over counts."""
    photons, singles = incidence.photons, single_histograms(counts, incidence.photons, incidence.slopes)
    levels = singles.shape[-1]
    count_pairs = functools.partial(_pair_histograms, counts, photons, levels // LEVELS_PER_KEV)
    pairs, spans, pairs_by_batch = counts.cached(("pairs", photons.tobytes()), count_pairs)
    means = np.tensordot(singles, reading.mean[:levels], 1)
    squares = means[:, 0] if reading.square is reading.mean else singles[:, 0] @ reading.square[:levels]
    alone = squares + false_variance  # each count with itself, by (estimate, bin)
    fine = np.array(reading.mean[1:levels:2].T, order="C")  # a count that has a partner has an odd level
    coarse = np.einsum("jck->cj", fine.reshape(len(fine), -1, COARSE)) / COARSE
    _contract(pairs, spans, fine, _spans(fine), by_higher := np.empty((len(pairs), len(fine))))
    one_way = fine[:, : len(pairs)] @ by_higher
    together = one_way + one_way.T

    def covariance_times(weights: Array) -> Array:
        products = together @ weights + alone[..., None] * weights
        cells, lower = coarse @ weights, pairs_by_batch.shape[1]
        products[1:] += coarse[:lower].T @ (pairs_by_batch @ cells)
        products[1:] += coarse.T @ (cells[:lower].T @ pairs_by_batch).swapaxes(1, 2)
        return products

    jacobian = means[:, 1:].swapaxes(1, 2)
    return Moments(means[0, 0], false_counts, jacobian, together + np.diag(alone[0]), covariance_times)
