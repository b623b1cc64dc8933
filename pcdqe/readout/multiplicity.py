"""How many times a photon is counted, and what that costs."""

from dataclasses import dataclass

import numpy as np

from pcdqe._base import Array, InputError, in_threads
from pcdqe.counts.batches import estimate
from pcdqe.readout.bins import BinnedResponse
from pcdqe.readout.passes import add_multiplicity


@dataclass(frozen=True)
class Multiplicity:
    """Moments of M, the number of one photon's counts above a threshold, with M = 0 included.

    Attributes:
        unique: P(M ≥ 1): the share of incident photons that are counted at all.
        mean, second_moment: E[M] and E[M²].
        dqe: E[M]² / E[M²]: the DQE for a change in the number of photons that is the same at all energies.
        unique_error, mean_error, second_moment_error, dqe_error: Their Monte Carlo standard errors.
    """

    unique: float
    mean: float
    second_moment: float
    dqe: float
    unique_error: float
    mean_error: float
    second_moment_error: float
    dqe_error: float

    @property
    def spr(self) -> float:
        """The scatter-to-primary ratio: the extra counts for each photon that is counted."""
        return self.mean / self.unique - 1

    @property
    def penalty(self) -> float:
        """The factor by which multiple counting lowers the DQE below ``unique``."""
        return self.dqe / self.unique

    @property
    def geometric_penalty(self) -> float:
        """The penalty that the geometric Poisson model predicts from the SPR alone: (1 + SPR) / (1 + 2 SPR)."""
        return (1 + self.spr) / (1 + 2 * self.spr)

    @property
    def geometric_dqe(self) -> float:
        """The DQE that the geometric Poisson model predicts."""
        return self.unique * self.geometric_penalty


def multiplicity(bins: BinnedResponse, photons: Array) -> Multiplicity:
    """The moments of M for one bin, with the share ``photons[energy]`` of the incident photons at each energy."""
    counts, above = bins.response, bins.acceptance[:, 0]

    def moments_at(e: np.integer) -> Array:
        sums = np.zeros((counts.batches, 3))  # of P(M ≥ 1), E[M] and E[M²]
        add_multiplicity(counts.rows(e), above, sums)
        return photons[e] * counts.shares[e, :, None] * np.vstack([sums.sum(axis=0), sums])

    moments = np.sum(list(in_threads(moments_at, np.flatnonzero(photons))), axis=0)
    if moments[0, 0] == 0:
        raise InputError(
            f"This spectrum makes no count above the threshold of {bins.thresholds_kev[0]:g} keV. Lower it."
        )
    result = estimate(lambda m: np.column_stack([m, m[:, 1] ** 2 / m[:, 2]]), moments)
    return Multiplicity(*result.value.tolist(), *result.error.tolist())
