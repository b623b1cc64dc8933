"""The bins of a response matrix. A second moment is each count with itself, on the diagonal, plus pairs of counts."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import scipy
from numpy.typing import NDArray

from pcdqe._base import Array, warn
from pcdqe.readout.base import Moments, Readout
from pcdqe.readout.bins import BinnedResponse
from pcdqe.spectrum.grid import Incidence, incidence

WIDEST_SPLIT_KEV = 3  # counts lie evenly enough within a bin of measured energy that is no wider
UNLIKE = 0.15  # the share of the counts by which a simulation may differ from the matrix that borrows from it
POISSON = (
    "This matrix holds mean counts alone, so they are taken as Poisson. Where one photon can make several counts, that "
    "leaves out noise: bounds come out too low, and a DQE too high, even above 1. Give second_moment=, or use "
    "matrix.with_covariance_of(pcdqe.simulate(a_similar_detector), noise_rms_kev)."
)


@dataclass(frozen=True, eq=False)
class MatrixBins(Readout):
    """From `ResponseMatrix.binned`. ``mean`` and ``second_moment`` are as in `BinnedResponse`."""

    incident_kev: Array = field(repr=False)
    thresholds_kev: Array
    mean: Array = field(repr=False)
    second_moment: Array = field(repr=False)
    _lender: BinnedResponse | None = field(repr=False)

    _NAME: ClassVar[str] = "a response matrix"

    @property
    def energies_kev(self) -> Array:
        """The incident energies."""
        return self.incident_kev

    def moments(self, lit: Incidence) -> Moments:
        """A matrix is taken as exact, so the whole and its two batches are the same."""
        mean, covariance = lit.photons @ self.mean, np.tensordot(lit.photons, self.second_moment, 1)
        if self._lender is not None:
            simulated = incidence(lit.spectrum, self._lender.energies_kev).photons @ self._lender.mean
            if (differing := np.abs(simulated - mean).sum()) > UNLIKE * mean.sum() > 0:
                warn(
                    f"The simulation's counts differ from the matrix's by {differing / mean.sum():.0%}, so its "
                    "covariance may not suit. Match the sensor, the pitch, the cloud and the noise, and check per=."
                )
        jacobian = np.stack([(lit.slopes @ self.mean).T] * 3)
        return Moments(mean, 0 * mean, jacobian, covariance, lambda weights: np.stack([covariance @ weights] * 3))


def diagonals(mean: Array) -> Array:
    """A diagonal matrix for each row."""
    return mean[:, :, None] * np.eye(mean.shape[1])


def shares_in_bins(edges_kev: Array, thresholds_kev: Array, noise_rms_kev: float) -> Array:
    """``[measured, bin]``: where counts fall that lie evenly between two edges, and then get Gaussian noise."""
    past = edges_kev[:, None] - thresholds_kev
    integral = np.maximum(past, 0)  # up to each edge, of the chance to pass each threshold
    if noise_rms_kev:
        z = np.abs(past) / noise_rms_kev
        integral += noise_rms_kev * (np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - z * scipy.special.ndtr(-z))
    shares = -np.diff(np.diff(integral, axis=0) / np.diff(edges_kev)[:, None], append=0)
    return np.where(shares > 1e-9, shares, 0)  # rounding must not fill an empty bin


def warn_of_guesses(edges_kev: Array, filled: NDArray[np.bool_], thresholds_kev: Array) -> None:
    """Warn of thresholds about which the matrix says too little. ``filled`` marks its bins that hold counts."""
    if filled[0] and thresholds_kev[0] < edges_kev[0] - 0.5:
        warn(f"The matrix has no counts below {edges_kev[0]:g} keV, so that is the lowest threshold in effect.")
    inside = (thresholds_kev[:, None] > edges_kev[:-1] + 1e-6) & (thresholds_kev[:, None] < edges_kev[1:] - 1e-6)
    if (split := thresholds_kev[inside @ (filled & (np.diff(edges_kev) > WIDEST_SPLIT_KEV))]).size:
        warn(
            f"The threshold at {split[0]:g} keV falls inside a wide bin of the matrix, whose counts are split as if "
            "they lay evenly in it. Put the thresholds on matrix.edges_kev, or give a finer matrix."
        )


def borrowed_pairs(incident_kev: Array, mean: Array, lender: BinnedResponse) -> Array:
    """The pairs at the nearest simulated energy, scaled so that the bins keep their correlation coefficients."""
    nearest = np.abs(incident_kev[:, None] - lender.energies_kev).argmin(axis=1)
    simulated = lender.mean[nearest]
    scale = np.sqrt(np.divide(mean, simulated, out=np.zeros_like(mean), where=simulated > 1e-9))
    return (lender.second_moment[nearest] - diagonals(simulated)) * scale[:, :, None] * scale[:, None, :]
