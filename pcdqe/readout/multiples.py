"""The simulated photons that were counted more than once: the only ones that tie channels or bins together."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcdqe._base import Array, Floats, Integers
from pcdqe.readout.linear import LinearReadout

SAMPLE = 32_768  # photons that are picked at once


class Sample(NamedTuple):
    """Photons picked in proportion to a beam, with noise added and bins chosen. Short integers keep it in the cache."""

    starts: NDArray[np.uint32]  # photon p has the counts from starts[p] up to starts[p + 1]
    column: NDArray[np.int16]  # [count]
    bin: NDArray[np.uint16]  # [count]
    value: Floats  # [count]: what it adds to that bin
    energy: NDArray[np.uint16]  # [photon]: its place among the lit energies
    batch: NDArray[np.uint8]  # [photon]
    per_ray: float  # how many photons like these the beam holds
    reach: int  # the most columns between a count and its photon's pixel


class Multiples:
    """The photons with several counts, in a beam that has ``photons`` at the energies whose indices are ``lit``."""

    def __init__(self, bins: LinearReadout, lit: Integers, photons: Array) -> None:
        self._bins, parts = bins, []
        for counts in map(bins.response.rows, lit):
            sizes = np.bincount(counts["photon"])
            parts.append((counts.compress(np.repeat(sizes > 1, sizes)), sizes[sizes > 1]))
        self._column, self._level, self._photon = (
            np.concatenate([counts[name] for counts, _ in parts]) for name in ("column", "level", "photon")
        )
        self._sizes = np.concatenate([sizes for _, sizes in parts])
        self._first = np.cumsum(self._sizes) - self._sizes
        self._energy = np.repeat(np.arange(len(parts), dtype=np.uint16), [sizes.size for _, sizes in parts])
        self._incident = bins.response.photons[lit]
        self._cumulative = np.cumsum((photons / self._incident)[self._energy])
        # A count adds one value, to a bin that is left to chance. That gives it the reading's mean and mean square.
        mean, square = bins.reading.mean.sum(axis=1), bins.reading.square.sum(axis=1)
        self._value = np.divide(square, mean, out=np.ones(mean.size), where=mean > 0)
        self._below = np.cumsum(bins.reading.mean.T / self._value, axis=0)
        self._reach = int(np.abs(self._column.astype(np.int64)).max(initial=0))

    def __len__(self) -> int:
        return self._sizes.size

    def row_squares(self) -> tuple[Integers, Array]:
        """These photons' part of `pcdqe.readout.lags.row_squares`: offsets, and values by (lit energy, offset, bin)."""
        offsets, energy = np.arange(-self._reach, self._reach + 1), np.repeat(self._energy.astype(int), self._sizes)
        cell, cells = energy * offsets.size + self._column + self._reach, self._incident.size * offsets.size
        sums = np.stack([np.bincount(cell, each[self._level], cells) for each in self._bins.reading.square.T], -1)
        return offsets, sums.reshape(self._incident.size, offsets.size, -1) / self._incident[:, None, None]

    def sample(self, rng: np.random.Generator) -> Sample:
        """Pick photons at even steps through the beam's, from a random start."""
        per_ray = float(self._cumulative[-1])
        picked = np.searchsorted(self._cumulative[:-1], (np.arange(SAMPLE) + rng.random()) / SAMPLE * per_ray)
        sizes, first = self._sizes[picked], self._first[picked]
        ends = np.cumsum(sizes)
        counts = np.repeat(first - (ends - sizes), sizes) + np.arange(ends[-1])
        bins = (self._below.take(self._level[counts], axis=1) <= rng.random(counts.size)).sum(axis=0, dtype=np.uint16)
        counted = bins < len(self._below)
        starts = np.append(0, np.cumsum(counted)[ends - 1]).astype(np.uint32)
        batch = (self._photon[first] % self._bins.response.batches).astype(np.uint8)
        columns, values = self._column[counts[counted]], self._value[self._level[counts[counted]]].astype(np.float32)
        return Sample(starts, columns, bins[counted], values, self._energy[picked], batch, per_ray, self._reach)
