"""Merging: one photon's pieces of charge in one channel make one count."""

import numpy as np
from numpy.typing import NDArray

from pcdqe._base import ARITHMETIC, inline, kernel, scratch
from pcdqe.counts.rows import BLOCK, COUNT, LEVELS_PER_KEV, Entry, Merged, Pieces

ON_GRID_KEV = 1e-4  # an energy this close to a grid line lies on it, for all that rounding can tell
Work = NDArray[np.uint32]  # room for the hash table, and then for sorting


def merged(pieces: Pieces, entry: Entry, first: int, smallest_kev: float) -> Merged:
    """The counts of at least ``smallest_kev``. The pieces come block by block of photons, and are used up."""
    counts = Merged(np.empty(pieces.size, COUNT), np.empty(pieces.size, np.uint8))
    work = scratch("slots", 16 * pieces.size + 2 * BLOCK, np.uint32)  # only as much is touched as one block needs
    size = _merge_blocks(pieces, entry, first, max(smallest_kev - ON_GRID_KEV, 1e-9), work, counts)
    return Merged(counts.rows[:size], counts.segment[:size])


@kernel(**ARITHMETIC)
def _merge_blocks(pieces: Pieces, entry: Entry, first: int, smallest_kev: float, work: Work, counts: Merged) -> int:
    start = written = 0
    while start < pieces.size:
        offset, stop = (_photon(pieces[start]) - first) // BLOCK * BLOCK, start + 1
        while stop < pieces.size and _photon(pieces[stop]) < first + offset + BLOCK:
            stop += 1
        _add_up(pieces[start:stop], work)
        rest = Merged(counts.rows[written:], counts.segment[written:])
        written += _write(pieces[start:stop], entry[offset:], first + offset, smallest_kev, work, rest)
        start = stop
    return written


@inline(**ARITHMETIC)
def level_of(kev: float, alone: bool) -> int:
    """The level of a count: see `pcdqe.counts.rows.LEVELS_PER_KEV`."""
    cells_per_kev = LEVELS_PER_KEV // 2
    cell = int((kev + ON_GRID_KEV) * cells_per_kev)
    return 2 * cell + 1 - (alone & ((kev - ON_GRID_KEV) * cells_per_kev < cell))


@inline(**ARITHMETIC)
def _photon(piece: np.record) -> np.int64:
    return np.int64(piece.key >> np.uint64(32))


@inline(**ARITHMETIC)
def _add_up(pieces: Pieces, slots: Work) -> None:
    """Move each piece's charge to the first piece of the same photon and channel, which a hash table finds."""
    bits = 4
    while 1 << bits <= 8 * pieces.size:  # a table this empty has few collisions
        bits += 1
    empty, mask = np.uint32(0xFFFFFFFF), np.uint64((1 << bits) - 1)
    for each in range(1 << bits):
        slots[each] = empty
    for p in range(pieces.size):
        piece = pieces[p]
        mixed = (piece.key + (np.uint64(piece.segment) << np.uint64(8))) * np.uint64(0x9E3779B97F4A7C15)
        slot = mixed >> np.uint64(64 - bits)
        while slots[slot] != empty and (
            (pieces[slots[slot]].key != piece.key) | (pieces[slots[slot]].segment != piece.segment)
        ):
            slot = (slot + np.uint64(1)) & mask
        if slots[slot] == empty:
            slots[slot] = p
            continue
        owner = pieces[slots[slot]]
        owner.kind = piece.kind if piece.largest > owner.largest else owner.kind
        owner.largest = max(owner.largest, piece.largest)
        owner.kev, piece.kev = owner.kev + piece.kev, 0.0


@inline(**ARITHMETIC)
def _write(pieces: Pieces, entry: Entry, first: int, smallest_kev: float, work: Work, counts: Merged) -> int:
    """Write the pieces that are large enough as counts, in the order of their photons. Returns how many."""
    per_photon, place, (rows, segment) = work[:BLOCK], work[BLOCK:], counts
    for k in range(BLOCK):
        per_photon[k] = 0
    size = total = 0
    for p in range(pieces.size):
        pieces[np.uint64(size)] = pieces[p]
        counted = pieces[p].kev >= smallest_kev
        per_photon[np.uint32(_photon(pieces[p]) - first)] += counted
        size += counted
    for k in range(BLOCK):
        place[k], total = total, total + per_photon[k]
    for p in range(size):
        key = np.int64(pieces[p].key)
        photon = np.uint32((key >> 32) - first)
        count, segment[place[photon]] = rows[place[photon]], pieces[p].segment
        place[photon] += 1
        count.photon, count.column, count.row = key >> 32, np.int16(key >> 16), np.int16(key)
        count.level, count.kind = level_of(pieces[p].kev, per_photon[photon] == 1), pieces[p].kind
        count.entry_x, count.entry_y = entry[photon, 0], entry[photon, 1]
    return size
