"""Small chains in as many bits as their stiffness calls for."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from flint import acb, acb_mat, arb, ctx

from analysis.theory.solvers.base import EPSILON, Chains, OutOfReach, Solver
from analysis.theory.solvers.spectral import Exponentials
from kmc.arrays import Array
from kmc.core.conditions import Condition
from kmc.core.control import Axis
from kmc.core.equations import SLOPE_STEP

_MAX_STIFFNESS_BITS = 900
_UNDERFLOW = -1e6  # an exponent that leaves nothing, even in the most bits that are used
_FLINT = threading.RLock()  # its precision is one setting for the whole process


class _Eigensystem(NamedTuple):
    rates: list[Any]
    left: Any
    right: Any


def _column(values: Any) -> Any:
    return acb_mat([[value] for value in values])


def _repeatable_noise(values: Array) -> Array:
    """Numbers between −1 and 1 that look random, and are equal for equal values."""
    mantissas = np.frexp(values)[0]
    return np.asarray(np.sin(1e9 * mantissas))


class PreciseSolver(Solver[_Eigensystem]):
    """The rates themselves are float64. What that costs is measured with a `perturbed` twin."""

    method = "extended precision"
    gives_modes = True

    def __init__(
        self,
        chains: Chains,
        conditions: list[Condition],
        values: Array | None = None,
        jitter: float = 0.0,
    ) -> None:
        super().__init__(chains)
        self._values = chains.last.level_energies_for_differences if values is None else values
        self._chains, self._conditions, self._jitter = chains, conditions, jitter
        self._energies = _column(self._values.tolist()).transpose()
        self._stiffness_bits = min(max(map(self._bits_at, conditions)), _MAX_STIFFNESS_BITS)

    def _bits_at(self, held: Condition) -> int:
        rates, p = np.log2(self._chains.of(held).rates(held.T).data), self._chains.equilibrium(held)
        return math.ceil(float(np.ptp(rates) if len(rates) else 0) - math.log2(p[p > 0].min()))

    @contextmanager
    def arithmetic(self) -> Iterator[None]:
        with _FLINT, ctx.workprec(256 + 4 * self._stiffness_bits):
            yield

    def perturbed(self) -> "PreciseSolver":
        return PreciseSolver(self._chains, self._conditions, self._values, 16 * EPSILON)

    def _rounded(self, values: Array) -> Array:
        """exp(−a/T) inherits the rounding of a/T, and a subnormal number has few digits. Equal
        numbers were rounded alike, so they are perturbed alike."""
        size = np.maximum(values, 5e-324)
        spread = np.minimum(self._jitter * (1 - np.minimum(np.log(size), 0) + 1e-308 / size), 0.5)
        return np.asarray(values * (1 + spread * _repeatable_noise(values)))

    def _decay_matrix(self, held: Condition) -> Any:
        """−W, with columns that sum to zero in full precision."""
        rates = self._rounded(self._chains.of(held).rates(held.T).toarray())
        matrix = acb_mat((-rates.T).tolist())
        for state, row in enumerate(rates.tolist()):
            matrix[state, state] = sum(map(arb, row))
        return matrix.mid()

    def prepare(self, held: Condition) -> _Eigensystem:
        matrix = self._decay_matrix(held)
        try:
            rates, right = matrix.eig(right=True, algorithm="approx")
            left = right.solve(matrix**0, algorithm="approx")
        except (ValueError, ZeroDivisionError):
            raise OutOfReach("its modes do not form a basis") from None
        # At T = 0 a rate may be repeated, and its eigenvectors then come out all but parallel.
        identity, allowed = matrix**0, 2.0 ** -min(60 + self._stiffness_bits, 1000)
        scaled = acb_mat(
            [[x * rate for x, rate in zip(row, rates, strict=True)] for row in right.tolist()]
        )
        for modes, whole in ((right, identity), (scaled, matrix)):
            miss = self.magnitude((modes.mid() * left.mid()).mid() - whole)
            if not miss <= allowed * self.magnitude(whole):
                raise OutOfReach("its modes do not form a basis")
        return _Eigensystem([rate.mid() for rate in rates], left.mid(), right.mid())

    def _equilibrium(self, held: Condition) -> Any:
        """Its T may have more digits than float64."""
        chain, T = self._chains.of(held), held.T
        if chain.log_weights is not None:
            energies = chain.level_energies_for_differences
            lowest = float(energies[np.isfinite(chain.log_weights)].min())
            pairs = zip(chain.log_weights.tolist(), energies.tolist(), strict=True)
            exponents = (log - (arb(energy) - lowest) * chain.sites / T for log, energy in pairs)
            weights = [
                exponent.exp() if exponent > _UNDERFLOW else arb(0) for exponent in exponents
            ]
            return (_column(weights) * (1 / sum(weights))).mid()
        matrix, size = self._decay_matrix(held), len(chain.level_energies)
        for state in range(size):  # one equation is redundant; normalisation takes its place
            matrix[0, state] = 1
        try:
            return matrix.solve(_column([1] + [0] * (size - 1)), algorithm="approx").mid()
        except ZeroDivisionError:
            raise OutOfReach("some of its rates underflow") from None

    def shift(self, a: Condition, b: Condition) -> Any:
        return self._equilibrium(a) - self._equilibrium(b)

    def slope(self, axis: Axis, value: float) -> Any:
        """The twin takes a longer step, so that its difference covers that error too."""
        if self._chains.has_precise_shifts():
            held, small = axis.at(value), arb(axis.scale(value)) * 2.0**-80
            above, below = (replace(held, T=held.T + step) for step in (small, -small))
            return self.shift(above, below) * (1 / (2 * small))
        share = 2 * SLOPE_STEP if self._jitter else SLOPE_STEP
        step = 2.0 ** math.floor(math.log2(share * axis.scale(value)))
        near, far = (self.shift(axis.at(value + h), axis.at(value - h)) for h in (step, 2 * step))
        return (near * 8 - far) * (1 / (12 * step))

    def energy(self, vector: Any) -> Any:
        return (self._energies * vector)[0, 0].real.mid()

    def magnitude(self, vector: Any) -> float:
        return max(abs(complex(entry)) for entry in vector.entries())

    def relax(self, held: Condition, vector: Any) -> Exponentials:
        rates, left, right = self.at(held)
        weights = (left * vector.mid()).entries()
        amplitudes = [
            w * e for w, e in zip(weights, (self._energies * right).entries(), strict=True)
        ]

        def rebuild(time: float, change: bool) -> Any:
            factors = acb.expm1 if change else acb.exp
            return right * _column(
                w * factors(-r * time) for w, r in zip(weights, rates, strict=True)
            )

        float_rates, float_amplitudes = np.array(
            [list(map(complex, x)) for x in (rates, amplitudes)]
        )
        size = self.magnitude(vector) * len(rates) * float(np.ptp(self._values))
        floor = size * 2.0 ** (-100 - 3 * self._stiffness_bits)
        moving = np.abs(float_rates) > np.abs(float_rates).max() * 2.0 ** (
            -100 - 3 * self._stiffness_bits
        )
        if not moving.any():
            raise OutOfReach("every rate is zero")
        kept = float_rates[moving], float_amplitudes[moving]
        # Stationary modes carry only rounding, unless rates that underflow cut some states off.
        lasting = complex(sum(amplitudes[mode] for mode in np.flatnonzero(~moving))).real
        if abs(lasting) > floor:
            kept = np.append(kept[0], 0), np.append(kept[1], lasting)
        # Modes that are all but parallel have huge amplitudes, which cancel only to float64.
        excess = max(float(np.abs(kept[1]).sum()) - size, 0)
        return Exponentials(*kept, rebuild, floor + EPSILON * excess)
