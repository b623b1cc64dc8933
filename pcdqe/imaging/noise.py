"""The noise of a scan's counts: Poisson for the ideal detector, correlated across channels and bins for a real one."""

import functools
from collections.abc import Callable

import numpy as np
import scipy  # its submodules load on first use, which keeps `import pcdqe` quick

from pcdqe._base import Array, Floats, Inexact, InputError, Integers
from pcdqe.imaging.decomposition import apply_gain
from pcdqe.imaging.forward import ForwardModel, RowFilter, Shadows, row_spectrum
from pcdqe.imaging.replay import add_noise
from pcdqe.readout.multiples import Multiples

Draw = Callable[[np.random.Generator], Array | Floats]  # the noise of a block of views, by (view, channel, ...)

FEWEST_COUNTS = 50  # on a ray, in all bins together, for its noise to be Gaussian and small enough to linearize


def require_gaussian(model: ForwardModel, expected: Array) -> None:
    """Refuse counts, by (..., bin), that are too few to be Gaussian on some ray."""
    fewest = expected.sum(axis=-1).min() - model.false_counts.sum()
    if not model.ideal:  # an integrator reads energies, not counts
        fewest *= model.bins.reading.mean.sum() / model.bins.reading.square.sum()
    if fewest < FEWEST_COUNTS:
        more = (
            f"Raise mas to about {1.05 * model.scan.mas * FEWEST_COUNTS / fewest:.3g} or more"
            if fewest > 1e-9
            else "Raise mas"
        )
        raise InputError(
            f"The dose is too low for Gaussian noise to hold: a ray expects {fewest:.2g} counts, and needs "
            f"{FEWEST_COUNTS}. {more}, or use fewer views, a thicker slice, or less material in the beam."
        )


def stream(seed: int, block: slice, ideal: bool) -> np.random.Generator:
    """The random numbers of one block of views, so that no result depends on the threads."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(block.start, ideal)))


class Noise:
    """Draws the noise of a scan. What does not depend on the seed is prepared once."""

    def __init__(self, model: ForwardModel) -> None:
        self._model = model

    def of_counts(self, views: slice, shadows: Shadows | None, expected: Array) -> Draw:
        """Draws Y − λ for the chosen views, whose shadows and expected counts are given."""
        model, rays = self._model, (views.stop - views.start, self._model.geometry.channels)
        if model.ideal:
            return lambda rng: rng.poisson(expected, (*rays, expected.shape[-1])) - expected
        require_gaussian(model, expected)
        if shadows is None or shadows.change is None:
            return functools.partial(self._colored, self._root_of_counts, rays)
        of_multiples = model.photons @ self._squares.total + model.convolve(self._squares, shadows.change)
        # Where every count is a multiple one, rounding can take the difference below zero.
        of_singles = np.maximum(model.variances(shadows, expected) - of_multiples, 0)
        return functools.partial(self._shadowed, np.sqrt(of_singles), shadows.paths)

    def of_paths(self, views: slice) -> Draw:
        """Draws G (Y − λ), as Gaussian even for the ideal detector. Where it can, it draws no counts."""
        model, rays = self._model, (views.stop - views.start, self._model.geometry.channels)
        shadows = model.shadows(views)
        if shadows is None and not model.ideal:
            return functools.partial(self._colored, self._root_of_paths, rays)
        expected = model.counts(shadows)
        gains = model.gains(shadows, expected)
        if model.ideal:
            root = np.linalg.cholesky((gains * expected[..., None, :]) @ gains.swapaxes(-1, -2)).astype(float)
            return lambda rng: apply_gain(root, rng.standard_normal((*rays, len(model.basis)), np.float32))
        draw = self.of_counts(views, shadows, expected)
        return lambda rng: apply_gain(gains, draw(rng))

    def _colored(self, root: Inexact, rays: tuple[int, int], rng: np.random.Generator) -> Floats:
        """In a flat field the covariance is a convolution: color white noise with a ``root`` of its cross-spectrum."""
        white = rng.standard_normal((*root.shape[:2], 2 * rays[0]), np.float32).view(np.complex64)
        return scipy.fft.irfft(root @ white, self._model.length, axis=0, norm="ortho")[: rays[1]].transpose(2, 0, 1)

    def _root(self, offsets: Integers, covariances: Array) -> Inexact:
        """The Hermitian square root of the cross-spectrum of ``covariances[offset, j, k]``, by (frequency, j, k)."""
        # In units of each bin's own noise, a bin that is nearly empty keeps its precision, and an empty one stays so.
        length, scale = self._model.length, np.sqrt(covariances[offsets == 0][0].diagonal())
        divisor = np.where(scale > 0, scale, 1)
        powers, vectors = np.linalg.eigh(
            row_spectrum(-offsets, covariances[None], length)[0] / np.outer(divisor, divisor)
        )
        powers[1 : (length + 1) // 2] /= 2  # at these frequencies the white noise has an imaginary part as well
        root = (vectors * np.sqrt(np.maximum(powers, 0))[:, None]) @ vectors.conj().swapaxes(1, 2)
        return (scale[:, None] * root).astype(np.complex64)

    @functools.cached_property
    def _root_of_counts(self) -> Inexact:
        model, rows = self._model, self._model.bins.row_autocovariance()
        covariances = np.tensordot(model.photons, rows.values[model.lit], 1)
        covariances[rows.offsets == 0] += np.diag(model.false_variance)
        return self._root(rows.offsets, covariances)

    @functools.cached_property
    def _root_of_paths(self) -> Inexact:
        sums = self._model.flat_sums()
        return self._root(sums.offsets, sums.noise[0])

    def _shadowed(self, rms_of_singles: Array, paths: Array, rng: np.random.Generator) -> Array:
        """Photons that are counted once add independent noise. The others are replayed where they enter."""
        noise = np.ascontiguousarray(rms_of_singles * rng.standard_normal(rms_of_singles.shape))
        if len(self._multiples):
            replays = max(2 * noise.shape[-1], 16)  # enough for each bin's noise to be close to Gaussian
            add_noise(self._multiples.sample(rng), paths, self._model.contrasts, replays, rng, noise)
        return noise

    @functools.cached_property
    def _multiples(self) -> Multiples:
        return Multiples(self._model.bins, self._model.lit, self._model.photons)

    @functools.cached_property
    def _squares(self) -> RowFilter:
        return self._model.row_filter(*self._multiples.row_squares())
