"""The Edwards–Anderson spin glass, and Ising spins on a graph of the user's."""

import math
from collections.abc import Mapping
from functools import cached_property
from numbers import Integral
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, PrivateAttr, model_validator

from kmc.arrays import Array, Indices
from kmc.core.equations import Equations
from kmc.core.fields import digest_of_contents
from kmc.core.kernel import Randomness
from kmc.core.lattices import Sites
from kmc.core.settings import ANY_CASE, NonNegative, Whole
from kmc.core.tables import Torus
from kmc.errors import InputError
from kmc.kernels.multispin import Flat
from kmc.models.spins.bond_kernels import Coupled
from kmc.models.spins.bundles import random_words
from kmc.models.spins.family import MAX_SOLVABLE_SPINS, MAX_SPINS, Geometry


class SpinGlass(Coupled):
    """A spin glass: Ising spins with random couplings between nearest neighbours."""

    kind: ClassVar[str] = "spin_glass"
    _quenched: ClassVar[tuple[str, ...]] = ("negative_fraction",)
    size: Whole = Field(default=8, description="the side of the lattice", le=MAX_SPINS)
    dimension: Whole = Field(default=3, description="1 to 3; the lattice is periodic", ge=1, le=3)
    couplings: Annotated[Literal["bimodal", "gaussian"], ANY_CASE] = Field(
        default="bimodal", description="±1, or gaussian"
    )
    negative_fraction: NonNegative = Field(default=0.5, description="of bimodal couplings", le=1)
    seed: Whole | None = Field(
        default=None,
        description="one fixed sample; default: each trajectory has its own",
        examples=[1],
    )

    @model_validator(mode="after")
    def _meaningful(self) -> Self:
        if self.couplings == "gaussian" and self.negative_fraction != 0.5:
            raise InputError("model.negative_fraction is for bimodal couplings; remove it")
        return self

    @staticmethod
    def from_bonds(
        pairs: ArrayLike,
        J: ArrayLike,
        *,
        size: int | None = None,
        field: float | None = None,
        rule: Literal["glauber", "metropolis"] = "glauber",
        alpha: float = 1.0,
    ) -> "SpinGlass":
        """Spins 0, 1, 2, ... on any graph, with a coupling for each pair of them.

        A pair (i, i) gives the spin i a field of its own, and `field` is added to every spin's.
        `size` counts the spins, if the last ones are in no pair.
        """
        model = _OnGraph(field=field, rule=rule, alpha=alpha)
        model._geometry, model._J, model._own_fields = _checked_bonds(np.array(pairs), J, size)
        return model

    @property
    def translations(self) -> Indices:
        return np.arange(self.sites)[None]

    @property
    def equations_part(self) -> Equations:
        if self.fixed_couplings is None and self.sites <= MAX_SOLVABLE_SPINS:
            reason = "it is an average over disorder, where model.seed would fix one sample"
            return Equations(why_no_master_equation=reason)
        return super().equations_part

    @property
    def _torus(self) -> Torus | None:
        return Torus(self.size, self.dimension)

    def _sites_to_measure(self) -> Sites:
        return Sites(
            self.sites,
            2,
            self.spin_values,
            self._torus,
            alternates=(False,) * self.dimension,
            favours_no_value=not self.has_fields,
            is_disordered=True,
        )

    @property
    def strength(self) -> float | None:
        return 1.0 if self.couplings == "bimodal" else None

    def draw_couplings(self, source: Any, count: int) -> Array:
        shape = count, self.geometry.bonds
        if self.couplings == "gaussian":
            return np.asarray(source.standard_normal(shape))
        return np.where(source.uniform(size=shape) < self.negative_fraction, -1.0, 1.0)

    @cached_property
    def fixed_couplings(self) -> Array | None:
        if self.seed is None:
            return None
        # RandomState's streams are frozen, so a stored seed gives this sample in every NumPy.
        return np.asarray(
            self.draw_couplings(np.random.RandomState(np.random.MT19937(self.seed)), 1)[0]
        )

    def draw_negative_words(self, randomness: Randomness) -> Flat:
        if self.fixed_couplings is not None:
            return super().draw_negative_words(randomness)
        return random_words(self.geometry.bonds, self.negative_fraction, randomness.stream)


