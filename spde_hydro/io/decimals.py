"""Floats as the shortest text that reads back exactly, spelt as Arrow spells them but several times sooner.

The digits come from Raffaello Giulietti's Schubfach method. A float c·2^q, and the two ends of the interval
that rounds to it, are divided by a power of ten that leaves room for at most one multiple of ten between
the ends. That multiple is the answer if there is one, and otherwise the nearest whole number is.
"""

from collections.abc import Callable
from functools import cache
from typing import cast

import numpy as np
import pyarrow as pa
from llvmlite import ir
from numba import njit, types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from spde_hydro.arrays import Floats, Ints

_LONGEST = len("-0.0000012345678901234567")
_LOWEST_POWER = -292
_HIGHEST_POWER = 324
_INFINITE = 2047
"""The exponent bits of infinity and NaN."""
_ZERO, _POINT, _MINUS, _PLUS, _E, _I, _N, _F = b"0.-+einf"
_PAIRS = np.array([list(b"%02d" % pair) for pair in range(100)], dtype=np.uint8)
"""The two digits of each number below 100."""
_LOG10_OF_2 = 1262611
"""log10(2) in units of 2⁻²², so that `>> 22` of a multiple rounds that multiple down."""
_LOG10_OF_4_THIRDS = 524031
"""log10(4/3) in units of 2⁻²²."""
_FRACTION_WIDTH = 52
"""The number of bits in a float's fraction. A normal float has an implied 1 above them."""
_EXPONENT_BIAS = 1075
"""A normal float is c·2^q with a whole c, where q is its exponent bits less this."""


def shortest_texts(values: Floats) -> pa.Array:
    """An Arrow array of text for a vector of floats. NaN becomes empty text."""
    bits = np.ascontiguousarray(values, dtype=np.float64).view(np.int64)
    bits.flags.writeable = False  # so that one compiled kernel serves all arrays
    text = np.empty(_LONGEST * len(bits), dtype=np.uint8)
    offsets = np.zeros(len(bits) + 1, dtype=np.int64)
    _write_floats(bits, _powers_of_ten(), text, offsets)
    return pa.LargeStringArray.from_buffers(len(bits), pa.py_buffer(offsets), pa.py_buffer(text))


@cache
def _powers_of_ten() -> np.ndarray:
    """Tabulate the leading 128 bits of each power of ten, rounded up.

    Row i is for 10^(i + `_LOWEST_POWER`), and holds the upper and the lower 64 bits.
    """
    words = []
    for power in range(_LOWEST_POWER, _HIGHEST_POWER + 1):
        numerator = 10 ** max(power, 0)
        denominator = 10 ** max(-power, 0)
        # The shift puts the power's leading bit at bit 127, the highest of the 128.
        shift = 127 - _log2_of_power_of_ten.py_func(power)
        if shift >= 0:
            numerator <<= shift
        else:
            denominator <<= -shift
        rounded_up = (numerator + denominator - 1) // denominator
        words.append(divmod(rounded_up, 2**64))
    return np.array(words, dtype=np.uint64)


