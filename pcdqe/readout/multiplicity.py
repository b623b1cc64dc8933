"""Forwards a released path to `pcdqe.readout.summaries`."""

from pcdqe.readout.summaries import Multiplicity as Multiplicity