def _checked_bonds(pairs: Any, J: ArrayLike, size: int | None) -> tuple[Geometry, Array, Array]:
    """The graph, the coupling of each of its bonds, and the field of each of its spins."""
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu" or not len(pairs):
        raise InputError("pairs must be a list of (i, j), each the index of a spin")
    if not 0 <= pairs.min() <= pairs.max() < MAX_SPINS:
        raise InputError(f"pairs may hold only the indices 0 to {MAX_SPINS - 1:,}")
    try:
        couplings = np.array(np.broadcast_to(np.array(J, float), len(pairs)))
    except (TypeError, ValueError):
        raise InputError(f"J must be one number or {len(pairs)} numbers") from None
    size = int(pairs.max()) + 1 if size is None else size
    if not (isinstance(size, Integral) and pairs.max() < size <= MAX_SPINS):
        raise InputError(f"size must be a whole number from {pairs.max() + 1:,} to {MAX_SPINS:,}")
    low, high = np.sort(pairs.astype(np.int64)).T
    is_bond = (low != high) & (couplings != 0)
    if not (np.abs(couplings) <= 1e90).all() or not is_bond.any():
        raise InputError("the couplings J must be finite, at most 1e90, and not all 0")
    _, firsts = np.unique(low * MAX_SPINS + high, return_index=True)
    for bad in np.setdiff1d(np.arange(len(low)), firsts)[:1]:
        raise InputError(
            f"pairs[{bad}] = ({low[bad]}, {high[bad]}) repeats an earlier bond; remove it"
        )
    fields = np.bincount(low, couplings * (low == high), size)
    return Geometry(int(size), low[is_bond], high[is_bond]), couplings[is_bond], fields


def from_quadratic_form(pairs: Indices, Q: Array, size: int, **settings: Any) -> SpinGlass:
    """Sites of 0 or 1, with the energy Σ Q x_i x_j over the pairs, less `field` · Σ x_i.

    With x = (1 + s)/2, each term is Q/4 · (1 + s_i + s_j + s_i s_j).
    """
    is_bond, each = pairs[:, 0] != pairs[:, 1], np.arange(size)
    fields = -np.bincount(pairs.ravel(), np.repeat(Q / 4, 2), size)
    terms = np.vstack([pairs[is_bond], np.column_stack([each, each])])
    model = _OfZerosAndOnes(**settings)
    model._geometry, model._J, model._own_fields = _checked_bonds(
        terms, np.append(-Q[is_bond] / 4, fields), size
    )
    model._own_constant = math.fsum(np.where(is_bond, Q / 4, Q / 2))
    return model


class _OnGraph(SpinGlass):
    _geometry: Geometry = PrivateAttr()
    _J: Array = PrivateAttr()
    _own_fields: Array = PrivateAttr()

    @cached_property
    def fields(self) -> Array:
        return self._own_fields + (self.field or 0.0)

    @cached_property
    def geometry(self) -> Geometry:
        return self._geometry

    @property
    def sites(self) -> int:
        return self.geometry.sites

    @property
    def _torus(self) -> None:
        return None

    @cached_property
    def fixed_couplings(self) -> Array:
        return self._J

    @cached_property
    def strength(self) -> float | None:
        return super(SpinGlass, self).strength

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """It keeps the graph, which is no field."""
        for key in (update or {}).keys() - {"field", "rule", "alpha"}:
            raise InputError(f"model.{key} is not a setting of spins on a graph; make another")
        copied = super().model_copy(update=update, deep=deep)
        copied.__pydantic_private__ = self.__pydantic_private__
        return copied

    def __repr__(self) -> str:
        return f"<SpinGlass of {self.sites} spins and {self.geometry.bonds} bonds, {self.rule}>"

    def _as_table(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "from_python": True,
            "size": self.sites,
            "rule": self.rule,
            "alpha": self.alpha,
        } | ({"field": self.field} if self.field else {})

    def fingerprint(self, temperatures: list[float]) -> str:
        bonds = self.geometry.tails, self.geometry.heads, self._J
        return digest_of_contents([super().fingerprint(temperatures), *bonds, self.fields])


class _OfZerosAndOnes(_OnGraph):
    """It moves as spins do, and has their energy but for a constant."""

    _own_constant: float = PrivateAttr()

    @property
    def spin_values(self) -> Array:
        return np.array([0.0, 1.0])

    @cached_property
    def fields(self) -> Array:
        return self._own_fields + (self.field or 0.0) / 2

    @property
    def constant_energy(self) -> float:
        return self._own_constant - (self.field or 0.0) / 2 * self.sites

    def _as_table(self) -> dict[str, Any]:
        return super()._as_table() | {"convention": "qubo"}
