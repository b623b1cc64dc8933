"""A spectrum on the energies that were simulated.

A photon takes the response of the nearest simulated energy, but keeps the attenuation of its own.
"""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcdqe._base import Array, Integers, frozen, instance, warn
from pcdqe.materials import Material
from pcdqe.spectrum.histogram import END_REACH_KEV, TOLERATED_SHARE, Spectrum
from pcdqe.spectrum.slices import absorption_edges_kev, attenuation_at, nearest, sliced

SHARP_REACH_KEV = 0.15
AT_STAKE = 0.03  # the share of a task's information that may hang on photons far from any simulated energy


@dataclass(frozen=True, eq=False)
class Incidence:
    """What a readout is told of a task: the photons that arrive, and how the basis materials change them."""

    spectrum: Spectrum  # the whole exposure; all else is for one of its photons
    photons: Array  # [energy]: q(E), the share that each simulated energy stands for
    attenuation: Array  # [material, energy]: μ_l(E) in 1/mm, for those photons together
    ideal: Array  # [material, material]: the Fisher matrix of a detector that counts each photon at its true energy

    @property
    def slopes(self) -> Array:
        """∂q/∂A_l = −μ_l q, since q ∝ exp(−μ·A), shape (materials, energies)."""
        return -self.attenuation * self.photons


def incidence(
    spectrum: Spectrum, energies_kev: Array, basis: tuple[Material, ...] = (), sharp: bool = False
) -> Incidence:
    """``spectrum`` on the simulated ``energies_kev``. Warns if they are too coarse or too short for ``basis``.

    A ``sharp`` readout has so little noise that it could tell where in a step of 1 keV an absorption edge lies.
    """
    instance("spectrum", spectrum, Spectrum, "pcdqe.Spectrum.tube(120)")
    found, doubt = _on_grid(spectrum, tuple(energies_kev.tolist()), basis, sharp)
    if doubt:
        warn(doubt)
    return found


def mean_attenuation(spectrum: Spectrum, energies_kev: Array, materials: Iterable[Material]) -> Array:
    """The mean μ in 1/mm of the photons that each simulated energy stands for, shape (materials, energies)."""
    slices = _slices(spectrum, energies_kev, tuple(materials))
    return slices.mean_of(slices.attenuation)


def check_lines(spectrum: Spectrum, energies_kev: Array, *detector: Material | None) -> None:
    """Warn of a strong line whose simulated energy lies across an absorption edge of the ``detector``'s materials."""
    is_line = (np.diff(spectrum.edges_kev) == 0) & (spectrum.photons > TOLERATED_SHARE * spectrum.total)
    for line in spectrum.energies_kev[is_line]:
        simulated, edges = (
            energies_kev[nearest(energies_kev, line)],
            absorption_edges_kev(tuple(filter(None, detector))),
        )
        if np.searchsorted(edges, line) != np.searchsorted(edges, simulated):
            warn(
                f"The line at {line:g} keV takes the response at {simulated:g} keV, across an absorption edge of the "
                f"detector. Simulate with {line:g} among the energies_kev."
            )


class _Slices(NamedTuple):
    """A spectrum in slices of at most 1 keV, each of which has one nearest simulated energy and holds no edge."""

    kev: Array
    shares: Array
    cell: Integers  # the index of that energy
    attenuation: Array  # [material, slice]
    cells: int

    def mean_of(self, values: Array) -> Array:
        """The mean of ``values[material, slice]`` over each cell's photons, or 0 if it has none."""
        sums = [np.bincount(self.cell, self.shares * row, self.cells) for row in (1, *values)]
        return np.reshape(sums[1:], (-1, self.cells)) / np.where(sums[0] > 0, sums[0], 1)


def _slices(spectrum: Spectrum, energies: Array, basis: tuple[Material, ...]) -> _Slices:
    every_kev = np.arange(0.5, min(spectrum.edges_kev[-1], 1000))
    cuts = np.concatenate([(energies[:-1] + energies[1:]) / 2, every_kev, absorption_edges_kev(basis)])
    kev, shares, _ = sliced(spectrum.edges_kev, spectrum.photons / spectrum.total, cuts)
    attenuation = np.reshape([attenuation_at(material, kev) for material in basis], (-1, kev.size))
    return _Slices(kev, shares, nearest(energies, kev), attenuation, energies.size)


@functools.lru_cache(maxsize=128)
def _on_grid(
    spectrum: Spectrum, simulated: tuple[float, ...], basis: tuple[Material, ...], sharp: bool
) -> tuple[Incidence, str]:
    energies = np.array(simulated)
    photons, slices = spectrum.photons_at(energies) / spectrum.total, _slices(spectrum, energies, basis)
    own, attenuation = slices.attenuation, slices.mean_of(slices.attenuation)
    scatter, offsets = own - attenuation[:, slices.cell], slices.kev - energies[slices.cell]
    # An edge leans its cell's attenuation to one side, which the mean alone would blur. The lean goes to the cell's
    # neighbors, which is to take the response as linear between them.
    lean = slices.mean_of(scatter * offsets) * photons
    for cell in set(nearest(energies, absorption_edges_kev(basis))) - {0, energies.size - 1}:
        sides = [cell - 1, cell + 1]
        if photons[sides].all():
            moved = attenuation[:, sides] + lean[:, cell, None] * [-1, 1] / np.diff(energies[sides]) / photons[sides]
            attenuation[:, sides] = moved if moved.min() >= 0 else attenuation[:, sides]
    found = Incidence(spectrum, frozen(photons), frozen(attenuation), frozen((slices.shares * own) @ own.T))
    far = np.abs(offsets) > (SHARP_REACH_KEV if sharp else END_REACH_KEV) + 1e-9
    beyond = (slices.kev < energies[0] - END_REACH_KEV) | (slices.kev > energies[-1] + END_REACH_KEV)
    return found, _doubt(slices, far * np.where(beyond, own, scatter), beyond, 0.25 if sharp else 1)


def _doubt(slices: _Slices, doubtful: Array, beyond: NDArray[np.bool_], step_kev: float) -> str:
    """What to say if much information lies in the ``doubtful`` part of each slice's attenuation."""
    weights = np.sqrt(slices.shares)
    share, by_slice = _share_of_information(weights * doubtful, weights * slices.attenuation)
    if share <= AT_STAKE:
        return ""
    lit, worst = slices.kev[(by_slice > 1e-4 * share) | (slices.shares > 1e-6)], by_slice.argmax()
    low, high = max(math.floor(lit[0]), 1), min(math.ceil(lit[-1]), 299) + 1
    cure = f"range({low}, {high})" if step_kev == 1 else f"np.arange({low}, {high}, {step_kev})"
    return (
        f"The grid of simulated energies is too {'short' if beyond[worst] else 'coarse'} for this task: {share:.0%} "
        f"of its information hangs on photons far from any of them, most of all near {slices.kev[worst]:.0f} keV. "
        f"Simulate with energies_kev={cure}."
    )


def _share_of_information(part: Array, whole: Array) -> tuple[float, Array]:
    """The largest share that ``part partᵀ`` has of ``whole wholeᵀ`` in any direction, and each column's part in it."""
    if not part.any():
        return 0.0, part
    scale = 1 / np.linalg.norm(whole, axis=1, keepdims=True)
    directions, sizes, _ = np.linalg.svd(whole * scale, full_matrices=False)
    relative = (directions / np.maximum(sizes, 1e-6)).T @ (part * scale)
    _, sizes, columns = np.linalg.svd(relative, full_matrices=False)
    return sizes[0] ** 2, (sizes[0] * columns[0]) ** 2
