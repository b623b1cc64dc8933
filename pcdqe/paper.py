"""The conditions of Grönberg, Yin, Maltz, Pelc and Persson (arXiv:2206.04164), which the course reproduces."""

from collections.abc import Sequence

import numpy as np

from pcdqe._base import Array, number, numbers
from pcdqe.spectrum import Spectrum

THRESHOLDS_KEV = (5, 13, 29, 34, 39, 48, 56, 73)
NOISE_RMS_KEV = 1.6


def spectrum(water_mm: float = 300) -> Spectrum:
    """120 kVp behind ``water_mm`` of water. The paper does not describe its tube, so this is `Spectrum.tube`."""
    return Spectrum.tube(kvp=120).through("water", thickness_mm=water_mm)


def thresholds(lowest_kev: float, nominal_kev: Sequence[float] = THRESHOLDS_KEV) -> Array:
    """The nominal thresholds in keV, with the first replaced by ``lowest_kev`` and those that it passes merged."""
    lowest = number("lowest_kev", lowest_kev, at_least=0)
    others = numbers("nominal_kev", nominal_kev)[1:]
    return np.append(lowest, others[others > lowest])
