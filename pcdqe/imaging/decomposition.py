"""Material decomposition: from the counts of a ray to the path lengths of the basis materials."""

import numpy as np
from numpy.typing import NDArray

from pcdqe._base import Array, Floats, InputError, kernel

MOST_STEPS = 60
FULL_STEPS = 6  # a ray that needs more swings about its estimate, so later steps are ever shorter
CONVERGED = 0.01  # a step that changes no energy's attenuation by more than this is the last; it leaves far less
SINGULAR = 1e-12  # the share of a material's information that the others must leave to it


def gain(expected: Array, jacobian: Array) -> Array:
    """G = (JᵀΛ⁻¹J)⁻¹ JᵀΛ⁻¹, which turns the noise of the counts into that of the path lengths.

    ``expected`` is λ by (..., bin). ``jacobian`` is ∂λ/∂A, and the result is G, both by (..., material, bin). An empty
    bin has no gain. G is NaN for a ray whose bins cannot separate the materials.
    """
    materials, bins = jacobian.shape[-2:]
    rays = expected.reshape(-1, bins), jacobian.reshape(-1, materials, bins)
    return _gain(*(np.ascontiguousarray(each, float) for each in rays)).reshape(jacobian.shape)


def checked_gain(expected: Array, jacobian: Array) -> Array:
    """The gain of the linearized estimator, which must exist on every ray."""
    gains = gain(expected, jacobian)
    if not np.isfinite(gains).all():
        raise InputError(
            "In a shadow, too few photons are left to separate the basis materials. "
            "Make the object thinner or less dense, or use fewer materials."
        )
    return gains


@kernel
def _gain(expected: Array, jacobian: Array) -> Array:
    """G[ray, material, bin], from ``expected[ray, bin]`` and ``jacobian[ray, material, bin]``."""
    rays, materials, bins = jacobian.shape
    gains, fisher, scale = np.zeros_like(jacobian), np.empty((materials, materials)), np.empty(materials)
    for ray in range(rays):
        fisher[:] = 0
        for j in range(bins):
            if expected[ray, j] > 0:
                for k in range(materials):
                    gains[ray, k, j] = jacobian[ray, k, j] / expected[ray, j]
                    for m in range(materials):
                        fisher[k, m] += gains[ray, k, j] * jacobian[ray, m, j]
        for k in range(materials):
            scale[k] = fisher[k, k]
        for k in range(materials):  # Gauss–Jordan elimination; a positive definite matrix needs no pivoting
            inverse = 1 / fisher[k, k] if fisher[k, k] > SINGULAR * scale[k] else np.nan
            for m in range(materials):
                fisher[k, m] *= inverse
            for j in range(bins):
                gains[ray, k, j] *= inverse
            for other in range(materials):
                if other != k:
                    factor = fisher[other, k]
                    for m in range(materials):
                        fisher[other, m] -= factor * fisher[k, m]
                    for j in range(bins):
                        gains[ray, other, j] -= factor * gains[ray, k, j]
    return gains


def apply_gain(gains: Array, noise: Array | Floats) -> Array:
    """G (Y − λ), by (..., material), for ``noise`` by (..., bin). One gain may serve all rays."""
    if gains.ndim == 2:
        return np.matmul(gains, noise.reshape(-1, noise.shape[-1]).T, dtype=noise.dtype).T.reshape(
            *noise.shape[:-1], -1
        )
    return np.einsum("...kj,...j->...k", gains, noise)


def maximum_likelihood(counts: Array, beam: Array, mean: Array, attenuation: Array) -> tuple[Array, NDArray[np.bool_]]:
    """The path lengths that minimize Σ λ − Y log λ, by (ray, material), and the rays where none was found.

    ``counts`` is Y by (ray, bin), ``mean`` one photon's counts by (energy, bin), and ``attenuation`` the basis by
    (material, energy). The path lengths are those beyond ``beam``, the photons by (energy) or by (ray, energy). Each
    step is the linearized estimator, taken about the estimate so far instead of the truth: Fisher's scoring method.
    """
    materials, (energies, bins) = len(attenuation), mean.shape
    # One product with the photons gives λ and its derivatives. After the first, single precision is enough.
    terms = (np.vstack([np.ones(energies), -attenuation]).T[:, :, None] * mean[:, None]).reshape(energies, -1)
    paths, active = np.zeros((len(counts), materials)), np.arange(len(counts))
    failed = np.ones(len(counts), bool)
    model = (beam @ terms).reshape(*beam.shape[:-1], 1 + materials, bins)
    beams, products, depths = (each.astype(np.float32) for each in (beam, terms, -attenuation))
    with np.errstate(all="ignore"):  # a ray that overflows is among the failed
        for taken in range(MOST_STEPS):
            expected, jacobian = model[..., 0, :], model[..., 1:, :]
            step = apply_gain(gain(expected, jacobian), counts[active] - expected)
            size = np.abs(depths.T @ step.T.astype(np.float32)).max(axis=0)
            cut = np.maximum(_relative_change(expected, jacobian, step), max(taken / FULL_STEPS, 1))
            paths[active] += step / cut[:, None]
            failed[active[size < CONVERGED]] = False
            active = active[size >= CONVERGED]
            if not active.size:
                break
            photons = np.exp(paths[active].astype(np.float32) @ depths)
            photons *= beams if beams.ndim == 1 else beams[active]
            model = (photons @ products).reshape(active.size, -1, bins)
    return paths, failed


def _relative_change(expected: Array, jacobian: Array, step: Array) -> Array:
    """The share by which a step would change the counts. Beyond 1 the linearization misleads, and the step is cut."""
    return np.abs(np.einsum("...kj,...k->...j", jacobian, step)).sum(axis=-1) / expected.sum(axis=-1)


def fill_in(paths: Array, failed: NDArray[np.bool_]) -> None:
    """Replace the failed rays of one view by interpolation between their neighbors, or by the flat field's zero."""
    channels = np.arange(failed.size)
    for material in paths.T:
        material[failed] = 0 if failed.all() else np.interp(channels[failed], channels[~failed], material[~failed])
