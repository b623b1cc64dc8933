"""Elementary functions in plain arithmetic. A call to the C library would keep a loop from vectorizing."""

import math

import numpy as np

from pcdqe._base.jit import ARITHMETIC, inline

_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@inline(**ARITHMETIC)
def log(x: float) -> float:
    """The natural logarithm of a positive number, to 1e-9."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)  # between √½ and √2
    s = (mantissa - 1) / (mantissa + 1)
    t = s * s
    return np.int32(exponent) * math.log(2) + s * (2 + t * (2 / 3 + t * (2 / 5 + t * (2 / 7 + t * (2 / 9)))))


@inline(**ARITHMETIC)
def exp(x: float) -> float:
    """The exponential of a number between −700 and 700, to a relative 1e-8."""
    doublings = np.floor(x * (1 / math.log(2)) + 0.5)
    r = x - doublings * math.log(2)
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040)))))))
    return series * np.int64((np.int64(np.int32(doublings)) + 1023) << 52).view(np.float64)


@inline(**ARITHMETIC)
def unit_circle(turn: float) -> tuple[float, float]:
    """The cosine and sine of the angle 2π(``turn`` − ½), for ``turn`` from 0 to 1, to 1e-8."""
    a = (turn - 0.5) * (math.pi / 2)  # a quarter of the angle, for which the series are short
    t = a * a
    sine = a * (1 + t * (-1 / 6 + t * (1 / 120 + t * (-1 / 5040 + t * (1 / 362880 + t * (-1 / 39916800))))))
    cosine = 1 + t * (-1 / 2 + t * (1 / 24 + t * (-1 / 720 + t * (1 / 40320 + t * (-1 / 3628800)))))
    cosine, sine = cosine * cosine - sine * sine, 2 * sine * cosine
    return cosine * cosine - sine * sine, 2 * sine * cosine
