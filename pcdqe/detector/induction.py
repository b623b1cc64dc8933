"""The signal that drifting charge induces on a pixel, by the theorem of Shockley and Ramo."""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from pcdqe._base import Array

MIRROR_PAIRS = 6  # with the estimate of the rest, a weighting potential is right to 3e-4
CALIBRATION_KEV = 59.5  # the line of americium-241
PEAK_WIDTH = 0.005  # of the largest signal: how finely the calibration resolves the photopeak


class Electrodes(NamedTuple):
    """Pixels or strips without gaps, and one plain electrode that faces them. Lengths are in mm."""

    pitch: float
    thickness: float
    are_strips: bool
    collected_path: float  # the mean path before trapping, μτV/L, of the carriers that go to the pixels
    other_path: float  # and of those that go the other way

    def weighting_potential(self, x: Array, y: Array, distance: Array) -> Array:
        """The potential with the pixel at (0, 0) held at 1 and all else at 0, shape (distances, x, y).

        Over a lone plane it is the pixel's solid angle over 2π. Mirror images then bring the far electrode to 0.
        """
        sides = np.array([[0.5], [-0.5]]) * self.pitch
        across = (sides - x)[:, None, None, :, None]
        along = (sides * (1e9 if self.are_strips else 1) - y)[None, :, None, None, :]

        def over_plane(height: Array) -> Array:
            z = height[:, None, None]
            corner = np.arctan2(across * along, z * np.sqrt(across**2 + along**2 + z**2))
            return (corner[0, 0] - corner[0, 1] - corner[1, 0] + corner[1, 1]) / (2 * np.pi)

        period = 2 * self.thickness
        rest = (1 - distance / self.thickness)[:, None, None] * over_plane(np.array([MIRROR_PAIRS * period]))
        return rest + sum(
            over_plane(n * period + distance) - over_plane((n + 1) * period - distance) for n in range(MIRROR_PAIRS)
        )

    def signal(self, x: Array, y: Array, distance: Array) -> Array:
        """What a pair born at each point induces on the pixel at (0, 0). ``distance`` rises from 0 to the thickness.

        A carrier induces its charge times the change of the weighting potential, for as long as it is free.
        """
        steps, falls = np.diff(distance), -np.diff(self.weighting_potential(x, y, distance), axis=0)
        collected, other = np.zeros((2, distance.size, x.size, y.size))
        for i, step in enumerate(steps / self.collected_path):
            collected[i + 1] = falls[i] * exprel(-step) + np.exp(-step) * collected[i]
        for i, step in reversed(list(enumerate(steps / self.other_path))):
            other[i] = falls[i] * exprel(-step) + np.exp(-step) * other[i + 1]
        return collected + other

    def photopeak(self, attenuation_per_mm: float, dead_layer: float) -> float:
        """The commonest signal along a pixel's axis, for photons that enter through the plain electrode."""
        distance = self.thickness * np.sin(np.linspace(0, np.pi / 2, 200)) ** 2
        born = np.linspace(dead_layer, self.thickness - dead_layer, 500)
        signal = np.interp(born, distance, self.signal(np.zeros(1), np.zeros(1), distance).ravel()).clip(1e-9)
        blur = np.exp(-(((signal[:, None] - signal) / (PEAK_WIDTH * signal.max())) ** 2) / 2)
        return float(signal[np.argmax(blur @ np.exp(attenuation_per_mm * (born - born[-1])))])
