"""Forwards a released path to `pcdqe.detector.geometry`."""

from pcdqe.detector.geometry import Segments as Segments
