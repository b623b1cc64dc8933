"""Forwards a released path to `pcdqe.projection.dqe`."""

from pcdqe.projection.dqe import Readouts as Readouts
from pcdqe.projection.dqe import Spectra as Spectra