def _define_high_word(
    typing_context: Context, first: types.Type, second: types.Type
) -> tuple[Signature, Callable[..., ir.Value]]:
    """Tell Numba how to compute the upper 64 bits of the product of two unsigned words."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        wide = ir.IntType(128)
        product = builder.mul(builder.zext(arguments[0], wide), builder.zext(arguments[1], wide))
        return builder.trunc(builder.lshr(product, ir.Constant(wide, 64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), generate


_high_word = cast(Callable[[np.uint64, np.uint64], np.uint64], intrinsic(_define_high_word))


@njit(cache=True, nogil=True)
def _log2_of_power_of_ten(power: int) -> int:
    """log2(10^power), rounded down. 1741647 / 2¹⁹ stands for log2(10)."""
    return (power * 1741647) >> 19


@njit(cache=True, nogil=True)
def _multiply_round_to_odd(number: int, high: np.uint64, low: np.uint64) -> int:
    """Compute `number` · (`high`·2⁶⁴ + `low`) / 2¹²⁸, rounded down, with its last bit set if inexact.

    This "round to odd" keeps later comparisons with even numbers exact. A remainder below 2⁻⁶³ counts as
    none, since the 128-bit factor was itself rounded up.
    """
    factor = np.uint64(number)
    carried = _high_word(low, factor)
    fraction = high * factor + carried
    whole = int(np.int64(_high_word(high, factor)))
    if fraction < carried:
        whole += 1
    if fraction > np.uint64(1):
        whole |= 1
    return whole


@njit(cache=True, nogil=True, inline="always")
def _shortest_decimal(fraction_bits: int, exponent_bits: int, powers: np.ndarray) -> tuple[int, int]:
    """Find the shortest decimal, digits·10^k, that reads back as a positive finite float.

    The float is c·2^q, given by its IEEE 754 fields. `powers` is the table of `_powers_of_ten`. The float and
    the two ends of the interval that rounds to it are divided by 10^k, and kept in units of a quarter, as
    `middle`, `lower` and `upper`. A multiple of ten within the interval is taken if there is one, and
    otherwise the nearest whole number within it (Giulietti's Schubfach method).

    Returns (digits, k). The digits may end in zeros.
    """
    c = fraction_bits
    q = 1 - _EXPONENT_BIAS  # a subnormal float has the exponent of the smallest normal one
    if exponent_bits > 0:
        c += 1 << _FRACTION_WIDTH
        q = exponent_bits - _EXPONENT_BIAS
    # All is counted in quarters. Below a power of two, the next float is half as far away.
    if fraction_bits == 0 and exponent_bits > 1:
        reach_down = 1
        k = (q * _LOG10_OF_2 - _LOG10_OF_4_THIRDS) >> 22  # log10(¾·2^q), rounded down
    else:
        reach_down = 2
        k = (q * _LOG10_OF_2) >> 22  # log10(2^q), rounded down
    shift = q + _log2_of_power_of_ten(-k) + 1
    high = powers[-k - _LOWEST_POWER, 0]
    low = powers[-k - _LOWEST_POWER, 1]
    middle = _multiply_round_to_odd((4 * c) << shift, high, low)
    # The ends themselves round to this float only if c is even.
    lower = _multiply_round_to_odd((4 * c - reach_down) << shift, high, low) + c % 2
    upper = _multiply_round_to_odd((4 * c + 2) << shift, high, low) - c % 2

    digits = middle // 4
    tens = digits // 10
    # In quarters, the two nearest multiples of ten are 40·tens and 40·(tens + 1).
    if tens > 0 and lower <= 40 * tens:
        return tens, k + 1
    if tens > 0 and 40 * (tens + 1) <= upper:
        return tens + 1, k + 1
    if 4 * digits < lower:
        return digits + 1, k
    if 4 * (digits + 1) > upper:
        return digits, k
    halfway = 4 * digits + 2
    if middle > halfway or (middle == halfway and digits % 2 == 1):
        return digits + 1, k
    return digits, k


@njit(cache=True, nogil=True)
def _count_digits(number: int) -> int:
    """The number of digits in a positive number below 10¹⁷. Most have all 17, so the count starts there."""
    count = 17
    smallest = 10**16
    while number < smallest:
        count -= 1
        smallest //= 10
    return count


@njit(cache=True, nogil=True, inline="always")
def _write_digits(text: np.ndarray, at: int, number: int, count: int) -> int:
    """Write the last `count` digits of `number` as ASCII at `text[at:]`, padded with leading zeros.

    Returns what is left of the number: `number // 10**count`.
    """
    rest = np.uint64(number)
    end = at + count
    while end - at >= 2:
        pair = rest % np.uint64(100)
        rest //= np.uint64(100)
        text[np.uint64(end - 2)] = _PAIRS[pair, 0]
        text[np.uint64(end - 1)] = _PAIRS[pair, 1]
        end -= 2
    if end > at:
        text[np.uint64(at)] = _PAIRS[rest % np.uint64(10), 1]
        rest //= np.uint64(10)
    return int(np.int64(rest))


@njit(cache=True, nogil=True, inline="always")
def _write_decimal(text: np.ndarray, at: int, digits: int, k: int) -> int:
    """Write the number digits·10^k as ASCII at `text[at:]`, and return the position after it.

    Numbers from 10⁻⁶ to below 10¹⁰ are written plainly, and others with an exponent, as in 1.5e+10.
    """
    while digits % 10 == 0:
        digits //= 10
        k += 1
    count = _count_digits(digits)
    exponent = count + k - 1
    has_exponent = exponent < -6 or exponent >= 10
    if has_exponent:
        before_point = 1
        after_point = count - 1
    else:
        before_point = max(exponent + 1, 1)
        after_point = max(-k, 0)
        for _ in range(k):
            digits *= 10

    end = at + before_point
    if after_point > 0:
        text[end] = _POINT
        digits = _write_digits(text, end + 1, digits, after_point)
        end += 1 + after_point
    _write_digits(text, at, digits, before_point)

    if has_exponent:
        text[end] = _E
        text[end + 1] = _MINUS if exponent < 0 else _PLUS
        count = _count_digits(abs(exponent))
        _write_digits(text, end + 2, abs(exponent), count)
        end += 2 + count
    return end


# It makes no arrays, and counting references to those that it is given would take half its time.
@njit(cache=True, nogil=True, _nrt=False)  # type: ignore[call-overload]
def _write_floats(bits: Ints, powers: np.ndarray, text: np.ndarray, offsets: Ints) -> None:
    """Write floats as ASCII into `text`, one after the other, and the end of each into `offsets[1:]`.

    `bits` are the floats viewed as integers, and `powers` is the table of `_powers_of_ten`. `text` must have
    `_LONGEST` bytes for each float. Nothing is written for NaN.
    """
    at = 0
    for row in range(len(bits)):
        fraction_bits = bits[row] & ((1 << _FRACTION_WIDTH) - 1)
        exponent_bits = (bits[row] >> _FRACTION_WIDTH) & _INFINITE
        is_nan = exponent_bits == _INFINITE and fraction_bits != 0
        if not is_nan:
            if bits[row] < 0:
                text[at] = _MINUS
                at += 1
            if exponent_bits == _INFINITE:
                text[at] = _I
                text[at + 1] = _N
                text[at + 2] = _F
                at += 3
            elif exponent_bits == 0 and fraction_bits == 0:
                text[at] = _ZERO
                at += 1
            else:
                digits, k = _shortest_decimal(fraction_bits, exponent_bits, powers)
                at = _write_decimal(text, at, digits, k)
        offsets[row + 1] = at
