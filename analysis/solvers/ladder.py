"""Which solvers suit a model, cheapest first."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from analysis.solvers.base import ChainSolver, OutOfReach, Solver, TooLarge
from analysis.solvers.krylov import KrylovSolver
from analysis.solvers.products import ProductSolver
from analysis.solvers.reducible import Reducible
from analysis.solvers.spectral import ClosedFormSolver, EigenSolver
from analysis.solvers.squaring import SquaringSolver
from kmc.arrays import Array
from kmc.models.base import Model
from kmc.models.continuous.density import RULES
from kmc.models.parts.equations import ClosedForm, Equations
from kmc.models.parts.master_equation import MasterEquation
from kmc.protocol import LONGEST, History
from kmc.recording.quantities import Quantities

MAX_PRECISE_STATES = 48
MAX_DENSE_STATES = 2500
MAX_SPARSE_STATES = 250_000
_LONG = 1e15
_BRIEF = 1e6  # jumps, up to which products with the generator are quicker than squaring it
_SPARSE = 10  # transitions for each state, up to which sparse LU is quicker than eigenvectors
_KRYLOV_FROM = 500  # states; below this, squaring is cheap enough to come first


def chain_of(equations: Equations) -> MasterEquation:
    if (chain := equations.master_equation()) is None:
        raise TooLarge(equations.why_no_master_equation)
    if len(chain.level_energies) > MAX_SPARSE_STATES:
        raise TooLarge("it has too many states")
    return chain


def quadratures(equations: Equations, history: History) -> tuple[Equations, Equations]:
    """A fine one, and a coarse one to measure its error by."""
    assert equations.quadrature
    fine, coarse = (equations.quadrature(history, rule) for rule in RULES)
    if fine is None or coarse is None:
        raise OutOfReach("its density needs too fine a quadrature at so low a temperature")
    return fine, coarse


def _on_nodes(equations: Equations, followed: Quantities | None) -> list[Solver[Any]]:
    if form := equations.closed_form:
        return [ClosedFormSolver(form, _values_in(form, followed))]
    return [EigenSolver(chain := chain_of(equations)), SquaringSolver(chain)]


def _by_quadrature(
    equations: Equations,
    temperatures: list[float],
    followed: Quantities | None,
    history: History | None,
) -> list[Solver[Any]]:
    """By default, the first and the last temperature are reached in equilibrium, and any between
    for long."""
    waits = ((T, _LONG) for T in temperatures[1:-1])
    usual = History.of(temperatures[0], *waits, (temperatures[-1], LONGEST))
    both = quadratures(equations, history or usual)
    solvers, twins = (_on_nodes(nodes, followed) for nodes in both)
    for solver, twin in zip(solvers, twins, strict=True):
        solver.coarser = twin
    return solvers


@dataclass(frozen=True, eq=False)
class _Problem:
    """What the choice of a solver depends on."""

    chain: MasterEquation
    fastest: float  # of the control's values that the solver will see

    @property
    def size(self) -> int:
        return len(self.chain.level_energies)

    @property
    def is_large(self) -> bool:
        return self.size > _KRYLOV_FROM

    @cached_property
    def factorises(self) -> bool:
        return KrylovSolver(self.chain).factorises(self.fastest)

    @cached_property
    def is_sparse(self) -> bool:
        return self.factorises and self.chain.rates(self.fastest).nnz < _SPARSE * self.size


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
    chain: MasterEquation, fastest: float, longest: float = math.inf, values: Array | None = None
) -> ChainSolver[Any]:
    """The solver that takes any vector, and needs no equilibrium, up to the `longest` time. It
    measures its errors in the `values`, or the energies."""
    problem = _Problem(chain, fastest)
    by_products = chain.fills_in and not chain.is_driven and problem.is_large
    is_brief = by_products and 2 * chain.exit_rates(fastest).max() * longest < _BRIEF
    if problem.size <= MAX_DENSE_STATES and not is_brief:
        return SquaringSolver(chain, values)
    solver = (KrylovSolver if problem.factorises else ProductSolver)(chain, values)
    return solver if chain.components is None else Reducible(solver)


def _values_in(form: ClosedForm, followed: Quantities | None) -> Array | None:
    """The followed quantity's, for each coordinate, if the form has it."""
    row = 0 if followed is None else followed.rows[0]
    return form.quantities[row] if row < len(form.quantities) else None


def ladder(
    model: Model,
    temperatures: list[float],
    followed: Quantities | None = None,
    aging: History | None = None,
) -> list[Solver[Any]]:
    """Try these in order until one is accurate enough. By default they follow the energy. With
    `aging`, only the start needs an equilibrium, and they hold through that history."""
    model.validate_at(temperatures)
    for T in temperatures[: 1 if aging else None]:
        model.equilibrium_part.require(T)
    equations = model.equations_part
    if equations.quadrature:
        return _by_quadrature(equations, temperatures, followed, aging)
    if (form := equations.closed_form) and (values := _values_in(form, followed)) is not None:
        return [ClosedFormSolver(form, values)]
    chain, values = chain_of(equations), None
    if followed and followed.listed and not followed.follows_energy:
        values = followed.listed.values
    problem = _Problem(chain, chain.control_part.fastest(temperatures))
    if problem.size > MAX_PRECISE_STATES:
        values = chain.without_forbidden(problem.fastest, values)
    rows = [row for row in _SOLVERS if row.suits(problem)]
    if chain.components is not None:
        return [Reducible(row.solver(chain, values)) for row in rows if row.takes_any_vector]
    solvers: list[Solver[Any]] = [row.solver(chain, values) for row in rows]
    if problem.size <= MAX_PRECISE_STATES:
        from analysis.solvers.precise import PreciseSolver

        solvers.append(PreciseSolver(chain, temperatures, values))
    return solvers
