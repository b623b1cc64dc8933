"""What one or several exposures tell about the path lengths of a basis."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pcdqe._base import Array, Inexact, InputError
from pcdqe.materials import Material
from pcdqe.projection.fisher import fisher_estimates, require_separable, to_relative
from pcdqe.readout.base import Moments, Readout, as_readout, require_counts
from pcdqe.readout.bins import BinnedResponse
from pcdqe.spectrum import Spectrum
from pcdqe.spectrum.grid import Incidence, incidence

SHARP_NOISE_KEV = 0.8  # with less noise, a K-edge task needs steps finer than 1 keV

Readouts = Readout | Sequence[Readout]
Spectra = Spectrum | Sequence[Spectrum]


class Exposure(NamedTuple):
    """One spectrum on one readout."""

    bins: Readout
    incidence: Incidence
    share: float  # of the photons of all exposures


class Information(NamedTuple):
    """For one incident photon, on average over the exposures, about path lengths a with A = ``change`` a."""

    exposures: list[Exposure]
    moments: list[Moments]
    fisher: Array  # [estimate, material, material]
    bias: Array  # what Monte Carlo noise adds to it on average
    ideal: Array  # about A itself
    change: Array

    @property
    def photons(self) -> float:
        """The photons of all exposures."""
        return sum(exposure.incidence.spectrum.total for exposure in self.exposures)


def _incidence(bins: Readout, spectrum: Any, basis: tuple[Material, ...]) -> Incidence:
    sharp = isinstance(bins, BinnedResponse) and bins.noise_rms_kev < SHARP_NOISE_KEV
    return incidence(spectrum, bins.energies_kev, basis, sharp)


def exposures(bins: Readouts, spectrum: Spectra, basis: tuple[Material, ...]) -> list[Exposure]:
    """Each spectrum with its readout. One readout serves all the spectra."""
    spectra = list(spectrum) if isinstance(spectrum, list | tuple) else [spectrum]
    readouts = [as_readout(each) for each in (bins if isinstance(bins, list | tuple) else [bins] * len(spectra))]
    if len(readouts) != len(spectra) or not spectra:
        raise InputError(
            f"There are {len(readouts)} readouts and {len(spectra)} spectra. Give a spectrum for each exposure, and "
            "either one readout or a readout for each."
        )
    lit = [_incidence(readout, each, basis) for readout, each in zip(readouts, spectra, strict=True)]
    photons = sum(each.spectrum.total for each in lit)
    return [Exposure(readout, each, each.spectrum.total / photons) for readout, each in zip(readouts, lit, strict=True)]


def mean_over(exposures: list[Exposure], stacks: Sequence[Inexact]) -> Array:
    """The mean of a stack of estimates for each exposure. Exposures are independent, so their information adds."""
    estimates = min(map(len, stacks))
    return sum(each.share * stack[:estimates] for each, stack in zip(exposures, stacks, strict=True))  # type: ignore


def information(bins: Readouts, spectrum: Spectra, basis: tuple[Material, ...], relative: bool = False) -> Information:
    """F = Jᵀ Σ⁻¹ J, from the moments that each readout gives.

    A task that estimates every material of the basis asks for it ``relative`` to the ideal detector's.
    """
    taken = exposures(bins, spectrum, basis)
    moments = [exposure.bins.moments(exposure.incidence) for exposure in taken]
    for exposure, each in zip(taken, moments, strict=True):
        require_counts(each.mean, exposure.bins.thresholds_kev)
    ideal = mean_over(taken, [exposure.incidence.ideal for exposure in taken])
    change = to_relative(ideal) if relative else np.eye(len(basis))
    parts = [fisher_estimates(each.jacobian @ change, each.covariance, each.covariance_times) for each in moments]
    fisher, bias = (mean_over(taken, each) for each in zip(*parts, strict=True))
    if relative:
        back = np.linalg.inv(change)
        require_separable(back.T @ fisher[0] @ back, ideal, basis, np.concatenate([each.mean for each in moments]))
    return Information(taken, moments, fisher, bias, ideal, change)
