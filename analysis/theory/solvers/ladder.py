"""Which solvers suit a model, cheapest first."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from analysis.theory.solvers.base import (
    Chains,
    ChainSolver,
    OutOfReach,
    Relaxation,
    Solver,
    TooLarge,
)
from analysis.theory.solvers.krylov import KrylovSolver
from analysis.theory.solvers.products import ProductSolver
from analysis.theory.solvers.spectral import ClosedFormSolver, EigenSolver
from analysis.theory.solvers.squaring import SquaringSolver
from kmc.arrays import Array, Indices
from kmc.core.conditions import ByValue, Condition, Family, States, hottest
from kmc.core.density import RULES, GaussLegendre
from kmc.core.equations import ClosedForm, Equations, MasterEquation
from kmc.core.history import LONGEST
from kmc.core.protocol import Protocol
from kmc.core.quantities import Quantities


# Chains that fall apart into groups of states, as a lattice does whose rule blocks or conserves.
#
# Each group keeps its share of a vector, which settles into the group's own equilibrium. Another
# solver follows the rest of the vector, and that does decay.
class _WithLasting(Relaxation):
    def __init__(self, decaying: Relaxation, lasting: Array, energies: Array) -> None:
        self._decaying, self._lasting, self._final = decaying, lasting, float(energies @ lasting)

    @property
    def span(self) -> tuple[float, float]:
        return self._decaying.span

    @property
    def onset(self) -> float:
        return self._decaying.onset

    def horizons(self) -> Iterator[float]:
        return self._decaying.horizons()

    def energy(self, times: Array) -> Array:
        return self._decaying.energy(times) + self._final

    def log_slope(self, times: Array) -> Array:
        return self._decaying.log_slope(times)

    def vector(self, time: float) -> Array:
        return np.asarray(self._decaying.vector(time) + self._lasting)

    def noise(self, time: float) -> float:
        return self._decaying.noise(time)

    def measure(self, quantities: Array, times: Array) -> Array:
        return self._decaying.measure(quantities, times) + (quantities @ self._lasting)[:, None]


class Reducible(ChainSolver[tuple[Indices, Array]]):
    def __init__(self, solver: ChainSolver[Any]) -> None:
        super().__init__(solver.chains, solver.energies)
        self._solver = solver
        self.method = solver.method  # type: ignore[misc]

    def prepare(self, held: Condition) -> tuple[Indices, Array]:
        """Each state's group, and its probability within that."""
        return self.chains.of(held).equilibrium_within_components(held.T)

    def relax(self, held: Condition, vector: Array) -> Relaxation:
        groups, shares = self.at(held)
        lasting = np.bincount(groups, vector)[groups] * shares
        return _WithLasting(self._solver.relax(held, vector - lasting), lasting, self.energies)


MAX_PRECISE_STATES = 48
MAX_DENSE_STATES = 2500
MAX_SPARSE_STATES = 250_000
_LONG = 1e15
_FEW_JUMPS = 1e6  # jumps, up to which products with the generator are quicker than squaring it
_SPARSE = 10  # transitions for each state, up to which sparse LU is quicker than eigenvectors
_KRYLOV_FROM = 500  # states; below this, squaring is cheap enough to come first


EquationsAt: TypeAlias = Callable[[float], Equations]  # of the member at each value of the key


def chains_of(family: Family, nodes: EquationsAt | None = None) -> Chains:
    """The members' own master equations, or those on the nodes of a quadrature."""
    chains = (
        States[MasterEquation](family, lambda X: nodes(X).master_equation())
        if nodes
        else family.chain
    )
    if chains is None:
        raise TooLarge(family.model.equations_part.why_no_master_equation)
    if len(chains.last.level_energies) > MAX_SPARSE_STATES:
        raise TooLarge("it has too many states")
    return chains


def forms_of(family: Family, nodes: EquationsAt | None = None) -> States[ClosedForm] | None:
    """Likewise their closed forms, if all have one."""
    equations = nodes or (lambda X: family.at(X).equations_part)
    forms = States[ClosedForm](family, lambda X: equations(X).closed_form)
    return forms if all(forms.members) else None


def quadratures(protocol: Protocol, breaks: tuple[float, ...] = ()) -> list[EquationsAt]:
    """A fine one, and a coarse one to measure its error by. All members must have the same nodes,
    so each is asked to hold for as many attempts as the fastest one makes."""
    family = protocol.family
    fastest = max(member.equations_part.attempt_rate for member in family.members)

    def nodes_at(rule: GaussLegendre, X: float) -> Equations:
        equations = family.at(X).equations_part
        assert equations.quadrature
        longer = protocol.lasting(np.multiply(protocol.durations, fastest / equations.attempt_rate))
        if (nodes := equations.quadrature(longer.history, rule)) is None:
            raise OutOfReach(
                "its density needs too fine a quadrature, for its width and so low a temperature"
            )
        return nodes

    return [
        ByValue(partial(nodes_at, rule._replace(breaks=breaks)), family.settings) for rule in RULES
    ]


def _on_nodes(followed: Quantities, nodes: EquationsAt) -> list[Solver[Any]]:
    if forms := forms_of(followed.family, nodes):
        return [ClosedFormSolver(forms, _values_in(forms.last, followed))]
    return [EigenSolver(chains := chains_of(followed.family, nodes)), SquaringSolver(chains)]


