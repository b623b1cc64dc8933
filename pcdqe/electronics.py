"""Forwards a released path to `pcdqe.readout.bins`."""

from pcdqe.readout.bins import NoiseFloor as NoiseFloor
