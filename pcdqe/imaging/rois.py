"""Square regions of interest (ROIs), and their means as weighted sums of the rays.

Reconstruction is linear, so the mean of an ROI is Σ w · p over the sinogram p, where w is the ROI taken back through
the adjoint of FBP. The weights depend on the geometry alone, and are kept for the next detector or threshold.
"""

import functools
import threading
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use, which keeps `import pcdqe` quick
from numpy.typing import ArrayLike, NDArray

from pcdqe._base import Array, Floats, InputError, frozen, in_threads, instance, progress, zeros
from pcdqe.imaging.backprojection import backproject_pixels_adjoint
from pcdqe.imaging.geometry import FanBeam, view_blocks
from pcdqe.imaging.reconstruction import checked_stack, filter_views, ray_weights
from pcdqe.imaging.scan import Scan

_ONE_AT_A_TIME = threading.Lock()  # the first thread to need the footprints makes them, and the others wait


class Correlations(NamedTuple):
    """Sums over views and channels, averaged over the ROIs, at lags d from 1 − channels to channels − 1."""

    noise: Array  # Σ w(n) w(n + d), in 1/mm²: the weight of a covariance between rays d apart
    signal: Array  # Σ w(n + d) p(n), p being the ROI's sinogram: the weight of a count that strays by d


def correlate(weights: Floats, paths: Array) -> Array:
    """The two rows of `Correlations`, for weights and path lengths by (view, channel)."""
    channels = weights.shape[1]
    length = scipy.fft.next_fast_len(2 * channels - 1, real=True)
    w, p = scipy.fft.rfft(weights, length), scipy.fft.rfft(paths.astype(np.float32), length)
    spectra = np.array([(w * w.conj()).sum(axis=0), (w * p.conj()).sum(axis=0)], complex)
    return scipy.fft.irfft(spectra, length)[:, np.arange(1 - channels, channels)]


class _Footprint(NamedTuple):
    """An ROI's weights before filtering. They fill a narrow band of the sinogram, which starts at ``first[view]``."""

    first: NDArray[np.intp]
    band: Floats


