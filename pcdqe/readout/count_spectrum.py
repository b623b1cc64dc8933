"""The spectrum that a detector measures."""

from dataclasses import dataclass

import numpy as np

from pcdqe._base import Array
from pcdqe.counts.rows import KINDS
from pcdqe.readout.bins import BinnedResponse
from pcdqe.readout.passes import level_histograms


@dataclass(frozen=True, eq=False)
class CountSpectrum:
    """Counts per incident photon in each bin of measured energy, over a large area.

    Attributes:
        edges_kev: The edges of the bins.
        total: All counts.
        primary: Each photon's largest count.
        by_kind: ``total``, split by where most of a count's charge came from. `Counts` explains the kinds.
    """

    edges_kev: Array
    total: Array
    primary: Array
    by_kind: dict[str, Array]

    @property
    def energies_kev(self) -> Array:
        """The centers of the bins."""
        return (self.edges_kev[:-1] + self.edges_kev[1:]) / 2


def count_spectrum(bins: BinnedResponse, photons: Array, step_kev: float) -> CountSpectrum:
    """The counts in bins of ``step_kev``, with the share ``photons[energy]`` of the incident photons at each energy."""
    weights = photons / bins.response.photons
    by_kind, largest = (np.tensordot(weights, each, 1) @ bins.acceptance for each in level_histograms(bins.response))
    edges = np.append(bins.thresholds_kev, bins.thresholds_kev[-1] + step_kev)
    return CountSpectrum(edges, by_kind.sum(axis=0), largest, dict(zip(KINDS, by_kind, strict=True)))
