"""Monte Carlo errors, from batches of photons.

Photon i of each energy belongs to batch i mod 32. A reduction of the response is kept as a stack of *estimates*: that
of all photons first, then that of each batch alone. The batches are independent, so their scatter gives the error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcdqe._base import Array

BATCHES = 32
NUDGE = 1e-3


@dataclass(frozen=True, eq=False)
class Estimate:
    """A ``value`` and its Monte Carlo standard ``error``: two numbers, or two arrays of one shape."""

    value: Any
    error: Any


@dataclass(frozen=True, eq=False)
class Curve(Estimate):
    """An `Estimate` of a ``quantity`` at ``points`` along its first axis, which `pcdqe.plot` can draw."""

    quantity: str = field(repr=False)
    along: str = field(repr=False)
    points: Array = field(repr=False)


def estimate(function: Callable[..., Any], *estimates: NDArray[Any]) -> Estimate:
    """A smooth ``function`` of some stacks of estimates, with its standard error. It must keep the leading axis.

    One batch alone may be too noisy for the function: its covariance matrix can be singular. So the whole is only
    nudged toward each batch, and the change is scaled back up. With a single batch the error is infinite.
    """
    values = np.asarray(function(*(stack[0] + NUDGE * (stack - stack[0]) for stack in estimates)))
    batches = len(values) - 1
    scatter = values[1:].std(axis=0, ddof=1) if batches > 1 else np.full(values.shape[1:], np.inf)
    error = scatter / (NUDGE * math.sqrt(max(batches, 1)))
    return Estimate(float(values[0]), float(error)) if values.ndim == 1 else Estimate(values[0], error)
