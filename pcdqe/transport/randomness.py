"""Random numbers that belong to a photon, so that its history does not depend on what else is simulated.

The generator is SplitMix64 (Steele, Lea and Flood, 2014): a counter, scrambled. Its whole state is one integer.
"""

import numpy as np
from numpy.typing import NDArray

from pcdqe._base import Array, inline
from pcdqe._base.fastmath import ARITHMETIC

STEP = np.uint64(0x9E3779B97F4A7C15)
Bank = np.record  # of `pcdqe.transport.bank.BANK`
ALIAS = np.dtype([("keep", "f4"), ("other", "u4")])


def stream_key(seed: int, energy_kev: float) -> np.uint64:
    """The number from which the streams of all photons of one seed and energy derive."""
    return np.random.SeedSequence([int(np.float64(energy_kev).view(np.uint64)), seed]).generate_state(1, np.uint64)[0]


@inline(**ARITHMETIC)
def scramble(state: np.uint64) -> np.uint64:
    """64 bits that look unrelated to those of any other ``state``."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@inline(**ARITHMETIC)
def random_bits(bank: Bank, i: int) -> np.uint64:
    """The next 64 bits of particle ``i``'s stream."""
    bank.stream[i] += STEP
    return scramble(bank.stream[i])


@inline(**ARITHMETIC)
def two_uniforms(bank: Bank, i: int) -> tuple[float, float]:
    """Two independent numbers, uniform between 0 and 1 and never equal to either."""
    bits = random_bits(bank, i)
    high, low = float(np.int32(bits >> np.uint64(32))), float(np.int32(bits))
    return high * 2.0**-32 + (0.5 + 2.0**-33), low * 2.0**-32 + (0.5 + 2.0**-33)


def alias_table(weights: Array) -> NDArray[np.void]:
    """Walker's table for `pick`: equally likely columns, each split between its own outcome and one other."""
    height = weights * (weights.size / weights.sum())
    table = np.array([(1.0, column) for column in range(weights.size)], dtype=ALIAS)
    short, tall = list(np.flatnonzero(height < 1)), list(np.flatnonzero(height >= 1))
    while short and tall:
        column, donor = short.pop(), tall.pop()
        table[column] = height[column], donor
        height[donor] -= 1 - height[column]
        (short if height[donor] < 1 else tall).append(donor)
    return table


@inline(**ARITHMETIC)
def pick(tables: NDArray[np.void], row: int, uniform: float) -> np.uint32:
    """One outcome of the distribution in ``row`` of some alias ``tables``, [row, column] of ALIAS, without a search."""
    position = uniform * tables.shape[1]
    column = np.uint32(position)
    entry = tables[row, column]
    other = entry.other
    return column if position - column < entry.keep else other
