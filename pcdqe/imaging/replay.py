"""Replaying, at every channel, the simulated photons that were counted more than once.

Where the field is not flat, the covariance of two channels is a sum over the channels that such photons entered. It has
too many terms to store. Below, ``paths`` is by (view, channel, part), and ``contrasts`` by (part, energy).
"""

import numpy as np

from pcdqe._base import Array, Floats, inline, kernel
from pcdqe.readout.multiples import Sample


@inline
def _transmitted(paths: Array, contrasts: Array, view: int, channel: int, energy: int) -> float:
    """The share of the flat field that enters a channel. Beyond the detector's ends it is 1."""
    depth = 0.0
    if 0 <= channel < paths.shape[1]:
        for part in range(paths.shape[2]):
            depth += paths[view, channel, part] * contrasts[part, energy]
    return np.exp(-depth) if depth else 1.0


@kernel
def add_noise(
    photons: Sample, paths: Array, contrasts: Array, replays: int, rng: np.random.Generator, noise: Array
) -> None:
    """Add the noise that multiple counts cause to ``noise[view, channel, bin]``.

    Each replay adds one photon's counts m with a random sign, scaled so that the covariance is Σ q E[m mᵀ].
    """
    views, channels, _ = noise.shape
    for view in range(views):
        for entry in range(-photons.reach, channels + photons.reach):
            for _ in range(replays):
                draw = int(rng.random() * 2 * photons.energy.size)
                photon, negative = draw >> 1, draw & 1
                transmitted = _transmitted(paths, contrasts, view, entry, photons.energy[photon])
                size = (1 - 2 * negative) * np.sqrt(photons.per_ray * transmitted / replays)
                for count in range(photons.starts[photon], photons.starts[photon + 1]):
                    if 0 <= entry + photons.column[count] < channels:
                        noise[view, entry + photons.column[count], photons.bin[count]] += size * photons.value[count]


@kernel(fastmath=True)
def add_change_of_pairs(
    photons: Sample,
    paths: Array,
    contrasts: Array,
    weights: Floats,
    gains: Array,
    flat_gain: Array,
    replays: int,
    rng: np.random.Generator,
    change: Array,
) -> None:
    """Add to ``change[batch, k, m]`` what shadows do to the ROI covariance through pairs of one photon's counts.

    ``weights`` is by (view, channel, ROI) and ``gains`` by (view, channel, material, bin). Each pair is taken in one
    order, so the caller adds the transpose.
    """
    views, channels, rois = weights.shape
    for view in range(views):
        for entry in range(-photons.reach, channels + photons.reach):
            for _ in range(replays):
                photon = int(rng.random() * photons.energy.size)
                transmitted = _transmitted(paths, contrasts, view, entry, photons.energy[photon])
                for a in range(photons.starts[photon], photons.starts[photon + 1]):
                    for b in range(np.int64(photons.starts[photon]), np.int64(a)):
                        here, there = entry + photons.column[a], entry + photons.column[b]
                        if not (0 <= here < channels and 0 <= there < channels):
                            continue
                        overlap = np.float32(0)
                        for roi in range(rois):
                            overlap += weights[view, here, roi] * weights[view, there, roi]
                        size = overlap / rois * photons.per_ray / replays * photons.value[a] * photons.value[b]
                        i, j = photons.bin[a], photons.bin[b]
                        for k in range(len(flat_gain)):
                            for m in range(len(flat_gain)):
                                shadowed = transmitted * gains[view, here, k, i] * gains[view, there, m, j]
                                change[photons.batch[photon], k, m] += size * (
                                    shadowed - flat_gain[k, i] * flat_gain[m, j]
                                )
