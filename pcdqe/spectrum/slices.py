"""A histogram's bins, cut into slices in which attenuation has no jump."""

import contextlib
import functools

import numpy as np
import xraylib

from pcdqe._base import Array, Integers, frozen
from pcdqe.materials import DATA_RANGE_KEV, Material, Materials


@functools.lru_cache(maxsize=64)
def absorption_edges_kev(materials: Materials) -> Array:
    """The K, L and M edges of the materials' elements, in increasing order."""
    edges = []
    for z in {z for material in materials for z in material.elements}:
        for shell in range(xraylib.M5_SHELL + 1):
            with contextlib.suppress(ValueError):  # a light atom lacks the shell
                edges.append(xraylib.EdgeEnergy(z, shell))
    return frozen(np.sort(edges))


def sliced(edges_kev: Array, photons: Array, cuts_kev: Array) -> tuple[Array, Array, Integers]:
    """Cut bins at ``cuts_kev``. Returns each slice's central energy, its photons, and the bin that it came from."""
    cuts = np.setdiff1d(cuts_kev[(cuts_kev > edges_kev[0]) & (cuts_kev < edges_kev[-1])], edges_kev)
    places = np.searchsorted(edges_kev, cuts)
    edges, origin = np.insert(edges_kev, places, cuts), np.insert(np.arange(photons.size), places - 1, places - 1)
    widths = np.diff(edges_kev)[origin]
    shares = np.divide(np.diff(edges), widths, out=np.ones(widths.size), where=widths > 0)  # a line stays whole
    return (edges[:-1] + edges[1:]) / 2, photons[origin] * shares, origin


def nearest(energies_kev: Array, kev: Array) -> Integers:
    """For each of ``kev``, the index of the nearest of the increasing ``energies_kev``."""
    return np.searchsorted((energies_kev[:-1] + energies_kev[1:]) / 2, kev)


def attenuation_at(material: Material, kev: Array) -> Array:
    """μ in 1/mm. Photons beyond the data, under 0.11 keV or over 800, are given the value at its end."""
    return _attenuation(material, np.clip(kev, *DATA_RANGE_KEV).tobytes())


@functools.lru_cache(maxsize=64)
def _attenuation(material: Material, kev: bytes) -> Array:
    return frozen(material.attenuation_per_mm(np.frombuffer(kev)))
