"""A response that is known only as a matrix of mean counts, by incident and by measured energy."""

import copy
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pcdqe._base import Array, InputError, frozen, increasing, number, numbers, shaped_numbers, warn, zeros
from pcdqe.counts.table import CountTable
from pcdqe.materials import DATA_RANGE_KEV, Material, as_material
from pcdqe.readout.base import require_counts
from pcdqe.readout.bins import BinnedResponse, checked_noise, checked_thresholds
from pcdqe.readout.matrix_bins import POISSON, MatrixBins, borrowed_pairs, diagonals, shares_in_bins, warn_of_guesses

Sensor = tuple[str | Material, float]

_TURN = "Each row must be one incident energy: pass counts.T, or read the file with transposed=True"


@dataclass(frozen=True, eq=False, init=False, repr=False)
class ResponseMatrix:
    """Mean counts for one photon, as measured or as given by another program. They are taken to be exact.

    Args:
        incident_kev: The photon energy of each row, in increasing order.
        measured_kev: The centers of the columns' bins of measured energy, or their edges, which are one more.
        counts: ``counts[incident, measured]``, over a large area, in each bin and not per keV.
        per: What one photon is: "incident", or "interacting" in the ``sensor``. The default is "interacting" if there
            is a sensor. The attributes ``counts`` and ``second_moment`` are always per incident photon.
        sensor: The material and its depth in mm, such as ``("CZT", 1.6)``. A share 1 − exp(−μd) of the photons
            interact.
        second_moment: ``[incident, measured, measured]``: the mean product of one photon's counts in two bins. Without
            it, or `with_covariance_of`, the counts can only be taken as Poisson, and `binned` warns of that.
    """

    incident_kev: Array
    edges_kev: Array
    counts: Array
    second_moment: Array | None
    sensor: tuple[Material, float] | None
    _lender: tuple[CountTable, float] | None = None

    def __init__(
        self,
        incident_kev: ArrayLike,
        measured_kev: ArrayLike,
        counts: ArrayLike,
        *,
        per: str | None = None,
        sensor: Sensor | None = None,
        second_moment: ArrayLike | None = None,
    ) -> None:
        incident, measured = _axis("incident_kev", incident_kev), _axis("measured_kev", measured_kev)
        mean = shaped_numbers("counts", counts, at_least=0)
        edges = _edges(incident, measured, mean.shape)
        _require_physical(incident, edges, mean)
        second = None if second_moment is None else _checked_second_moment(second_moment, mean)
        if per not in (None, "incident", "interacting") or (per == "interacting" and sensor is None):
            raise InputError("per must be 'incident', or 'interacting' with a sensor, such as sensor=('CZT', 1.6).")
        if sensor is not None and not (isinstance(sensor, tuple | list) and len(sensor) == 2):
            raise InputError(f"sensor must be a material and its depth in mm, like ('CZT', 1.6), not {sensor!r:.60}.")
        slab = sensor and (as_material(sensor[0]), number("The sensor's depth in mm", sensor[1], above=0))
        chance = _interacting(incident, None if per == "incident" else slab)
        second = None if second is None else frozen(second * chance[..., None])
        vars(self).update(
            incident_kev=incident, edges_kev=edges, counts=frozen(mean * chance), second_moment=second, sensor=slab
        )

    def __repr__(self) -> str:
        return f"<ResponseMatrix: {len(self.counts)} incident energies, counts up to {self.edges_kev[-1]:g} keV>"

    @classmethod
    def read(cls, path: str | os.PathLike[str], *, transposed: bool = False, **given: Any) -> "ResponseMatrix":
        """The matrix in XCIST's .mat file, or in a table in a text or .npy file.

        A table has the measured energies in its first row and the incident ones in its first column, or the other way
        round if it is ``transposed``. Or it has three columns: incident energy, measured energy and counts.
        The other keywords are the class's. A bare matrix needs ``incident_kev=`` and ``measured_kev=``, which
        otherwise replace the file's axes. XCIST's files are per interacting photon, so they need ``sensor=``.
        """
        from pcdqe.readout.matrix_files import read_matrix

        return cls(**read_matrix(path, transposed, given))

    def save_xcist(self, path: str | os.PathLike[str]) -> None:
        """Write XCIST's .mat file. There, set the detector's material and depth to the ``sensor``'s, and no gaps."""
        from pcdqe.readout.matrix_files import write_xcist

        if self.sensor is None:
            raise InputError(
                "XCIST's matrices are per interacting photon, so this one needs its sensor. Make it with "
                "per='incident' and, for example, sensor=('CZT', 1.6)."
            )
        every_kev = np.arange(np.ceil(max(self.edges_kev[-1], self.incident_kev[-1] + 1, 160)), dtype=np.float64)
        counts = self.counts @ shares_in_bins(self.edges_kev, every_kev, 0)
        write_xcist(path, self.incident_kev, every_kev + 0.5, counts / _interacting(self.incident_kev, self.sensor))

    @property
    def energies_kev(self) -> Array:
        """The incident energies."""
        return self.incident_kev

    @property
    def measured_kev(self) -> Array:
        """The centers of the bins of measured energy."""
        return (self.edges_kev[:-1] + self.edges_kev[1:]) / 2

    @property
    def highest_count_kev(self) -> float:
        """The upper edge of the highest bin that holds counts."""
        return float(self.edges_kev[1:][self.counts.any(axis=0)][-1])

    def with_covariance_of(self, response: CountTable, noise_rms_kev: float = 0) -> "ResponseMatrix":
        """The same mean counts, with the correlations of a simulated ``response`` that has ``noise_rms_kev`` of noise.

        Simulate a detector as like the matrix's as you can. A task warns if their counts differ by more than 15 %.
        """
        if not isinstance(response, CountTable):
            raise InputError(f"response must be what pcdqe.simulate returns, not a {type(response).__name__}.")
        matrix = copy.copy(self)
        vars(matrix).update(second_moment=None, _lender=(response, checked_noise(noise_rms_kev)))
        return matrix

    def binned(self, thresholds_kev: ArrayLike, noise_rms_kev: float = 0) -> MatrixBins:
        """Bins as in `Response.binned`, for any task at zero frequency. The noise adds to what the matrix holds.

        Counts are taken to lie evenly within each of the matrix's own bins, so a threshold may fall anywhere.
        """
        thresholds, noise = checked_thresholds(thresholds_kev), checked_noise(noise_rms_kev)
        shares = shares_in_bins(self.edges_kev, thresholds, noise)
        mean, lender = frozen(self.counts @ shares), None
        require_counts(mean, thresholds)
        warn_of_guesses(self.edges_kev, self.counts.sum(axis=0) > 0, thresholds)
        second = zeros((*mean.shape, thresholds.size), "Use fewer bins.")
        if self._lender is not None:
            lender = BinnedResponse(self._lender[0], thresholds, np.hypot(self._lender[1], noise), None)
            second += borrowed_pairs(self.incident_kev, mean, lender)
        elif self.second_moment is not None:
            second += shares.T @ (self.second_moment - diagonals(self.counts)) @ shares
        else:
            warn(POISSON)
        return MatrixBins(self.incident_kev, thresholds, mean, frozen(second + diagonals(mean)), lender)


