"""Electronic noise: how it blurs a count across thresholds, and the false counts that it triggers by itself."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pcdqe._base import Array, InputError, frozen, increasing, instance, kernel, number, numbers, shaped_numbers, warn
from pcdqe.counts.rows import LEVELS_PER_KEV
from pcdqe.readout.passes import Reading

MOST_BINS = 4000
NOISE_REACH = 6.0  # standard deviations; noise is taken never to go farther, which is true but for 1e-9 of the counts


@dataclass(frozen=True, kw_only=True)
class NoiseFloor:
    """What sets the number of false counts, which noise triggers in each segment of a pixel that no photon has hit.

    Attributes:
        shaping_time_ns: The standard deviation τ of the shaped pulse, taken as Gaussian, in ns. White noise through
            this shaper crosses zero upward at a rate of 1 / (2√2 π τ).
        flux_per_mm2_s: The photons that reach the detector, per mm² and second. The weaker the beam, the more false
            counts matter. Leave it out beside a `Pileup`, which has the flux.
    """

    shaping_time_ns: float
    flux_per_mm2_s: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "shaping_time_ns", _nanoseconds("shaping_time_ns", self.shaping_time_ns, above=0))
        if self.flux_per_mm2_s is not None:
            object.__setattr__(self, "flux_per_mm2_s", number("flux_per_mm2_s", self.flux_per_mm2_s, above=0))

    def rate_per_s(self, threshold_kev: ArrayLike, noise_rms_kev: float) -> Array:
        """Rice's formula: how often in a second one channel's noise crosses ``threshold_kev`` upward."""
        thresholds = shaped_numbers("threshold_kev", threshold_kev)
        if number("noise_rms_kev", noise_rms_kev, at_least=0) == 0:
            return 0 * thresholds
        zero_crossings = 1 / (2 * math.sqrt(2) * math.pi * self.shaping_time_ns * 1e-9)
        return zero_crossings * np.exp(-0.5 * (thresholds / noise_rms_kev) ** 2)


@dataclass(frozen=True)
class Pileup:
    """Dead time and pile-up in each channel, which is one segment of one pixel.

    Attributes:
        flux_per_mm2_s: The photons of the task's spectrum that reach the detector, behind the object, per mm² and
            second. A spectrum's own number of photons then only sets how long the exposure lasts. Exposures on one
            readout all have this flux.
        dead_time_ns: For how long a channel cannot fire again, once a pulse with its noise has reached the lowest
            threshold.
        summing_time_ns: Pulses that come this soon after the firing add their energy to the count. At most the dead
            time, the default.
        paralyzable: Whether each pulse that would have fired starts the dead time again.
    """

    flux_per_mm2_s: float
    dead_time_ns: float
    summing_time_ns: float | None = None
    paralyzable: bool = False

    def __post_init__(self) -> None:
        flux = number("flux_per_mm2_s", self.flux_per_mm2_s, at_least=0, at_most=1e30)
        object.__setattr__(self, "flux_per_mm2_s", flux)
        object.__setattr__(self, "dead_time_ns", _nanoseconds("dead_time_ns", self.dead_time_ns))
        if not isinstance(self.paralyzable, bool | np.bool_):
            raise InputError(f"paralyzable must be True or False, not {self.paralyzable!r:.60}.")
        if self.summing_time_ns is not None:
            object.__setattr__(self, "summing_time_ns", _nanoseconds("summing_time_ns", self.summing_time_ns))
            if self.summing_time_ns > self.dead_time_ns:
                raise InputError(f"summing_time_ns cannot exceed the dead time. Make it {self.dead_time_ns:g} or less.")


def _nanoseconds(name: str, value: float, above: float | None = None) -> float:
    time = number(name, value, above=above, at_least=0, at_most=1e12)
    if 0 < time < 1e-3:
        raise InputError(f"{name} is {time:g}, under a picosecond. If that is in seconds, give {time * 1e9:g}.")
    return time


def checked_thresholds(thresholds_kev: ArrayLike) -> Array:
    """Thresholds in keV, in increasing order."""
    thresholds = numbers("thresholds_kev", thresholds_kev, at_least=0)
    increasing("thresholds_kev", thresholds, ties=True)
    if thresholds.size > MOST_BINS:
        raise InputError(f"{thresholds.size:,} thresholds are too many. Use at most {MOST_BINS:,}.")
    if 1e-3 <= thresholds[-1] <= 0.3:
        warn(f"The highest threshold is only {thresholds[-1]:g} keV. If the thresholds are in MeV, multiply by 1000.")
    return thresholds


def checked_noise(noise_rms_kev: float, floor: NoiseFloor | None = None) -> float:
    """The electronic noise on a count, in keV, which is also what makes the false counts of a ``floor``."""
    noise = number("noise_rms_kev", noise_rms_kev, at_least=0)
    if noise > 100:
        raise InputError(f"noise_rms_kev must be at most 100, not {noise:g}. Convert eV or electrons to keV.")
    if 1e-4 <= noise < 0.01 or noise > 30:
        warn(f"A noise of {noise:g} keV is far from the usual 1 to 5. Check that it is not in MeV, eV or electrons.")
    if floor is not None:
        instance("noise_floor", floor, NoiseFloor, "pcdqe.NoiseFloor(shaping_time_ns=20, flux_per_mm2_s=1e6)")
        if noise == 0:
            warn("With no noise, noise_floor makes no false counts. Give noise_rms_kev too, such as 1.6.")
    return noise


@kernel
def _fill(thresholds: Array, noise: float, chance: Array, first: NDArray[np.uint32], stop: NDArray[np.uint32]) -> None:
    """Write ``chance[level, bin]``, and the range of bins that each level can reach."""
    reach = NOISE_REACH * noise + 1e-9  # a count exactly on a threshold belongs to the bin above
    surely = possibly = 0  # how many thresholds the count is sure to pass, and how many it can
    for level in range(len(chance)):
        kev = level / LEVELS_PER_KEV
        while surely < thresholds.size and thresholds[surely] <= kev - NOISE_REACH * noise + 1e-9:
            surely += 1
        while possibly < thresholds.size and thresholds[possibly] <= kev + reach:
            possibly += 1
        first[level], stop[level] = max(surely - 1, 0), possibly
        above_next = 0.0
        for j in range(possibly - 1, first[level] - 1, -1):
            above = 1.0 if j < surely else 0.5 * math.erfc((thresholds[j] - kev) / (noise * math.sqrt(2)))
            chance[level, j] = above - above_next
            above_next = above


def acceptance(thresholds_kev: Array, noise_rms_kev: float, levels: int) -> Reading:
    """Gaussian noise on each count, then bins [T_j, T_j+1), of which the last has no upper edge."""
    chance, (first, stop) = np.zeros((levels, thresholds_kev.size)), np.empty((2, levels), np.uint32)
    _fill(np.array(thresholds_kev), noise_rms_kev, chance, first, stop)
    return Reading(frozen(chance), chance, frozen(first), frozen(stop))
