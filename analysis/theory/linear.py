"""Linear response for any master equation (Prados and Brey, sections 2 to 4), in real time and
in a reduced one."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from analysis.theory.hump import GOOD_ENOUGH
from analysis.theory.search import Curve, checked_times, root
from analysis.theory.solvers.base import ChainSolver, OutOfReach, Solver
from analysis.theory.solvers.ladder import chains_of, ladder, propagator
from analysis.theory.solvers.spectral import Exponentials
from kmc.arrays import Array
from kmc.core.conditions import Condition
from kmc.core.control import TemperatureAxis
from kmc.core.equations import MasterEquation, central_slope
from kmc.core.fields import as_it_stands
from kmc.core.history import checked_temperature
from kmc.core.jumps import GivenJumps
from kmc.core.model import Model
from kmc.core.quantities import Quantities
from kmc.core.stationary import one_blas_thread
from kmc.errors import InputError


@dataclass(frozen=True, eq=False)
class Modes:
    """φ(t) = Σ weights·exp(−rates·t), slowest first.

    With detailed balance the weights are positive. Without it, both may be complex.
    """

    rates: NDArray[Any]
    weights: NDArray[Any]

    def _moment(self, t: ArrayLike, order: int) -> Array:
        """(−d/dt)^order φ, times exp(λ₁t) so that it does not underflow."""
        decay = np.exp(-np.multiply.outer(checked_times(t), self.rates - self.rates[0].real))
        return np.asarray((decay @ (self.weights * self.rates**order)).real)

    def phi(self, t: ArrayLike) -> Array:
        """The normalised relaxation function of the energy."""
        return np.asarray(self._moment(t, 0) * np.exp(-self.rates[0].real * checked_times(t)))

    def D1(self, t: ArrayLike) -> Array:
        """−φ′/φ"""
        return self._moment(t, 1) / self._moment(t, 0)

    def D2(self, t: ArrayLike) -> Array:
        """−φ″/φ′"""
        return self._moment(t, 2) / self._moment(t, 1)

    def waiting_time(self, x: float) -> float:
        """The t_w at which φ = x."""
        if not 0 < x < 1:
            raise InputError(f"x = {x} is not allowed: it should lie between 0 and 1")
        late = 1 / float(np.abs(self.rates).max())
        while self.phi(2 * late) > x:
            late *= 2
        return root(lambda t: self.phi(t) - x, late if self.phi(late) > x else 0.0, 2 * late)

    def hump(self, s: ArrayLike, t_w: float) -> Array:
        """(φ(s + t_w) − x φ(s))/(1 − x) with x = φ(t_w). `linear_hump` also finds the peak, and
        stays accurate when the hump is below rounding."""
        x = self.phi(t_w)
        return np.asarray((self.phi(checked_times(s) + t_w) - x * self.phi(s)) / (1 - x))

    def short_wait_hump(self, s: ArrayLike) -> Array:
        """The limit t_w → 0: φ(s) + φ′(s)/D1(0)."""
        return np.asarray(self.phi(s) * (1 - self.D1(s) / self.D1(0.0)))

    def long_wait_hump(self, s: ArrayLike, t_w: float) -> Array:
        """The limit φ(t_w) ≪ 1: x (exp(−D1(t_w) s) − φ(s))."""
        return np.asarray(self.phi(t_w) * (np.exp(-self.D1(t_w) * checked_times(s)) - self.phi(s)))

    def long_time_hump(self, s: ArrayLike, t_w: float) -> Array:
        """The limit s → ∞: φ(s) (exp(−D1(s) t_w) − x)/(1 − x)."""
        x = self.phi(t_w)
        return np.asarray(self.phi(s) * (np.exp(-self.D1(s) * t_w) - x) / (1 - x))


def _held(model: Model, T: float) -> Condition:
    held = Condition.of(as_it_stands(model), checked_temperature(T))
    held.model.validate_at([held.T])
    return held


def _ladder(held: Condition) -> list[Solver[Any]]:
    return ladder(Quantities(held.family, (0,)), [held])


def _slope(solver: Solver[Any], held: Condition) -> Any:
    return solver.slope(TemperatureAxis(held.family), held.T)


@one_blas_thread()
def modes(model: Model, T: float) -> Modes:
    """The modes that carry energy. Warns if stiffness makes them doubtful."""
    held, found = _held(model, T), []
    try:
        solvers = _ladder(held)
    except OutOfReach:
        solvers = []
    for solver in solvers:
        if not solver.gives_modes:
            continue
        try:
            with solver.arithmetic():
                slope = _slope(solver, held)
                relaxation, total = solver.relax(held, slope), float(solver.energy(slope))
        except OutOfReach:
            continue
        assert isinstance(relaxation, Exponentials)
        if not total:
            raise InputError(f"at T = {T:g} the equilibrium energy does not depend on T")
        found.append((relaxation.method_error / abs(total), relaxation, total))
        if found[-1][0] <= GOOD_ENOUGH:
            break
    if not found:
        raise InputError(
            "this model is too large or too stiff to list its modes; use correlation()"
        )
    error, relaxation, total = min(found, key=lambda candidate: candidate[0])
    if error > GOOD_ENOUGH:
        warnings.warn(f"the modes give φ only to within {error:.0e}", stacklevel=2)
    weights = relaxation.amplitudes / total
    keep = np.flatnonzero(np.abs(weights) > min(error, 1e-14))  # symmetry silences the rest
    keep = keep[relaxation.rates[keep].real.argsort()]
    rates, weights = relaxation.rates[keep], weights[keep]
    if np.abs(rates.imag / rates.real).max() < 1e-12:
        rates, weights = rates.real, weights.real
    return Modes(rates, weights)


def _solver(held: Condition) -> ChainSolver[Any]:
    try:
        is_on_nodes = held.model.equations_part.quadrature is not None
        if is_on_nodes and isinstance(solver := _ladder(held)[-1], ChainSolver):
            return solver
        return propagator(chains_of(held.family), held)
    except OutOfReach as reason:
        raise InputError(f"this model cannot be solved, since {reason}") from None


def _per_state(chain: MasterEquation, values: ArrayLike | str | None) -> Array:
    if values is None:
        return chain.level_energies
    if isinstance(values, str):
        if values not in chain.observables:
            raise InputError(f"the model has no observable named {values!r}")
        return chain.observables[values]
    if np.shape(values) != chain.level_energies.shape:
        raise InputError(f"give one value for each of the {len(chain.level_energies)} states")
    return np.asarray(values, float)


def _later(
    solver: ChainSolver[Any], held: Condition, vector: Array, A: Array, t: ArrayLike
) -> Array:
    times = checked_times(t)
    return solver.relax(held, vector).measure(A[None], times.ravel()).reshape(times.shape)


@one_blas_thread()
def correlation(
    model: Model,
    T: float,
    t: ArrayLike,
    *,
    A: ArrayLike | str | None = None,
    B: ArrayLike | str | None = None,
) -> Array:
    """⟨A(t) B(0)⟩ − ⟨A⟩⟨B⟩ in equilibrium. At t = 0 it is the variance.

    A and B are values for each state or names of observables, by default the energy.
    """
    solver = _solver(held := _held(model, T))
    p = solver.chains.equilibrium(held)
    later, earlier = (_per_state(solver.chains.last, values) for values in (A, B))
    return _later(solver, held, p * (earlier - p @ earlier), later - p @ later, t)


@one_blas_thread()
def response(
    model: Model,
    T: float,
    t: ArrayLike,
    *,
    A: ArrayLike | str | None = None,
    start: ArrayLike | None = None,
    age: float = 0.0,
) -> Array:
    """δ⟨A(age + t)⟩/δT(age): the response to a brief change of temperature.

    The system is in equilibrium at T, or has spent `age` at T since it had the probabilities
    `start`. Integrating over the moments of the change gives the response to a step.
    """
    solver = _solver(held := _held(model, T))
    if start is None:
        kick = -(solver.generator(held) @ _slope(solver, held))
    else:
        p = solver.relax(held, _per_state(solver.chains.last, start)).vector(
            float(checked_times(age))
        )

        def change(a: float, b: float) -> Array:
            first, second = (solver.generator(Condition(held.family, T)) for T in (a, b))
            return np.asarray((first - second) @ p)

        kick = central_slope(change, held.T, held.T)
    return _later(solver, held, kick, _per_state(solver.chains.last, A), t)


def lost_theorems(held: Condition) -> str | None:
    """A warning if the paper's assumptions fail there."""
    family, T = held.family, held.T
    if not (family.levels and family.levels.is_driven() and family.chain):
        return None
    chain = family.chain.of(held)
    p, energies = chain.equilibrium(T), chain.level_energies
    flux = chain.rates(T) * p[:, None]
    if (abs(flux - flux.T) > 1e-6 * (flux + flux.T)).nnz:
        cause = "The rates break detailed balance, so the stationary state replaces equilibrium"
    elif family.key:
        return None
    else:
        slope, canonical = chain.equilibrium_slope(T), p * (energies - p @ energies) / T**2
        if np.abs(slope - canonical).sum() <= 1e-6 * np.abs(canonical).sum():
            return None
        cause = "The rates obey detailed balance, but not with Boltzmann weights of these energies"
    return (
        f"{cause}. Linear response uses left and right modes, whose weights can be negative or "
        "complex. These theorems no longer hold: φ is the energy's autocorrelation, φ falls "
        "monotonically, 0 ≤ K* ≤ φ, and the hump has a single maximum."
    )


