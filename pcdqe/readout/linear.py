"""Readouts that add up what each count contributes, as bins and an integrator do at low flux."""

import abc
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pcdqe._base import Array, Inexact, InputError, frozen, in_threads, integer, zeros
from pcdqe.counts.table import CountTable
from pcdqe.readout import passes, waves
from pcdqe.readout.base import Moments, Reading, Readout, as_readout
from pcdqe.readout.moments import linear_moments, single_histograms
from pcdqe.spectrum import Spectrum
from pcdqe.spectrum.grid import Incidence, check_lines, incidence

MANY_BINS = 350  # for more, a stack of cross-spectra at one frequency is too large


@dataclass(frozen=True, eq=False)
class Spread:
    """``values`` per incident photon, at ``offsets`` in pixels. The method that makes one names its axes.

    ``thresholds_kev`` labels each axis over bins. ``energies_kev`` labels the first axis of a large-row result, and
    is None otherwise. ``unit`` is that of a reading: "counts", or "keV" for an integrating detector.
    """

    offsets: NDArray[np.int64]
    values: Array
    thresholds_kev: Array
    energies_kev: Array | None = None
    unit: str = "counts"


class LinearReadout(Readout):
    """A readout in which photons do not disturb each other. It has spatial forms, since its counts have places."""

    _INTERNAL = ("reading", "false_variance", "mean_estimates", "transfer", "cross_spectrum", "cross_spectrum_times")

    _UNIT = "counts"  # of a reading

    response: CountTable

    @property
    @abc.abstractmethod
    def reading(self) -> Reading:
        """What a count of each level adds to each bin."""

    @property
    @abc.abstractmethod
    def false_counts(self) -> Array:
        """What the electronics add to each bin's mean, for each incident photon."""

    def false_variance(self, spectrum: Spectrum) -> Array:
        """What the electronics add to each bin's variance, for each photon of ``spectrum``."""
        return self.false_counts

    @property
    def energies_kev(self) -> Array:
        """The incident energies."""
        return self.response.energies_kev

    @functools.cached_property
    def mean(self) -> Array:
        """The large-area PSF h_j(E): the mean counts in each bin, shape (energies, bins)."""
        return frozen(self._by_level @ self.reading.mean)

    @functools.cached_property
    def second_moment(self) -> Array:
        """The large-area autocovariance K_jk(E) = E[m_j m_k] of one photon's counts, shape (energies, bins, bins).

        Incidence is Poisson, so each photon adds its raw second moment to the covariance, not its variance.
        """
        response, size = self.response, self.thresholds_kev.size
        moments = zeros((self.energies_kev.size, size, size), "Use fewer bins.")
        squares = self._by_level @ self.reading.square

        def fill(e: int) -> None:
            passes.add_pairs(response.rows(e), self.reading, moments[e])
            moments[e] = (moments[e] + moments[e].T) / response.photons[e] + np.diag(squares[e])

        list(in_threads(fill, range(len(moments))))
        return frozen(moments)

    def moments(self, incidence: Incidence) -> Moments:
        """The mean, the Jacobian and the covariance over a large area."""
        check_lines(incidence.spectrum, self.energies_kev, self.response.detector.sensor, self.response.detector.foil)
        false_variance = self.false_variance(incidence.spectrum)
        return linear_moments(self.response, self.reading, incidence, self.false_counts, false_variance)

    def mean_estimates(self, incidence: Incidence) -> Array:
        """What the photons add to each bin's mean, shape (estimates, bins)."""
        return self._over_counts(incidence, self.reading.mean)

    def transfer(self, incidence: Incidence, factors: Array, frequencies: Array) -> Inexact:
        """Σ_E q(E) factors[k](E) T_j(f, E), shape (estimates, frequencies, j, k), at pairs of cycles per mm."""
        cycles = frequencies * self.response.detector.pitch_mm
        return waves.count_sums(self.response, self.reading, incidence.photons, factors, cycles)

    def cross_spectrum(self, incidence: Incidence, frequencies: Array) -> Inexact:
        """W(f), shape (estimates, frequencies, bins, bins). Each count with itself makes white noise."""
        cycles = frequencies * self.response.detector.pitch_mm
        power = waves.pair_sums(self.response, self.reading, incidence.photons, cycles)
        np.einsum("...jj->...j", power)[...] += self._white(incidence)
        return power

    def cross_spectrum_times(
        self, incidence: Incidence, frequencies: Array
    ) -> tuple[Inexact, Callable[[Inexact], Inexact]]:
        """The whole's W(f), and what turns w into each estimate's W w: all that a Fisher matrix needs."""
        if len(frequencies) > 1 or self.thresholds_kev.size < MANY_BINS:
            stack = self.cross_spectrum(incidence, frequencies)
            return stack[0], lambda weights: stack @ weights
        cycles, white = frequencies[0] * self.response.detector.pitch_mm, self._white(incidence)
        power, times = waves.pair_operator(self.response, self.reading, incidence.photons, cycles)
        return (power + np.diag(white[0, 0]))[None], lambda weights: times(weights[0]) + white[..., None] * weights

    def _white(self, incidence: Incidence) -> Array:
        return (self._over_counts(incidence, self.reading.square) + self.false_variance(incidence.spectrum))[:, None]

    def psf(self, spectrum: Spectrum, reach: int = 20) -> Spread:
        """The mean counts by pixel, for photons of ``spectrum`` on pixel (0, 0): ``values[x, y, bin]``.

        The offsets run from −``reach`` to ``reach`` pixels in x and in y. Counts that land farther out are not in it.
        """
        self._require_pixel_of_incidence()
        return self._by_pixel(passes.add_psf, spectrum, reach, bin_axes=1)

    def autocovariance(self, spectrum: Spectrum, reach: int = 5) -> Spread:
        """``values[x, y, j, k]``: the covariance of bin j of a pixel with bin k of the pixel (x, y) from it.

        It is for a flat field of one photon of ``spectrum`` on each pixel. The offsets are those of `psf`.
        """
        return self._by_pixel(passes.add_autocovariance, spectrum, reach, bin_axes=2)

    def row_psf(self) -> Spread:
        """The large-row PSF, summed over y, with all of its tails: ``values[energy, x, bin]``."""
        self._require_pixel_of_incidence()
        return self._by_row(passes.add_psf, self._widest_offsets()[0], bin_axes=1)

    def row_autocovariance(self) -> Spread:
        """The large-row autocovariance: ``values[energy, x, j, k]``, of bin j with bin k of the column x from it."""
        return self._by_row(passes.add_autocovariance, self._widest_offsets()[1], bin_axes=2)

    @property
    def _by_level(self) -> Array:
        return passes.level_histograms(self.response).by_kind.sum(axis=1) / self.response.photons[:, None]

    def _over_counts(self, incidence: Incidence, by_level: Array) -> Array:
        singles = single_histograms(self.response, incidence.photons, incidence.slopes)[:, 0]
        return singles @ by_level[: singles.shape[1]]

    def _require_pixel_of_incidence(self) -> None:
        if not self.response.has_pixel_of_incidence:
            raise InputError(
                "The PSF needs the pixel that each photon entered, and these deposits come from a beam that is not on "
                "pixel (0, 0) alone. Import them with entry points, or set origin_mm to the one pixel that was lit."
            )

    def _widest_offsets(self) -> list[int]:
        rows = self.response.rows_by_energy()
        return self.response.cached(
            "offsets", lambda: np.max(list(in_threads(passes.widest_offsets, rows)), 0).tolist()
        )

    def _by_pixel(self, add: Callable[..., None], spectrum: Spectrum, reach: int, bin_axes: int) -> Spread:
        weights = incidence(spectrum, self.energies_kev).photons / self.response.photons
        reach = integer("reach", reach, at_least=0)
        values = zeros(
            (2 * reach + 1,) * 2 + self.thresholds_kev.shape * bin_axes, "Use a smaller reach or fewer bins."
        )
        for e in np.flatnonzero(weights):
            add(self.response.rows(e), self.reading, weights[e], False, values)
        return Spread(np.arange(-reach, reach + 1), values, self.thresholds_kev, None, self._UNIT)

    def _by_row(self, add: Callable[..., None], reach: int, bin_axes: int) -> Spread:
        response = self.response
        values = zeros(
            (self.energies_kev.size, 2 * reach + 1, 1, *self.thresholds_kev.shape * bin_axes), "Use fewer bins."
        )
        list(
            in_threads(
                lambda e: add(response.rows(e), self.reading, 1 / response.photons[e], True, values[e]),
                range(len(values)),
            )
        )
        return Spread(np.arange(-reach, reach + 1), values[:, :, 0], self.thresholds_kev, self.energies_kev, self._UNIT)


def as_linear(task: str, bins: object) -> LinearReadout:
    """``bins``, if it has the spatial forms that ``task`` needs."""
    if not isinstance(readout := as_readout(bins), LinearReadout):
        raise InputError(
            f"{task} cannot take {readout._NAME}: it needs to know where each photon's counts land, with no photon "
            "disturbing another. Pass response.binned(thresholds_kev, noise_rms_kev), or use a task at zero frequency, "
            "such as projection_dqe or detection_dqe."
        )
    return readout
