"""Forwards a released path to `pcdqe._base`."""

from pcdqe._base import Array as Array
from pcdqe._base import Floats as Floats
