"""Detective quantum efficiency of photon-counting CT detectors, from Monte Carlo photon transport."""

from typing import TYPE_CHECKING

from pcdqe._base import InputError, on_demand
from pcdqe.detector import ChargeCloud, Detector
from pcdqe.materials import Material
from pcdqe.projection import projection_dqe
from pcdqe.readout.bins import BinnedResponse, NoiseFloor
from pcdqe.response import Response
from pcdqe.simulation import simulate
from pcdqe.spectrum import Spectrum
from pcdqe.version import __version__

if TYPE_CHECKING:  # what lies off the paper's path loads when it is first used
    from pcdqe.detector.drift import Drift
    from pcdqe.dose import air_kerma_mgy, cnr_at_dose, phantom_dose_mgy
    from pcdqe.export import to_pandas, to_xarray
    from pcdqe.frequency import detection_dqe, quantification_dqe
    from pcdqe.imaging.dqe import image_dqe
    from pcdqe.imaging.observers import detectability
    from pcdqe.imaging.phantom import Phantom
    from pcdqe.imaging.scan import Insert, Scan
    from pcdqe.plotting import plot
    from pcdqe.projection.tasks import crlb, fisher_matrix, monoenergetic_dqe
    from pcdqe.projection.thresholds import optimize_thresholds
    from pcdqe.readout.matrix import ResponseMatrix
    from pcdqe.readout.pileup import Pileup
    from pcdqe.transport.tracks import trace
else:
    __getattr__ = on_demand(__name__)

__all__ = ["ChargeCloud", "Detector", "Drift", "InputError", "Material", "Spectrum", "__version__", "simulate", "trace"]
__all__ += ["BinnedResponse", "NoiseFloor", "Pileup", "Response", "ResponseMatrix", "plot", "to_pandas", "to_xarray"]
__all__ += ["crlb", "fisher_matrix", "monoenergetic_dqe", "optimize_thresholds", "projection_dqe"]
__all__ += ["air_kerma_mgy", "cnr_at_dose", "detection_dqe", "phantom_dose_mgy", "quantification_dqe"]
__all__ += ["Insert", "Phantom", "Scan", "detectability", "image_dqe"]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
