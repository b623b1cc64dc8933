"""Forwards a released path to `pcdqe.readout.summaries`."""

from pcdqe.readout.summaries import CountSpectrum as CountSpectrum
