"""The exact covariance of weighted sums of an image. Every step from the counts is linear, so it needs no realizations.

With w a sum's weights on the rays, G the estimator's gain and Σ the covariance of the counts,

    C = Σ_views Σ_n Σ_n′ w_n w_n′ G_n Σ_nn′ G_n′ᵀ.

In a flat field G is one matrix and Σ depends on n′ − n alone, so the weights enter only through their autocorrelation.
"""

import math
from collections.abc import Callable

import numpy as np

from pcdqe._base import Array, Floats, Integers, in_threads, progress
from pcdqe.imaging.forward import ForwardModel
from pcdqe.imaging.geometry import view_blocks
from pcdqe.imaging.noise import require_gaussian, stream
from pcdqe.imaging.replay import add_change_of_pairs
from pcdqe.readout.multiples import Multiples

REPLAYS = 5_000_000  # of photons over a scan with shadows, which leaves an error well below the response's own


def over_lags(correlation: Array, offsets: Integers, values: Array) -> Array:
    """Σ_d correlation(d) · values[estimate, d], for a correlation whose middle is at d = 0."""
    lags = np.arange(correlation.size) - correlation.size // 2
    return np.tensordot(np.interp(offsets, lags, correlation, left=0, right=0), values, (0, 1))


def task_dqes(covariance: Array, ideal: Array, change: Array) -> Array:
    """`pcdqe.projection.equations.density_and_spectral_dqe` for covariances in relative units, with its digits kept.

    With C = L Lᵀ, the tasks are the first right singular vectors of (``change`` L)⁻ᵀ and of ``change`` L.
    """
    root = np.linalg.cholesky(covariance)
    inverse = np.linalg.inv(root).swapaxes(-1, -2)
    factors = np.linalg.inv(change).T @ inverse, change @ root
    tasks = inverse @ np.stack([np.linalg.svd(factor).Vh[..., 0, :] for factor in factors], axis=-1)
    return (tasks * (ideal @ tasks)).sum(axis=-2)


def grown_to(flat: Array, change: Array) -> Array:
    """The estimates of ``flat + change``. The flat field's Monte Carlo error is carried over in proportion."""
    grown = np.linalg.cholesky(flat[0] + change[0]) @ np.linalg.inv(np.linalg.cholesky(flat[0]))
    return grown @ flat @ grown.T + (change - change[0])


def change_by_shadows(models: list[ForwardModel], weights_of: Callable[[slice], Floats], turns: int = 1) -> list[Array]:
    """What shadows add to each model's C, by (estimate, material, material), as a mean over some weighted sums.

    ``weights_of`` gives their weights by (sum, view, channel). They repeat ``turns`` times over the views. What each
    count by itself adds to Σ is summed ray by ray. For the pairs of counts that one photon makes, the simulated photons
    are replayed at the channels where they enter, each in its own batch.
    """
    real, geometry = models[0], models[0].geometry
    size, batches, period = len(real.basis), real.bins.response.batches, geometry.views // turns
    singles, pairs = np.zeros((len(models), 1, size, size)), np.zeros((batches, size, size))
    if not real.parts:
        return list(singles)
    multiples = Multiples(real.bins, real.lit, real.photons)
    replays, flat_gain = math.ceil(REPLAYS / (geometry.views * geometry.channels)), real.gains(None, real.flat_counts)
    of_flat = (flat_gain * real.variances(None, real.flat_counts)) @ flat_gain.T

    def of_block(block: slice) -> tuple[Array, Array]:
        weights, rng = np.ascontiguousarray(weights_of(block).transpose(1, 2, 0)), stream(0, block, ideal=False)
        squares = np.einsum("vnr,vnr->vn", weights, weights).astype(float) / weights.shape[2]
        of_singles, of_pairs = np.zeros_like(singles), np.zeros_like(pairs)
        photons = multiples.sample(rng) if multiples else None
        for first in range(0, geometry.views, period):
            for model, total in zip(models, of_singles, strict=True):
                shadows = model.shadows(slice(first + block.start, first + block.stop))
                assert shadows
                if model.ideal:
                    total += _change_of_bound(model, shadows.entering, squares[shadows.shadowed])
                    continue
                counts = model.counts(shadows)
                require_gaussian(model, counts)
                gains = model.gains(shadows, counts)
                weighted = gains * (model.variances(shadows, counts) * squares[..., None])[:, :, None]
                total += np.einsum("vnkj,vnmj->km", weighted, gains) - squares.sum() * of_flat
                if photons:
                    replay = photons, shadows.paths, model.contrasts, weights, gains, flat_gain, replays, rng
                    add_change_of_pairs(*replay, of_pairs)
        return of_singles, of_pairs + of_pairs.swapaxes(1, 2)

    blocks = view_blocks(period)
    with progress(geometry.views, "Summing covariances", "views") as bar:
        for block, (of_singles, of_pairs) in zip(blocks, in_threads(of_block, blocks), strict=True):
            singles += of_singles
            pairs += of_pairs
            bar.update(turns * (block.stop - block.start))
    return [singles[0] + np.concatenate([pairs.sum(axis=0, keepdims=True), batches * pairs]), *singles[1:]]


def _change_of_bound(ideal: ForwardModel, entering: Array, squares: Array) -> Array:
    """Σ w² (F⁻¹ − F⁻¹ of the flat field) over some rays. The ideal detector's estimator reaches that bound."""
    require_gaussian(ideal, np.vstack([entering.sum(axis=1, keepdims=True), ideal.photons.sum()]))
    products = ideal.attenuation.T[:, :, None] * ideal.attenuation.T[:, None]
    bounds, flat = (np.linalg.inv(np.tensordot(photons, products, 1)) for photons in (entering, ideal.photons))
    return np.tensordot(squares, bounds - flat, 1)
