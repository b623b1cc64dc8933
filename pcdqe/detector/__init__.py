"""A detector: its geometry, and the choice of models for its electrons and its charge."""

from typing import TYPE_CHECKING

from pcdqe._base import on_demand
from pcdqe.detector.geometry import PAPER_CLOUD, ChargeCloud, Detector

if TYPE_CHECKING:
    from pcdqe.detector.drift import Drift

__getattr__ = on_demand(__name__)
__all__ = ["PAPER_CLOUD", "ChargeCloud", "Detector", "Drift"]
