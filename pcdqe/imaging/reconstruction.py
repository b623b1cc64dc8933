"""Filtered backprojection for an equiangular fan beam, and its exact adjoint.

With p a sinogram of line integrals, R the distance from the source to the isocenter and L that to a pixel,

    image = Δβ Σ_views (1/L²) · Δγ · [(R cos γ · p) ∗ g],    g(γ) = ½ (γ / sin γ)² h(γ),

where h is the ramp filter under the geometry's window, and the bracket is interpolated linearly at the pixel's ray.
"""

import functools
from typing import Any

import numpy as np
import scipy  # its submodules load on first use, which keeps `import pcdqe` quick
from numpy.typing import ArrayLike, NDArray

from pcdqe._base import Array, Floats, InputError, Integers, instance, zeros
from pcdqe.imaging.backprojection import backproject, backproject_adjoint
from pcdqe.imaging.geometry import FanBeam, view_blocks

WIDE_ROW = 32  # the window is applied on a row of this many detectors, lest the ringing of a sharp cutoff wrap


def fbp(sinogram: ArrayLike, geometry: FanBeam) -> Floats:
    """Reconstruct sinograms, shape (..., views, channels), to images, shape (..., rows, columns).

    An image has the sinogram's unit per mm: path lengths in mm give the fraction of the volume that a material fills.
    Pixels that reach outside the field are zero.
    """
    instance("geometry", geometry, FanBeam, "pcdqe.Scan().geometry(pitch_mm=0.5)")
    sinograms = checked_stack("sinogram", sinogram, (geometry.views, geometry.channels))
    shape = (*sinograms.shape[:-2], geometry.image_pixels, geometry.image_pixels)
    images = zeros(shape, "Use fewer pixels.", np.float32)
    for index in np.ndindex(shape[:-2]):
        images[index] = backproject(_filtered(sinograms[index] * _ray_weights(geometry), geometry), geometry)
    return images


def fbp_adjoint(image: ArrayLike, geometry: FanBeam) -> Floats:
    """The transpose of ``fbp``: weights on an image's pixels become weights on the rays, by (..., view, channel).

    For any sinogram p, ``(fbp(p) * image).sum()`` equals ``(p * fbp_adjoint(image)).sum()``.
    """
    instance("geometry", geometry, FanBeam, "pcdqe.Scan().geometry(pitch_mm=0.5)")
    images = checked_stack("image", image, (geometry.image_pixels, geometry.image_pixels))
    shape = (*images.shape[:-2], geometry.views, geometry.channels)
    sinograms = zeros(shape, "Use fewer views or images.", np.float32)
    for index in np.ndindex(shape[:-2]):
        rows, columns = np.nonzero(images[index])
        sinograms[index] = weights_on_rays(rows, columns, images[index][rows, columns], geometry, slice(None))
    return sinograms


def weights_on_rays(rows: Integers, columns: Integers, values: Array, geometry: FanBeam, views: slice) -> Floats:
    """Some views of `fbp_adjoint`, for an image that is zero but for the listed pixels."""
    return _filtered(backproject_adjoint(rows, columns, values, geometry, views), geometry) * _ray_weights(geometry)


def filter_response(frequency_per_mm: ArrayLike, geometry: FanBeam) -> Array:
    """The gain of ``fbp``'s filter and interpolation, in 1/mm, at spatial frequencies measured at the isocenter.

    It is the ramp |f|, times the filter's window, times the sinc² of linear interpolation. The first two repeat beyond
    the channels' Nyquist frequency. Over |f|, it is the transfer function of ``fbp``.
    """
    instance("geometry", geometry, FanBeam, "pcdqe.Scan().geometry(pitch_mm=0.5)")
    per_channel = checked_stack("frequency_per_mm", frequency_per_mm, (), np.float64) * geometry.channel_mm
    ramp = np.abs(per_channel - np.round(per_channel)) / geometry.channel_mm
    return ramp * geometry.window(per_channel) * np.sinc(per_channel) ** 2


def checked_stack(name: str, values: Any, shape: tuple[int, ...], dtype: Any = np.float32) -> NDArray[Any]:
    """``values`` as an array of finite numbers whose last axes have the given shape."""
    try:
        given = np.ma.asarray(values)  # which also finds the masks in a list of arrays
    except ValueError:
        given = np.ma.empty(0, object)
    if np.ma.is_masked(given):
        raise InputError(f"{name} has masked entries. Give them a value with .filled(...).")
    array = np.asarray(given)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be an array of real numbers, not {values!r:.60}.")
    if array.shape[array.ndim - len(shape) :] != shape:
        raise InputError(f"{name} needs a shape that ends in {shape}, not {array.shape}. Check the order of its axes.")
    array = array.astype(dtype, copy=False)
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds {np.sum(~np.isfinite(array)):,} NaN or infinite values. Replace them first.")
    return array


@functools.lru_cache(maxsize=8)
def _ray_weights(geometry: FanBeam) -> Floats:
    """Δβ · Δγ · R cos γ."""
    step = 2 * np.pi / geometry.views * geometry.channel_rad
    return (step * geometry.source_mm * np.cos(geometry.fan_angles_rad)).astype(np.float32)


def _filtered(sinogram: Floats, geometry: FanBeam) -> Floats:
    """Convolve each view with g. Since g is even, this is its own transpose."""
    length, gain = _filter_spectrum(geometry)
    filtered = np.empty(sinogram.shape, np.float32)
    for views in view_blocks(len(sinogram)):
        filtered[views] = scipy.fft.irfft(scipy.fft.rfft(sinogram[views], length) * gain, length)[
            :, : geometry.channels
        ]
    return filtered


@functools.lru_cache(maxsize=8)
def _filter_spectrum(geometry: FanBeam) -> tuple[int, Floats]:
    """A length at which a circular convolution does not wrap, and the discrete Fourier transform of g there."""
    channels, wide = geometry.channels, scipy.fft.next_fast_len(WIDE_ROW * geometry.channels, real=True)
    n = np.minimum(np.arange(wide), wide - np.arange(wide))
    # The band-limited ramp is sampled in space, not in frequency, which keeps the image's mean level right.
    ramp = np.where(n == 0, 1 / 4, -(n % 2) / (np.pi * np.maximum(n, 1)) ** 2) / geometry.channel_rad**2
    h = scipy.fft.irfft(scipy.fft.rfft(ramp) * geometry.window(scipy.fft.rfftfreq(wide)), wide)[:channels]
    g = h / 2 / np.sinc(n[:channels] * geometry.channel_rad / np.pi) ** 2
    length = scipy.fft.next_fast_len(2 * channels - 1, real=True)
    row = np.concatenate([g, np.zeros(length - 2 * channels + 1), g[:0:-1]])
    return length, scipy.fft.rfft(row).real.astype(np.float32)
