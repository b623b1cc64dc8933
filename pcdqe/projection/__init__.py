"""The projection domain at zero frequency: the Cramér–Rao bound, the DQE of its tasks, and the best thresholds."""

from typing import TYPE_CHECKING

from pcdqe._base import on_demand
from pcdqe.projection.dqe import projection_dqe

if TYPE_CHECKING:
    from pcdqe.projection.tasks import CramerRaoBound, crlb, fisher_matrix, monoenergetic_dqe

__getattr__ = on_demand(__name__)
__all__ = ["CramerRaoBound", "crlb", "fisher_matrix", "monoenergetic_dqe", "projection_dqe"]
