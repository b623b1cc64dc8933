"""The forward model: the counts that a scan is expected to give, and their derivatives.

With q_n(E) the photons that enter channel n, and h_k(E) the large-row point-spread function,

    λ_n = Σ_k Σ_E h_k(E) q_{n−k}(E),        J_n = −Σ_E μ(E) q_n(E) Σ_k h_k(E).

J is the large-area Jacobian of the ray's own photons. Counts that stray in from other rays say nothing of this one, so
they add to λ and to the noise, but not to J. The bowtie makes q flat, beyond the ends of the detector too, and only
*shadows* depart from that: those of inserts, and of what sets a labeled phantom apart from the plain cylinder.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use, which keeps `import pcdqe` quick
from numpy.typing import NDArray

from pcdqe._base import Array, Inexact, Integers, instance, zeros
from pcdqe.imaging.decomposition import checked_gain, maximum_likelihood
from pcdqe.imaging.scan import Part, Scan
from pcdqe.materials import Material, as_material
from pcdqe.projection.fisher import Basis, as_basis, require_separable, separable, to_relative
from pcdqe.readout.base import require_counts
from pcdqe.readout.lags import RowSums, row_squares, row_sums
from pcdqe.readout.linear import LinearReadout, as_linear
from pcdqe.spectrum import Spectrum
from pcdqe.spectrum.grid import incidence
from pcdqe.spectrum.slices import absorption_edges_kev, attenuation_at, nearest, sliced

DARK = 1e-15  # an energy with less than this share of the flat field is left out
RESOLVED = 1e-14  # a spectral pattern with less than this share of the shadows' sum of squares is rounding error


class Change(NamedTuple):
    """A change δq of the photons in some views, as mixtures of a few spectra, so that a few convolutions do for all."""

    patterns: Array  # [pattern, energy]
    amounts: Inexact  # [frequency, view, pattern]: transformed along the row


class Shadows(NamedTuple):
    """How a block of views departs from the flat field."""

    paths: Array  # [view, channel, part], in mm
    shadowed: NDArray[np.bool_]  # [view, channel]
    entering: Array  # [shadowed ray, energy]: q
    change: Change | None  # which the ideal detector has no use for


class RowFilter(NamedTuple):
    """A large-row point-spread function, ready to be convolved with."""

    total: Array  # [energy, bin]: its sum
    spectrum: NDArray[np.complex128]  # [energy, frequency, bin]: its Fourier transform


def row_spectrum(offsets: Integers, values: Array, length: int) -> NDArray[np.complex128]:
    """The Fourier transform of ``values[any, offset, ...]`` along a row of some length."""
    row = zeros((len(values), length, *values.shape[2:]), "Use fewer bins or materials.")
    np.add.at(row.swapaxes(0, 1), offsets % length, values.swapaxes(0, 1))
    return scipy.fft.rfft(row, axis=1)


def ideal_bins(beam: Spectrum, simulated: Array, materials: tuple[Material, ...]) -> tuple[Array, Array, Array]:
    """The energy, photons and μ[material] of the simulated energies' cells, cut at every keV and absorption edge."""
    finer = np.append(np.arange(0.5, simulated[-1]), absorption_edges_kev(materials))
    cuts = np.union1d((simulated[:-1] + simulated[1:]) / 2, finer[finer > simulated[0]])
    kev, photons, _ = sliced(beam.edges_kev, beam.photons, cuts)
    places = np.searchsorted(cuts, kev)
    rows = (np.ones_like(kev), kev, *(attenuation_at(material, kev) for material in materials))
    sums = np.array([np.bincount(places, photons * row) for row in rows])
    sums = sums[:, sums[0] > DARK * beam.total]
    cell = nearest(simulated, sums[1] / sums[0])
    return np.where(np.bincount(cell)[cell] == 1, simulated[cell], sums[1] / sums[0]), sums[0], sums[2:] / sums[0]


