"""What every part of the package stands on: errors, compiling, threads, memory, and names for kinds of array."""

import numpy as np
from numpy.typing import NDArray

from pcdqe._base.errors import *
from pcdqe._base.importing import on_demand, optional
from pcdqe._base.jit import ARITHMETIC, inline, kernel
from pcdqe._base.memory import require_memory, scratch, zeros
from pcdqe._base.running import in_order, in_threads, progress

Floats = NDArray[np.float32]
Integers = NDArray[np.integer]
Inexact = NDArray[np.inexact]  # real, or complex at a spatial frequency
