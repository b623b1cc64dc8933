"""The mean, the Jacobian and the covariance of bins with dead time.

One channel is solved in closed form, which gives λ, J and the channel's own Σ. Between channels, Σ is as at low flux
with each pulse's influence in place of its acceptance, plus a small rest, which a replay in time finds.
"""

import numpy as np
from numpy.typing import NDArray

from pcdqe._base import Array, frozen, in_threads, kernel, zeros
from pcdqe.counts.rows import Rows
from pcdqe.counts.table import CountTable
from pcdqe.readout.base import Moments
from pcdqe.readout.pileup_channel import Channel, Counter
from pcdqe.readout.pileup_replay import add_to, covariance_of_rests
from pcdqe.spectrum.grid import Incidence

ROUNDING = 1e-9  # a bin with a smaller share of the counts is lost in the rounding of the Fourier transforms


def pulse_rates(counts: CountTable, weights: Array) -> Array:
    """``[k, segment, level]``: the pulses of one incident photon, with ``weights[k, energy]``."""

    def count() -> Array:
        rates = np.zeros((len(weights), counts.detector.n_segments, counts.levels))
        for e in np.flatnonzero(weights[0]).tolist():
            cells = _segments(counts, e) * np.int64(counts.levels) + counts.rows(e)["level"]
            pulses = np.bincount(cells, None, rates[0].size).reshape(rates[0].shape)
            rates += np.multiply.outer(weights[:, e] / counts.photons[e], pulses)
        return frozen(rates)

    return counts.cached(("pulses", weights.tobytes()), count)


def piled_moments(counts: CountTable, counter: Counter, incidence: Incidence) -> Moments:
    """The moments for one incident photon."""
    photons, slopes, bins = incidence.photons, incidence.slopes, counter.edges.size
    pulses, *changes = pulse_rates(counts, np.vstack([photons, slopes]))
    channels = [Channel(counter, each) for each in pulses]

    # A batch has its own pulses, and so its own influence g. The second derivatives of λ are symmetric, so what that
    # does to J_l is the sum of ∂g/∂A_l over the batch's pulses. The tables hold g, and then each ∂g/∂A_l.
    tables = zeros((*pulses.shape, 1 + len(slopes), bins), "Use fewer bins or segments.")
    for s, channel in enumerate(channels):
        tables[s, :, 0] = channel.influence
        for k, change in enumerate(changes):
            step = 1e-4 / incidence.attenuation[k, photons > 0].max()
            tables[s, :, 1 + k] = (Channel(counter, pulses[s] + step * change[s]).influence - channel.influence) / step

    def sums_at(e: int) -> tuple[Array, Array]:
        singles = np.zeros((1 + counts.batches, len(pulses), *tables.shape[2:]))
        pairs = np.zeros((1 + counts.batches, bins, bins))
        order = np.argsort((counts.rows(e)["photon"] % counts.batches).astype(np.uint8), kind="stable")
        _add_influences(counts.rows(e), order, _segments(counts, e), tables, singles[1:], pairs[1:], np.zeros(bins))
        singles[0], pairs[0] = singles.sum(axis=0), pairs.sum(axis=0)
        return (singles.T * counts.shares[e]).T, (pairs.T * counts.shares[e]).T

    means = np.array([[channel.mean for channel in channels]] * (1 + counts.batches))  # [estimate, segment, bin]
    jacobian = np.zeros((len(means), bins, len(slopes)))
    covariance = covariance_of_rests(counts, photons, channels)
    lit = np.flatnonzero(photons).tolist()
    for e, (singles, pairs) in zip(lit, in_threads(sums_at, lit), strict=True):
        scatter = photons[e] * (singles - singles[0])
        means += scatter[:, :, 0]
        jacobian += singles[:, :, 0].sum(axis=1)[..., None] * slopes[:, e]
        jacobian += scatter[:, :, 1:].sum(axis=1).swapaxes(1, 2)
        covariance += photons[e] * (pairs + pairs.swapaxes(1, 2))
    for s, channel in enumerate(channels):
        covariance += counter.covariance(means[:, s], channel.restarts)

    mean, false = means[0].sum(axis=0), sum(channel.counted(counter.false, channel.added)[0] for channel in channels)
    filled = mean > ROUNDING * mean.sum()
    covariance *= filled * filled[:, None]
    jacobian *= filled[:, None]
    return Moments((mean - false) * filled, false * filled, jacobian, covariance[0], covariance.__matmul__)


def _segments(counts: CountTable, e: int) -> NDArray[np.uint8]:
    start, stop = counts.starts[e : e + 2]
    return np.zeros(stop - start, np.uint8) if counts.segment is None else counts.segment[start:stop].copy()


@kernel(_nrt=False)
def _add_influences(
    rows: Rows,
    order: NDArray[np.int64],  # of the rows, batch by batch, which keeps one batch's pairs in the cache
    segment: NDArray[np.uint8],  # [row]
    tables: Array,  # [segment, level, k, bin]
    singles: Array,  # [batch, segment, k, bin]: the sum of the tables over pulses
    pairs: Array,  # [batch, bin, bin]: the sum of their products at k = 0, over each photon's pairs of pulses
    earlier: Array,  # [bin]: room for the influence of a photon's pulses so far
) -> None:
    for r in order:
        batch, table = rows[r].photon % np.uint32(len(pairs)), tables[segment[r], rows[r].level]
        for k in range(len(table)):
            add_to(singles[batch, segment[r], k], 1.0, table[k])
        if r > 0 and rows[r].photon == rows[r - 1].photon:
            for j in range(earlier.size):
                add_to(pairs[batch, j], earlier[j], table[0])
        else:
            earlier.fill(0)
        add_to(earlier, 1.0, table[0])