# The hump beyond linear response, in the model of Tool, Narayanaswamy and Moynihan.
#
# Linear response holds in a reduced time ξ, whose clock runs at
# dξ/dt = exp(−H(X/T_bath + (1 − X)/T_f − 1/T)). So the heights stay, and only the times change.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PANELS = np.geomspace(1e-30, 1, 240)
_MAX_EXPONENT = 200


@dataclass(frozen=True)
class ReducedTime:
    jumps: GivenJumps  # in kelvin
    activation: float  # H, in kelvin
    nonlinearity: float  # X

    def __post_init__(self) -> None:
        if not 0 <= self.nonlinearity <= 1:
            raise InputError(
                f"--nonlinearity {self.nonlinearity:g} is not allowed: it should be from 0 to 1"
            )
        T0, T1, T = self.jumps.values
        if self.activation * max(abs(1 / T0 - 1 / T), abs(1 / T1 - 1 / T)) > _MAX_EXPONENT:
            raise InputError(
                f"with an activation of {self.activation:g} K, these jumps change the rates by "
                f"more than e^{_MAX_EXPONENT}; check the temperatures and their unit"
            )

    def _elapsed(self, bath: float, fictive: Curve, reduced: Array) -> Array:
        """The real times at which the reduced ones are reached."""
        edges = np.union1d(np.append(0, reduced.max() * _PANELS), reduced)
        half, X = np.diff(edges)[:, None] / 2, self.nonlinearity
        nodes = edges[:-1, None] + half * (1 + _NODES)
        excess = X / bath + (1 - X) / fictive(nodes.ravel()) - 1 / self.jumps.values[-1]
        slowness = np.exp(self.activation * excess).reshape(nodes.shape)
        return np.append(0, np.cumsum((half * slowness) @ _WEIGHTS))[edges.searchsorted(reduced)]

    def wait(self, phi: Curve, t_w: float) -> float:
        """The real time that the wait takes, where linear response gives `t_w`."""
        T0, T1, _ = self.jumps.values
        return float(self._elapsed(T1, lambda xi: T1 + (T0 - T1) * phi(xi), np.array([t_w]))[0])

    def after(self, hump: Curve, s: Array) -> Array:
        """When the hump has the heights that the linear one has at s."""
        T0, _, T = self.jumps.values
        return self._elapsed(T, lambda xi: T + (T0 - T) * hump(xi), s)