def _interacting(incident_kev: Array, sensor: Any) -> Array:
    """The chance that a photon interacts, shape (incident, 1). Without a sensor it is 1."""
    if sensor is None:
        return np.ones((incident_kev.size, 1))
    return -np.expm1(-sensor[0].attenuation_per_mm(np.maximum(incident_kev, DATA_RANGE_KEV[0])) * sensor[1])[:, None]


def _axis(name: str, values: ArrayLike) -> Array:
    kev = numbers(name, values, at_least=0)
    increasing(name, kev)
    if not 1 <= kev[-1] <= DATA_RANGE_KEV[1]:
        raise InputError(f"{name} ends at {kev[-1]:g}. If it is in eV, MeV or channels, give {name}= in keV.")
    return kev


def _edges(incident: Array, measured: Array, shape: tuple[int, ...]) -> Array:
    if shape == (incident.size, measured.size - 1):
        return measured
    if shape != (incident.size, measured.size):
        turned = shape[::-1] in ((incident.size, measured.size), (incident.size, measured.size - 1))
        cure = f"It is transposed. {_TURN}" if turned else "Give each row and each column its energy"
        raise InputError(
            f"counts has the shape {shape}, for {incident.size} incident and {measured.size} measured energies. {cure}."
        )
    steps = np.diff(measured)
    if not steps.size or np.ptp(steps) > 0.1 * steps.mean():
        raise InputError("The centers in measured_kev are not evenly spaced. Give the bins' edges, which are one more.")
    return frozen(np.append(measured[0] - steps[0] / 2, measured + np.append(steps, steps[-1]) / 2))


def _require_physical(incident: Array, edges: Array, counts: Array) -> None:
    """Noise moves counts up as often as down, and all else moves them down."""
    if not counts.any():
        raise InputError("This matrix holds no counts. At least one entry must be above zero.")
    filled = np.flatnonzero(counts.any(axis=1))
    if (gaps := np.setdiff1d(np.arange(filled[0], filled[-1]), filled)).size:
        warn(f"Photons of {incident[gaps[0]]:g} keV make no count. If they were not measured, leave their row out.")
    kev, total = incident[:, None], counts.sum()
    gained, lost = edges[:-1] - kev, kev - edges[1:]
    above, below, far_above = (counts[where].sum() for where in (gained > 5, lost > 5, gained > 20 + 0.1 * kev))
    if above > 2 * below + 0.005 * total or far_above > 0.02 * total:
        raise InputError(
            f"{above / total:.1%} of the counts lie over 5 keV above their photon's energy, so the matrix seems to be "
            f"transposed. {_TURN}. If it is not, check that both axes are in keV, and that it holds no pile-up."
        )
    energy = counts @ edges[:-1]
    worst = (energy - 1.25 * incident).argmax()
    if energy[worst] > 1.25 * incident[worst] + 10:
        raise InputError(
            f"The counts of one photon of {incident[worst]:g} keV add up to {energy[worst]:.4g} keV. "
            "Divide each row by its number of photons, and give counts in each bin: not percent, per keV or cumulative."
        )


def _checked_second_moment(values: ArrayLike, mean: Array) -> Array:
    second, size = shaped_numbers("second_moment", values, at_least=0), mean.shape[1]
    if second.shape != (*mean.shape, size):
        raise InputError(f"second_moment must have the shape {(*mean.shape, size)}, not {second.shape}.")
    slack = 1e-3 * mean.max()  # for rounding
    lowest = np.linalg.eigvalsh(second - mean[:, :, None] * mean[:, None, :]).min()
    too_small = lowest < -slack or (second.diagonal(0, 1, 2) < 0.999 * mean).any()
    if too_small or np.abs(second - second.swapaxes(1, 2)).max() > slack:
        raise InputError(
            "No whole numbers of counts have these means and this second_moment. It must be symmetric, for the same "
            "photons as counts, and the mean of the product: to a covariance, add the product of the two means."
        )
    return (second + second.swapaxes(1, 2)) / 2
