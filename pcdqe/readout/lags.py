"""The large-row PSF and autocovariance of a few weighted sums of the bins, with their Monte Carlo estimates."""

from typing import NamedTuple

import numpy as np

from pcdqe._base import Array, Integers, kernel, zeros
from pcdqe.counts.rows import Rows
from pcdqe.readout.linear import LinearReadout, Spread
from pcdqe.readout.passes import add_psf


class RowSums(NamedTuple):
    """What a beam on one column does to the sums k, m of the columns about it. See `pcdqe.counts.batches`."""

    offsets: Integers
    signal: Array  # [estimate, offset, k, l]: the mean, with each photon weighted by factor l
    noise: Array  # [estimate, offset, k, m]: the covariance of sum k with sum m at the offset from it


def row_sums(bins: LinearReadout, photons: Array, factors: Array, weights: Array) -> RowSums:
    """For ``photons[energy]``, ``factors[l, energy]`` and ``weights[k, bin]``. False counts are left out."""
    response, reach, sums = bins.response, max(bins._widest_offsets()), len(weights)
    mean, square = bins.reading.mean @ weights.T, np.einsum("lj,kj,mj->lkm", bins.reading.square, weights, weights)
    shape, cure = (response.batches, 2 * reach + 1, sums), "Use fewer materials."
    signal, pairs = zeros((*shape, len(factors)), cure), zeros((*shape, sums), cure)
    levels = np.zeros((response.batches, len(mean)))
    for e in np.flatnonzero(photons):
        weight = photons[e] / response.photons[e]
        _add_counts(response.rows(e), mean, weight, weight * factors[:, e], levels, signal, pairs)
    noise = pairs + pairs[:, ::-1].swapaxes(2, 3)
    noise[:, reach] += np.tensordot(levels, square, 1)
    shares = (photons @ (response.shares[:, :1] / response.shares[:, 1:]) / photons.sum())[:, None, None, None]
    stacks = (np.concatenate([each.sum(axis=0, keepdims=True), each / shares]) for each in (signal, noise))
    return RowSums(np.arange(-reach, reach + 1), *stacks)


def row_squares(bins: LinearReadout) -> Spread:
    """The large-row PSF of the square of what each count adds."""
    bins._require_pixel_of_incidence()
    squared = bins.reading._replace(mean=bins.reading.square)
    return bins._by_row(lambda rows, _, *rest: add_psf(rows, squared, *rest), bins._widest_offsets()[0], bin_axes=1)


@kernel
def _add_counts(
    rows: Rows, mean: Array, weight: float, factors: Array, levels: Array, signal: Array, pairs: Array
) -> None:
    """``levels[batch, level]``, ``signal[batch, offset, k, l]`` and, in one order, ``pairs[batch, offset, k, m]``.

    ``mean[level, k]`` is what a count adds to each sum.
    """
    batches, middle, sums = np.uint32(len(levels)), signal.shape[1] // 2, mean.shape[1]
    start = 0
    for r in range(rows.size):
        start = start if rows[r].photon == rows[start].photon else r
        batch, level, column = rows[r].photon % batches, rows[r].level, np.int64(rows[r].column)
        levels[batch, level] += weight
        for k in range(sums):
            for factor in range(factors.size):
                signal[batch, middle + column, k, factor] += mean[level, k] * factors[factor]
        for other in range(start, r):
            offset = middle + rows[other].column - column
            for k in range(sums):
                for m in range(sums):
                    pairs[batch, offset, k, m] += weight * mean[level, k] * mean[rows[other].level, m]
