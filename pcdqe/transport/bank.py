"""A bank: the photons, or the electrons, that are in flight together, with one array for each of their properties.

Transport takes the whole bank through one step at a time, rather than one photon through its whole history. Each step
is then a short loop that does the same to every photon, which a processor runs several times faster.
"""

import numpy as np

from pcdqe._base import inline
from pcdqe._base.fastmath import ARITHMETIC
from pcdqe.counts.rows import BLOCK
from pcdqe.transport.randomness import Bank, random_bits
from pcdqe.transport.tables import FOIL, SENSOR, Tables, cell_of

CAPACITY = 6 * BLOCK + 16  # fluorescence adds photons, but fewer than one for each on average
ESCAPED = 2  # a medium, beside SENSOR and FOIL

_PARTICLE = {
    "x": "f8",  # the position in mm
    "y": "f8",
    "z": "f8",
    "u": "f8",  # the direction
    "v": "f8",
    "w": "f8",
    "cosine": "f8",  # of the angle by which it is about to turn
    "kev": "f8",
    "mu_sensor": "f8",  # attenuation per mm at that energy
    "mu_foil": "f8",
    "deposit": "f8",  # the keV that it leaves at this interaction
    "track_kev": "f8",  # all that the interaction gave to electrons
    "leeway": "f8",  # the mm that an electron can move from here without making a difference
    "stream": "u8",
    "photon": "u4",  # the incident photon that it descends from
    "medium": "u4",
    "absorbed_as": "u4",  # the kind of deposit that its absorption would be
    "kind": "u4",  # the kind of this deposit
    "struck": "u4",  # the vacancy that it made
}
_DICE = {f"for_{use}": "f8" for use in ("interaction", "shell", "row", "angle", "momentum", "vacancy")}
_QUEUES = {
    "absorbed": "u4",  # which photons have each kind of interaction
    "compton": "u4",
    "rayleigh": "u4",
    "excited": "u4",  # which left a vacancy, and in what shell
    "vacancy": "u4",
    "emitting": "u4",  # which send out fluorescence or an electron, and of what energy
    "emitted_kev": "f8",
}
BANK = np.dtype([(name, kind, CAPACITY) for name, kind in (_PARTICLE | _DICE | _QUEUES).items()])
Queued = tuple[int, int, int]  # the lengths of the queues absorbed, compton and rayleigh


@inline(**ARITHMETIC)
def set_energy(bank: Bank, i: int, kev: float, tables: Tables) -> None:
    """Give photon ``i`` an energy, and the attenuation that it meets."""
    cell = tables.cells[cell_of(kev)]
    bank.kev[i] = kev
    bank.mu_sensor[i] = cell.attenuation[SENSOR]
    bank.mu_foil[i] = cell.attenuation[FOIL]


@inline(**ARITHMETIC)
def place_at(bank: Bank, i: int, after: Bank, j: np.uint32, cosine: float) -> None:
    """Put particle ``j`` of ``after`` where particle ``i`` is, about to turn from its direction, with a new stream."""
    after.x[j], after.y[j], after.z[j] = bank.x[i], bank.y[i], bank.z[i]
    after.u[j], after.v[j], after.w[j] = bank.u[i], bank.v[i], bank.w[i]
    after.cosine[j] = cosine
    after.photon[j] = bank.photon[i]
    after.stream[j] = random_bits(bank, i)


@inline(**ARITHMETIC)
def emit(bank: Bank, i: int, after: Bank, slot: int, kev: float, cosine: float, kind: int, tables: Tables) -> None:
    """Start a photon in ``after`` from where photon ``i`` interacted, at an angle to it."""
    j = np.uint32(slot)
    place_at(bank, i, after, j, cosine)
    after.absorbed_as[j] = max(bank.absorbed_as[i], kind)  # fluorescence stays fluorescence when it scatters
    set_energy(after, j, kev, tables)