class ForwardModel:
    """A scan as a readout sees it, or as the ideal detector does, which has one bin for each of `ideal_bins`.

    Path lengths are in the well-conditioned units of `to_relative`, and ``change`` takes them to mm.
    """

    def __init__(self, bins: LinearReadout, scan: Scan, basis: Basis, ideal: bool) -> None:
        self.bins = as_linear("A scan", bins)
        self.scan, self.basis = instance("scan", scan, Scan, "pcdqe.Scan()"), as_basis(basis)
        self.ideal, self.parts = instance("ideal", ideal, bool, "True"), scan.parts()
        pitch_mm = bins.response.detector.pitch_mm
        self.geometry, self.beam = scan.geometry(pitch_mm), scan.flat_field(pitch_mm)
        lit = incidence(self.beam, bins.energies_kev, self.basis)
        self.lit, self._ideal_fisher = np.flatnonzero(lit.photons > DARK), lit.ideal
        self.change = to_relative(lit.ideal) if separable(lit.ideal) else np.eye(len(self.basis))
        if ideal:
            materials = (*self.basis, as_material("water"), *(each for part in self.parts for each in part if each))
            self.energies_kev, self.photons, attenuation = ideal_bins(self.beam, bins.energies_kev, materials)
            self._known, self.mean = dict(zip(materials, attenuation, strict=True)), np.eye(self.photons.size)
        else:
            self.energies_kev, self.photons = bins.energies_kev[self.lit], self.beam.total * lit.photons[self.lit]
            self._known = dict(zip(self.basis, lit.attenuation[:, self.lit], strict=True))
            self.mean = bins.mean[self.lit]
        self.attenuation = self.change.T @ [self._known[material] for material in self.basis]
        self.contrasts = np.array([self.contrast(part) for part in self.parts])
        # Electronic noise triggers as many false counts in a shadow as in the flat field.
        self.false_counts = np.zeros(self.photons.size) if ideal else bins.false_counts * self.beam.total
        per_mm2 = self.beam.scaled_to(self.beam.total / (pitch_mm * scan.height_mm))
        self.false_variance = self.false_counts if ideal else bins.false_variance(per_mm2) * self.beam.total
        self.flat_counts = self.photons @ self.mean + self.false_counts
        self.flat_jacobian = -(self.photons * self.attenuation) @ self.mean

    def contrast(self, part: Part) -> Array:
        """What a part of the phantom adds to μ, by energy."""
        for each in set(part) - {None, *self._known}:
            assert each
            self._known[each] = incidence(self.beam, self.bins.energies_kev, (each,)).attenuation[0, self.lit]
        added, removed = (self._known[each] if each else 0 * self.photons for each in part)
        return added - removed

    def require_separable(self) -> None:
        """Refuse a basis that the bins cannot separate in the flat field."""
        shares = self.photons @ self.mean / self.beam.total
        jacobian = np.linalg.solve(self.change.T, self.flat_jacobian)
        require_counts(shares, self.bins.thresholds_kev)
        fisher = (jacobian / np.where(self.flat_counts > 0, self.flat_counts, 1)) @ jacobian.T
        require_separable(fisher, self._ideal_fisher, self.basis, shares)

    def in_basis(self, attenuation_per_mm: Array) -> Array:
        """The mm of each basis material that best match 1 mm of an attenuation curve, over the flat field's photons."""
        weights = np.sqrt(self.photons)
        return np.linalg.lstsq((self.attenuation * weights).T, (attenuation_per_mm * weights).T)[0].T @ self.change.T

    @functools.cached_property
    def cylinder_mm(self) -> Array:
        """The plain cylinder's path lengths in mm, the same in every view, by (channel, material)."""
        water = self.in_basis(self.contrast(Part(as_material("water"), None)))
        return self.geometry.disk_chords_mm(0, 0, self.scan.diameter_mm, slice(1))[0, :, None] * water

    def shadows(self, views: slice) -> Shadows | None:
        """The shadows in the chosen views. A plain cylinder has none."""
        if not self.parts:
            return None
        paths = self.scan.paths_mm(self.geometry, views)
        shadowed = np.count_nonzero(paths, axis=-1) > 0
        entering = zeros((int(shadowed.sum()), self.photons.size), "Use fewer energies.")
        np.exp(np.matmul(paths[shadowed], -self.contrasts, out=entering), out=entering)
        entering *= self.photons
        change = None if self.ideal else self.as_change(shadowed, entering - self.photons)
        return Shadows(paths, shadowed, entering, change)

    def counts(self, shadows: Shadows | None) -> Array:
        """λ, by (view, channel, bin). A flat field has no axes of rays."""
        if shadows is None:
            return self.flat_counts
        if shadows.change is None:
            return _by_ray(shadows, shadows.entering, self.photons)
        # Below the false counts there is only rounding error.
        return np.maximum(self.flat_counts + self.convolve(self.psf, shadows.change), self.false_counts)

    def variances(self, shadows: Shadows | None, counts: Array) -> Array:
        """What each count by itself adds to Σ, which is to its diagonal. For a counter that is λ, the ``counts``."""
        if self.ideal or self.squares is self.psf:
            return counts
        change = self.convolve(self.squares, shadows.change) if shadows and shadows.change else 0
        return np.maximum(self.photons @ self.squares.total + change, 0) + self.false_variance

    def gains(self, shadows: Shadows | None, counts: Array) -> Array:
        """G of the linearized estimator about the expected ``counts``, by (view, channel, material, bin)."""
        if shadows is None:
            return checked_gain(counts, self.flat_jacobian)
        if self.ideal:
            return checked_gain(counts, -self.attenuation * counts[..., None, :])
        own = np.tensordot(shadows.entering, -self.attenuation.T[:, :, None] * self.mean[:, None], 1)
        return checked_gain(counts, _by_ray(shadows, own, self.flat_jacobian))

    def likeliest(self, counts: Array, start: Array | None = None) -> tuple[Array, NDArray[np.bool_]]:
        """`maximum_likelihood`, to which false counts are the photons of one more energy that nothing attenuates."""
        beam = np.append(self.photons, 1) if start is None else np.column_stack([start, np.ones(len(start))])
        mean, attenuation = np.vstack([self.mean, self.false_counts]), np.pad(self.attenuation, ((0, 0), (0, 1)))
        return maximum_likelihood(counts, beam, mean, attenuation)

    def flat_sums(self, *contrasts: Array) -> RowSums:
        """The flat field's G J_d, for each material and then each of ``contrasts``, and G Σ_d Gᵀ at each offset d."""
        gain, size = self.gains(None, self.flat_counts), len(self.basis)
        if self.ideal:
            signal, noise = -gain @ (self.photons * np.vstack([self.attenuation, *contrasts])).T, gain * self.photons
            return RowSums(np.zeros(1, int), *(np.tile(each, (3, 1, 1, 1)) for each in (signal, noise @ gain.T)))
        beam = np.zeros((1 + size + len(contrasts), self.bins.energies_kev.size))
        beam[:, self.lit] = np.vstack([self.photons, -self.attenuation, -np.reshape(contrasts, (-1, self.lit.size))])
        offsets, signal, noise = row_sums(self.bins, beam[0], beam[1:], gain)
        noise[:, offsets == 0] += (gain * self.false_variance) @ gain.T
        # Each batch would have made its own gain, with G J = 1.
        excess = signal[..., :size].sum(axis=1, keepdims=True) - np.eye(size)
        return RowSums(
            offsets, signal - excess @ signal[0], noise - excess @ noise[0] - noise[0] @ excess.swapaxes(2, 3)
        )

    @functools.cached_property
    def length(self) -> int:
        """A length of row at which no convolution wraps onto the detector."""
        return scipy.fft.next_fast_len(self.geometry.channels + max(self.bins._widest_offsets()), real=True)

    def row_filter(self, offsets: Integers, values: Array) -> RowFilter:
        """Prepare a point-spread function, by (lit energy, offset, bin), for `convolve`."""
        return RowFilter(values.sum(axis=1), row_spectrum(offsets, values, self.length))

    @functools.cached_property
    def psf(self) -> RowFilter:
        """The readout's own point-spread function."""
        psf = self.bins.row_psf()
        return self.row_filter(psf.offsets, psf.values[self.lit])

    @functools.cached_property
    def squares(self) -> RowFilter:
        """The same for the square of what each count adds."""
        if np.array_equal(self.bins.reading.square, self.bins.reading.mean):
            return self.psf
        squares = row_squares(self.bins)
        return self.row_filter(squares.offsets, squares.values[self.lit])

    def as_change(self, changed: NDArray[np.bool_], photons: Array) -> Change:
        """δq by (ray that is ``changed``, energy). It is not in shares, which are huge behind a cavity."""
        squares, patterns = np.linalg.eigh(photons.T @ photons)
        patterns = patterns.T[squares >= RESOLVED * squares[-1]]
        amounts = np.zeros((*changed.shape, len(patterns)))
        amounts[changed] = photons @ patterns.T
        return Change(patterns, scipy.fft.rfft(amounts.swapaxes(0, 1), self.length, axis=0))

    def convolve(self, psf: RowFilter, change: Change) -> Array:
        """Σ_k Σ_E psf_k(E) δq_{n−k}(E), by (view, channel, bin)."""
        spectra = change.amounts @ np.tensordot(change.patterns, psf.spectrum.view(float), 1).view(complex).swapaxes(
            0, 1
        )
        return scipy.fft.irfft(spectra.swapaxes(0, 1), self.length, axis=1)[:, : self.geometry.channels]


def _by_ray(shadows: Shadows, shadowed: Array, flat: Array) -> Array:
    values = zeros((*shadows.shadowed.shape, *flat.shape), "Use fewer bins or energies.")
    values[...] = flat
    values[shadows.shadowed] = shadowed
    return values
