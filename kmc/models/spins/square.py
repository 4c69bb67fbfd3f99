"""The energy of the periodic square ferromagnet, at any size.

Kaufman's partition function (Phys. Rev. 76, 1232), for L × L spins and K = J/T, is

    Z = ½ (2 sinh 2K)^(L²/2) · Σ Π_q 2 f(L γ_q / 2).

The sum has four terms: f is cosh or sinh, and q runs over the odd or the even multiples of π/L
below 2π. Here cosh γ_q = cosh 2K coth 2K − cos q, except that γ_0 = 2K + ln tanh K.
"""

import math

import numpy as np

_ORDERED = 12.0  # a larger K leaves excitations below the rounding of the ground state's energy
_DISORDERED = 1e-4  # below this K the formula cancels; −2K is good to 1e-11 from a side of 4


def square_energy(side: int, K: float) -> float:
    """The energy per spin in units of J, which is −(d ln Z/dK)/L²."""
    if K > _ORDERED:
        return -2.0
    if K < _DISORDERED:
        return -2 * K
    sinh, cosh = math.sinh(2 * K), math.cosh(2 * K)
    q = np.pi * np.arange(1, 2 * side) / side
    gamma = np.arccosh(cosh**2 / sinh - np.cos(q))
    slope = 2 * cosh * (1 - sinh**-2) / np.sinh(gamma)  # dγ/dK
    x = side / 2 * np.append(2 * K + math.log(math.tanh(K)), gamma)
    x_slope = side / 2 * np.append(2 + 2 / sinh, slope)

    # Each product of cosh has a product of sinh beside it, which is a factor Π tanh x smaller.
    logs, values, slopes = [], [], []
    for first in (0, 1):
        own, own_slope = x[first::2], x_slope[first::2]
        tanh = np.tanh(own)
        # tanh x_0 is 0 at the critical point, so it is kept out of the divisions.
        others = tanh[1:].prod()
        sinh_slope = others * (own_slope[0] + tanh[0] * (own_slope[1:] / tanh[1:]).sum())
        logs.append(np.logaddexp(own, -own).sum())
        values.append(1 + tanh[0] * others)
        slopes.append(own_slope @ tanh + sinh_slope)
    weights = np.exp(np.array(logs) - max(logs))
    return float(-cosh / sinh - (weights @ slopes) / (weights @ values) / side**2)