@dataclass(frozen=True)
class Rois:
    """The regions of interest of a scan, as squares of whole pixels. Make them with ``Rois.of(scan, pitch_mm)``."""

    geometry: FanBeam
    corners: tuple[tuple[int, int], ...]  # the first row and column of each
    side: int  # in pixels

    @classmethod
    def of(cls, scan: Scan, pitch_mm: float) -> "Rois":
        """The squares of pixels that lie nearest to the scan's ROIs, for a detector of the given pitch."""
        geometry = instance("scan", scan, Scan, "pcdqe.Scan()").geometry(pitch_mm)
        if scan.roi_mm < geometry.pixel_mm:
            raise InputError(
                f"An ROI of {scan.roi_mm:g} mm is smaller than a pixel of {geometry.pixel_mm:.3g} mm. "
                "Make roi_mm or image_pixels larger."
            )
        side = round(scan.roi_mm / geometry.pixel_mm)
        middle = (geometry.image_pixels - side) / 2
        corners = [(middle - y / geometry.pixel_mm, middle + x / geometry.pixel_mm) for x, y in scan.rois_mm]
        rois = cls(geometry, tuple((round(row), round(column)) for row, column in corners), side)
        for corner, (x, y) in zip(rois.corners, scan.rois_mm, strict=True):
            rows, columns = rois._pixels(corner)
            if not geometry.covers(geometry.x_mm[columns], geometry.y_mm[rows]).all():
                raise InputError(f"The ROI at ({x:g}, {y:g}) mm has pixels outside the field. Move it inward.")
        return rois

    def means(self, images: ArrayLike) -> Array:
        """The mean of each ROI in images of shape (..., rows, columns). The result has shape (..., ROIs)."""
        pixels = checked_stack("images", images, (self.geometry.image_pixels,) * 2)
        squares = [pixels[..., row : row + self.side, column : column + self.side] for row, column in self.corners]
        return np.stack([square.mean(axis=(-2, -1), dtype=np.float64) for square in squares], axis=-1)

    def means_from_sinograms(self, sinograms: ArrayLike) -> Array:
        """``means(fbp(sinograms))`` without the images, for sinograms of shape (..., views, channels)."""
        rays = checked_stack("sinograms", sinograms, (self.geometry.views, self.geometry.channels))
        means = np.zeros((*rays.shape[:-2], len(self.corners)))
        for views in view_blocks(self.geometry.views):
            means += np.tensordot(rays[..., views, :], self.weights(views), axes=((-2, -1), (1, 2)))
        return means

    def weights(self, views: slice) -> Floats:
        """The weight of each ray in the mean of each ROI, in 1/mm, by (ROI, view, channel)."""
        shape = (len(self.corners), len(self.geometry.chosen(views)), self.geometry.channels)
        with _ONE_AT_A_TIME:
            footprints = _footprints(self)
        spread = zeros(shape, "Ask for fewer views at once.", np.float32)
        for sinogram, (first, band) in zip(spread, footprints, strict=True):
            np.put_along_axis(sinogram, first[views, None] + np.arange(band.shape[1]), band[views], axis=1)
        return self._filtered(spread.reshape(-1, shape[-1])).reshape(shape)

    def correlations(self) -> Correlations:
        """All that the noise and contrast of the ROIs need from the weights, when the field is flat."""
        return _correlations(self)

    def _turns(self) -> int:
        """4 if a quarter turn maps the ROIs onto each other, so that a quarter of the views has all their weights."""
        copies = Counter(map(self._first_of_turns, set(self.corners)))
        return 4 if set(copies.values()) == {4} and len(set(self.corners)) == len(self.corners) else 1

    def _pixels(self, corner: tuple[int, int]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        rows, columns = np.divmod(np.arange(self.side**2), self.side)
        return rows + corner[0], columns + corner[1]

    def _unfiltered(self, corner: tuple[int, int]) -> Floats:
        rows, columns = self._pixels(corner)
        return backproject_pixels_adjoint(rows, columns, np.full(rows.size, 1 / rows.size), self.geometry)

    def _filtered(self, unfiltered: Floats) -> Floats:
        return filter_views(unfiltered, self.geometry) * ray_weights(self.geometry)

    def _chords_mm(self, corner: tuple[int, int], views: slice) -> Array:
        """The length of each ray within an ROI. Against the ray's distance from the center, it is a trapezoid."""
        side_mm, to_center = self.side * self.geometry.pixel_mm, (self.side - 1) / 2 * self.geometry.pixel_mm
        x, y = self.geometry.x_mm[corner[1]] + to_center, self.geometry.y_mm[corner[0]] - to_center
        (distance, angle), gamma = self.geometry.from_source(x, y, views), self.geometry.fan_angles_rad
        near = (gamma > np.min(angle - side_mm / distance)) & (gamma < np.max(angle + side_mm / distance))
        theta, chords = self.geometry.view_angles_rad[views, None] + gamma[near], np.zeros((len(angle), gamma.size))
        miss, cos, sin = np.abs([distance * np.sin(angle - gamma[near]), np.cos(theta), np.sin(theta)])
        flank = (side_mm * (cos + sin) / 2 - miss) / np.maximum(cos * sin, 1e-12)
        chords[:, near] = np.clip(flank, 0, side_mm / np.maximum(cos, sin))
        return chords

    def _first_of_turns(self, corner: tuple[int, int]) -> tuple[int, int]:
        """One ROI for all that a quarter turn maps to each other: their weights differ only in the order of views."""
        turned = [corner]
        while self.geometry.views % 4 == 0 and len(turned) < 4:
            row, column = turned[-1]
            turned.append((self.geometry.image_pixels - self.side - column, row))
        return min(turned)


@functools.lru_cache(maxsize=1)
def _footprints(rois: Rois) -> list[_Footprint]:
    def footprint(corner: tuple[int, int]) -> _Footprint:
        spread = rois._unfiltered(corner)
        first, beyond = (spread != 0).argmax(axis=1), spread.shape[1] - (spread != 0)[:, ::-1].argmax(axis=1)
        width = (beyond - first).max()
        first = np.minimum(first, spread.shape[1] - width)
        band = zeros((len(spread), width), "Use fewer views, or fewer ROIs.", np.float32)
        band[:] = np.take_along_axis(spread, first[:, None] + np.arange(width), axis=1)
        return _Footprint(first, band)

    return list(in_threads(footprint, rois.corners))


@functools.lru_cache(maxsize=32)
def _correlations(rois: Rois) -> Correlations:
    def of_roi(corner: tuple[int, int]) -> Array:
        unfiltered, blocks = rois._unfiltered(corner), view_blocks(rois.geometry.views)
        return np.sum([correlate(rois._filtered(unfiltered[v]), rois._chords_mm(corner, v)) for v in blocks], axis=0)

    distinct = Counter(rois._first_of_turns(corner) for corner in rois.corners)
    mean = np.zeros((2, 2 * rois.geometry.channels - 1))
    with progress(len(rois.corners), "Weighting rays", "ROIs") as bar:
        for copies, total in zip(distinct.values(), in_threads(of_roi, distinct), strict=True):
            mean += copies * total / len(rois.corners)
            bar.update(copies)
    return Correlations(*frozen(mean))
