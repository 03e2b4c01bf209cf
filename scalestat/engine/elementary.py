"""exp, log and log1p in loops that the compiler can vectorise, to within two units in the last place.

They stay because NumPy takes float64 one value at a time on processors without AVX-512, and a logit's pass then
spends more on these functions than on its products. Arguments outside the ordinary range are left to NumPy.
"""

import math

import numpy as np
from numpy import float64, int64, ndarray

from scalestat.engine.compile import ordered_kernel

FEWEST = 2048  # values that repay the call
LN2 = math.log(2)
LN2_HIGH = math.floor(LN2 * 2**32) / 2**32  # whole multiples of it are exact
LN2_LOW = 1.9082149292705877e-10  # ln 2 less that
ROUNDER = 1.5 * 2**52  # adding it leaves the nearest whole number in the last bits
ROOT_HALF = int(float64(math.sqrt(0.5)).view(int64))
EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
LOG_SERIES = tuple(2 / power for power in range(21, 1, -2))


@ordered_kernel
def _exp(values: ndarray, out: ndarray) -> int:
    """As 2^k e^r with |r| < 0.35. Returns how many values are out of range."""
    unusual = 0
    for place in range(len(values)):
        value = values[place]
        unusual += not abs(value) <= 708
        rounded = value * (1 / LN2) + ROUNDER
        k = rounded - ROUNDER
        r = value - k * LN2_HIGH - k * LN2_LOW
        total = 0.0
        for term in range(len(EXP_SERIES)):
            total = total * r + EXP_SERIES[term]
        out[place] = total * int64(float64(rounded).view(int64) + 1023 << 52).view(float64)
    return unusual


@ordered_kernel
def _log(values: ndarray, shift: float, out: ndarray) -> int:
    """log(shift + value) as k ln 2 + 2 artanh(s), with |s| < 0.18. Returns how many values are out of range."""
    unusual = 0
    for place in range(len(values)):
        whole = values[place] + shift
        unusual += not (whole >= 1e-300) & (whole <= 1e300)
        bits = float64(whole).view(int64) - ROOT_HALF
        k = float64(np.int32(bits >> 52))
        f = int64((bits & (1 << 52) - 1) + ROOT_HALF).view(float64) - 1
        s = f / (2 + f)
        total = 0.0
        for term in range(len(LOG_SERIES)):
            total = (total + LOG_SERIES[term]) * (s * s)
        lost = (values[place] - (whole - shift)) / whole  # in the rounding of `whole`
        out[place] = k * LN2_HIGH + (f + (k * LN2_LOW + lost - s * (f - total)))
    return unusual


def _suits(values: object) -> bool:
    return type(values) is ndarray and values.size >= FEWEST and values.dtype == float64 and values.flags.c_contiguous


def exp(values: ndarray) -> ndarray:
    if _suits(values) and not _exp(values.reshape(-1), (out := np.empty_like(values)).reshape(-1)):
        return out
    return np.exp(values)


def log(values: ndarray) -> ndarray:
    if _suits(values) and not _log(values.reshape(-1), 0.0, (out := np.empty_like(values)).reshape(-1)):
        return out
    return np.log(values)


def log1p(values: ndarray) -> ndarray:
    if _suits(values) and not _log(values.reshape(-1), 1.0, (out := np.empty_like(values)).reshape(-1)):
        return out
    return np.log1p(values)