def _by_quadrature(followed: Quantities, protocol: Protocol) -> list[Solver[Any]]:
    solvers, twins = (_on_nodes(followed, nodes) for nodes in quadratures(protocol))
    for solver, twin in zip(solvers, twins, strict=True):
        solver.coarser = twin
    return solvers


def without_forbidden(chains: Chains, T: float, values: Array | None = None) -> Array:
    """The states' values, by default the energies of the member in which they lie farthest apart.
    A state that no equilibrium up to T holds gets the lowest of the others. Its own would only
    inflate the solvers' estimates of their errors."""
    is_allowed = np.any([member.states_allowed(T) for member in chains.members], axis=0)
    if values is None:
        energies = (member.level_energies_for_differences for member in chains.members)
        values = max(energies, key=lambda each: np.ptp(each[is_allowed]))
    return np.asarray(np.where(is_allowed, values, values[is_allowed].min()))


@dataclass(frozen=True, eq=False)
class _Problem:
    """What the choice of a solver depends on."""

    chains: Chains
    fastest: Condition  # of those that the solver will see

    @property
    def size(self) -> int:
        return len(self.chains.last.level_energies)

    @property
    def is_large(self) -> bool:
        return self.size > _KRYLOV_FROM

    @cached_property
    def factorises(self) -> bool:
        return KrylovSolver(self.chains).factorises(self.fastest)

    @cached_property
    def is_sparse(self) -> bool:
        held = self.fastest
        return self.factorises and self.chains.of(held).rates(held.T).nnz < _SPARSE * self.size

    @property
    def falls_apart(self) -> bool:
        return any(member.components is not None for member in self.chains.members)


class _Row(NamedTuple):
    solver: type[ChainSolver[Any]]
    suits: Callable[[_Problem], bool]
    takes_any_vector: bool = True  # the others look for a single mode that does not decay


# The solvers in float64, in the order in which they are tried. Extended precision comes last.
_SOLVERS = (
    _Row(ProductSolver, lambda problem: problem.is_large and not problem.factorises),
    _Row(KrylovSolver, lambda problem: problem.is_large and problem.is_sparse),
    _Row(EigenSolver, lambda problem: problem.size <= MAX_DENSE_STATES, takes_any_vector=False),
    _Row(KrylovSolver, lambda problem: problem.is_large and not problem.is_sparse),
    _Row(SquaringSolver, lambda problem: problem.size <= MAX_DENSE_STATES),
)


def propagator(
    chains: Chains, fastest: Condition, longest: float = math.inf, values: Array | None = None
) -> ChainSolver[Any]:
    """The solver that takes any vector, and needs no equilibrium, up to the `longest` time. It
    measures its errors in the `values`, or the energies."""
    problem = _Problem(chains, fastest)
    by_products = chains.last.fills_in and not chains.is_driven() and problem.is_large
    is_quick = (
        by_products and 2 * chains.of(fastest).exit_rates(fastest.T).max() * longest < _FEW_JUMPS
    )
    if problem.size <= MAX_DENSE_STATES and not is_quick:
        return SquaringSolver(chains, values)
    solver = (KrylovSolver if problem.factorises else ProductSolver)(chains, values)
    return Reducible(solver) if problem.falls_apart else solver


def _values_in(form: ClosedForm, followed: Quantities) -> Array | None:
    """The followed quantity's, for each coordinate, if the form has it."""
    row = followed.rows[0]
    return form.quantities[row] if row < len(form.quantities) else None


def ladder(
    followed: Quantities, conditions: list[Condition], aging: Protocol | None = None
) -> list[Solver[Any]]:
    """Try these in order until one is accurate enough. They hold where the first and the last
    condition are in equilibrium, and any between them last long. With `aging`, only the start needs
    an equilibrium, and they hold through that protocol."""
    family, first = followed.family, conditions[0]
    waits = ((held, _LONG) for held in conditions[1:-1])
    protocol = (aging or Protocol.of(first, *waits, (conditions[-1], LONGEST))).checked()
    for held in [first] if aging else conditions:
        held.model.equilibrium_part.require(held.T)
    if family.model.equations_part.quadrature:
        return _by_quadrature(followed, protocol)
    if (forms := forms_of(family)) and (values := _values_in(forms.last, followed)) is not None:
        return [ClosedFormSolver(forms, values)]
    chains, values = chains_of(family), None
    if followed.listed and not followed.follows_energy:
        values = followed.listed.values
    problem = _Problem(chains, hottest(conditions))
    if problem.size > MAX_PRECISE_STATES:
        values = without_forbidden(chains, problem.fastest.T, values)
    rows = [row for row in _SOLVERS if row.suits(problem)]
    if problem.falls_apart:
        return [Reducible(row.solver(chains, values)) for row in rows if row.takes_any_vector]
    solvers: list[Solver[Any]] = [row.solver(chains, values) for row in rows]
    if problem.size <= MAX_PRECISE_STATES:
        from analysis.theory.solvers.precise import PreciseSolver

        solvers.append(PreciseSolver(chains, conditions, values))
    return solvers
