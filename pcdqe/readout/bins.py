"""A photon counter at low flux: electronic noise on each count, and then thresholds."""

import functools
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pcdqe._base import Array, InputError, frozen, warn
from pcdqe.counts.table import CountTable
from pcdqe.readout.electronics import NoiseFloor, acceptance, checked_noise, checked_thresholds
from pcdqe.readout.linear import LinearReadout
from pcdqe.readout.passes import Reading

BUSY = 0.02  # photons on a channel in the width of a pulse, which cost about 5 % of a spectral DQE


@dataclass(frozen=True, eq=False, init=False, repr=False)
class BinnedResponse(LinearReadout):
    """A `Response` with noise and thresholds, from `Response.binned`. Everything is per incident photon.

    Attributes:
        response: The counts before noise.
        thresholds_kev: The lower edge of each bin.
        noise_rms_kev: The standard deviation of the Gaussian noise on each count.
        noise_floor: What sets the false counts, or None for none.
    """

    response: CountTable
    thresholds_kev: Array
    noise_rms_kev: float
    noise_floor: NoiseFloor | None

    _NAME: ClassVar[str] = "bins"

    def __init__(
        self, response: CountTable, thresholds_kev: ArrayLike, noise_rms_kev: float, noise_floor: NoiseFloor | None
    ) -> None:
        object.__setattr__(self, "response", response)
        object.__setattr__(self, "thresholds_kev", checked_thresholds(thresholds_kev))
        object.__setattr__(self, "noise_rms_kev", checked_noise(noise_rms_kev, noise_floor))
        object.__setattr__(self, "noise_floor", noise_floor)
        if response.table.size == 0:
            raise InputError("This response holds no count. Simulate more photons, or energies that reach the sensor.")
        if not self.reading.stop[response.top_levels.max()]:
            raise InputError(
                f"The lowest threshold, {self.thresholds_kev[0]:g} keV, is above every count: the largest is "
                f"{response.highest_count_kev:.1f} keV. Lower the thresholds, and check that they are in keV."
            )
        if noise_floor is not None:
            width_ns = 2.355 * noise_floor.shaping_time_ns  # of a pulse, at half its height
            busy = self._photons_per_s(noise_floor) * 1e-9 * width_ns / response.detector.n_segments
            if busy > BUSY:
                warn(
                    f"At this flux a channel gets {busy:.2g} photons in the width of one pulse. noise_floor alone "
                    f"leaves out pile-up, so the DQE is too high. Add pileup=pcdqe.Pileup(flux, {width_ns:.2g})."
                )

    def _photons_per_s(self, floor: NoiseFloor) -> float:
        if floor.flux_per_mm2_s is None:
            raise InputError("False counts need a flux. Give NoiseFloor its flux_per_mm2_s, or give a pileup too.")
        return floor.flux_per_mm2_s * self.response.detector.pitch_mm**2

    def __repr__(self) -> str:
        thresholds = np.array2string(
            self.thresholds_kev, threshold=12, separator=", ", formatter={"all": "{:g}".format}
        )
        return f"<BinnedResponse: thresholds {thresholds} keV, noise {self.noise_rms_kev:g} keV>"

    @functools.cached_property
    def reading(self) -> Reading:
        """A count adds 1 to a bin or nothing, so the mean of its square is the chance that it falls there."""
        return acceptance(self.thresholds_kev, self.noise_rms_kev, self.response.levels)

    @property
    def acceptance(self) -> Array:
        """The chance that a count falls in each bin, shape (levels, bins). Level l is a count of l / 20 keV."""
        return self.reading.mean

    @functools.cached_property
    def false_counts(self) -> Array:
        """False counts in each bin for each incident photon, from all segments: zero without a noise floor.

        They are Poisson, independent between pixels, and carry no signal. Every DQE adds them to the variance. The
        other arrays of this class describe photons alone, and leave them out.
        """
        if self.noise_floor is None:
            return frozen(np.zeros(self.thresholds_kev.size))
        above = self.response.detector.n_segments * self.noise_floor.rate_per_s(self.thresholds_kev, self.noise_rms_kev)
        return frozen((above - np.append(above[1:], 0)) / self._photons_per_s(self.noise_floor))
