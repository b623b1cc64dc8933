"""Depth segments: how each pixel is cut along the beam."""

from collections.abc import Iterable, Sequence

import numpy as np

from pcdqe._base import Array, InputError, integer, numbers
from pcdqe.materials import Material

MOST_SEGMENTS = 127
EQUAL_SHARES_AT_KEV = 70.0
ROUNDING = 1e-3  # of the depth, by which typed lengths may miss it

Segments = int | Sequence[float]


def checked_segments(segments: Segments, active_depth_mm: float) -> int | tuple[float, ...]:
    """A number of segments, or lengths in mm that add up to the active depth."""
    if isinstance(segments, str) or not isinstance(segments, Iterable) or getattr(segments, "ndim", 1) == 0:
        return integer("segments", segments, at_least=1, at_most=MOST_SEGMENTS)
    lengths = numbers("segments", segments)
    if lengths.min() <= 0 or lengths.size > MOST_SEGMENTS:
        raise InputError(f"segments must be at most {MOST_SEGMENTS} lengths in mm, each greater than 0.")
    if abs(lengths.sum() - active_depth_mm) > min(ROUNDING * active_depth_mm, lengths[-1] / 2):
        raise InputError(
            f"The segments add up to {lengths.sum():g} mm, and active_depth_mm is {active_depth_mm:g}. Give lengths in "
            "mm that add up to it, or a number of segments."
        )
    return tuple(lengths.tolist())


def inner_borders_mm(segments: Segments, sensor: Material, active_depth_mm: float) -> Array:
    """Where one segment ends and the next begins, from the start of the active sensor."""
    if not isinstance(segments, int):
        return np.cumsum(segments)[:-1]
    attenuation = sensor.attenuation_per_mm(EQUAL_SHARES_AT_KEV)
    shares = np.arange(1, segments) / segments
    return -np.log1p(shares * np.expm1(-attenuation * active_depth_mm)) / attenuation
