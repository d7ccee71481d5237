"""exp, log and normal draws, eight at a time. numba's wheels have no vector versions of them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from snfp_core.kernel.jit import inlined
from snfp_core.kernel.simd import DOUBLES, LANES, WORDS, Lanes, broadcast, intrinsic, lanes, maximum, splat, sqrt
from snfp_core.keys import GOLDEN, MIX_STEPS

_LN2 = math.log(2)
LOG2_E = 1 / _LN2
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest whole number in a double's low bits


def _words(value: int) -> Any:
    return WORDS([int(value)] * LANES)


def _bits(value: float) -> int:
    return int(np.float64(value).view(np.int64))


def _polynomial(coefficients: Any) -> Callable[[Lanes], Lanes]:
    """A polynomial, lowest power first. Even and odd powers form two chains that the processor runs side by side."""
    even, odd = (tuple(map(float, coefficients[first::2][::-1])) for first in (0, 1))
    pairs = len(odd)
    assert len(even) == pairs

    @inlined
    def evaluate(x: Lanes) -> Lanes:
        square, low, high = x * x, splat(even[0]), splat(odd[0])
        for power in range(1, pairs):
            low, high = low * square + even[power], high * square + odd[power]
        return high * x + low

    return evaluate


# Interpolating at Chebyshev points reaches 2e-14 with two terms fewer than Taylor's series.
_exp2_near_zero = _polynomial(
    np.polynomial.Chebyshev.interpolate(np.exp2, 9, domain=[-0.5, 0.5]).convert(kind=np.polynomial.Polynomial).coef
)
_atanh_series = _polynomial([2 / (2 * n + 1) for n in range(10)])
_sine_series = _polynomial([(-1) ** n / math.factorial(2 * n + 1) for n in range(8)])
_cosine_series = _polynomial([(-1) ** n / math.factorial(2 * n) for n in range(8)])


@intrinsic
def _times_power_of_two(typing: Any, value: Any, rounded: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mantissa, power = (builder.bitcast(arg, WORDS) for arg in args)
        return builder.bitcast(builder.add(mantissa, builder.shl(power, _words(52))), DOUBLES)

    return lanes(lanes, lanes), emit


@inlined
def exp2(x: Lanes) -> Lanes:
    """2**x for finite x up to 1000. Below -1000 it stays at 2**-1000."""
    x = maximum(splat(-1000.0), x)
    rounded = x + _ROUNDER
    return _times_power_of_two(_exp2_near_zero(x - (rounded - _ROUNDER)), rounded)


@inlined
def exp(x: Lanes) -> Lanes:
    return exp2(x * LOG2_E)


def _small_words_to_doubles(builder: Any, words: Any) -> Any:
    """Words under 2**52 as doubles, by a bit trick, since AVX2 has no such conversion."""
    shifted = builder.bitcast(builder.or_(words, _words(_bits(2.0**52))), DOUBLES)
    return builder.fsub(shifted, DOUBLES([2.0**52] * LANES), flags=("contract",))


@intrinsic
def _split(typing: Any, value: Any) -> Any:
    """m and e + 1023, where value = m * 2**e and m is between sqrt(1/2) and sqrt(2)."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lowest = _bits(math.sqrt(0.5))
        moved = builder.add(builder.bitcast(args[0], WORDS), _words(_bits(1.0) - lowest))
        mantissa = builder.add(builder.and_(moved, _words(2**52 - 1)), _words(lowest))
        exponent = _small_words_to_doubles(builder, builder.lshr(moved, _words(52)))
        return context.make_tuple(builder, signature.return_type, [builder.bitcast(mantissa, DOUBLES), exponent])

    return types.UniTuple(lanes, 2)(lanes), emit


@inlined
def log(x: Lanes) -> Lanes:
    """log(x) for positive, finite x. Anything else gives a finite, meaningless number, so callers check first."""
    mantissa, exponent = _split(x)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return (exponent - 1023.0) * _LN2 + ratio * _atanh_series(ratio * ratio)


@intrinsic
def _hashed_halves(typing: Any, key: Any, counter: Any) -> Any:
    """The upper and lower 32 bits of `keys.mix(key + n * GOLDEN)`, for eight n from `counter` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.add(args[0], builder.mul(args[1], args[1].type(int(GOLDEN))))
        words = builder.add(broadcast(builder, first), WORDS([lane * int(GOLDEN) % 2**64 for lane in range(LANES)]))
        for shift, multiplier in MIX_STEPS:
            words = builder.mul(builder.xor(words, builder.lshr(words, _words(shift))), _words(multiplier))
        halves = builder.lshr(words, _words(32)), builder.and_(words, _words(2**32 - 1))
        return context.make_tuple(builder, signature.return_type, [_small_words_to_doubles(builder, h) for h in halves])

    return types.UniTuple(lanes, 2)(types.uint64, types.int64), emit


@inlined
def normal_pair(key: np.uint64, counter: int) -> tuple[Lanes, Lanes]:
    """Two sets of independent standard normals that depend on the key and counter alone (Box and Muller's method)."""
    upper, lower = _hashed_halves(key, counter)
    radius = sqrt(log((upper + 0.5) * 2.0**-32) * -2.0)
    half_angle = (lower + 0.5) * (math.pi * 2.0**-32) - math.pi / 2  # the series converge fast on half the circle
    square = half_angle * half_angle
    sine, cosine = half_angle * _sine_series(square), _cosine_series(square)
    return radius * (1.0 - 2.0 * sine * sine), radius * (2.0 * sine * cosine)
