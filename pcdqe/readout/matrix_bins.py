"""Forwards a released path to `pcdqe.readout.matrix`."""

from pcdqe.readout.matrix import MatrixBins as MatrixBins
