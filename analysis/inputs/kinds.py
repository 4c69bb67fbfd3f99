"""Which class stands behind each `kind` of a run file."""

import math
from typing import Any, TypeVar

from analysis.inputs.files import LandscapeFiles, NetworkFiles
from kmc.errors import InputError
from kmc.models.base import kind_of
from kmc.models.rules.constrained import East, FredricksonAndersen
from kmc.models.rules.plaquette import Plaquette
from kmc.models.rules.potts import Potts
from kmc.models.spins.glass import SpinGlass
from kmc.models.spins.ising import Ising
from kmc.models.trap import Trap
from kmc.models.two_level.listed import TLS
from kmc.settings import Settings, suggest

Kind = TypeVar("Kind", bound=type[Settings])

KINDS: dict[str, type[Settings]] = {}
# The temperatures that `kovacs init` suggests.
EXAMPLES: dict[str, dict[str, float]] = {}


def register_model(model: Kind, *, T0: float = 2.0, T1: float = 0.7, T: float = 1.2) -> Kind:
    """Let run files name a model class by its `kind`. Its fields become the keys of [model]."""
    name = kind_of(model).strip().lower()
    KINDS[name], EXAMPLES[name] = model, {"T0": T0, "T1": T1, "T": T}
    return model


def kind_named(name: Any) -> type[Settings]:
    if (kind := KINDS.get(str(name).strip().lower())) is None:
        remedy = suggest(str(name), KINDS)
        if not remedy.endswith("?"):
            remedy += "."
        raise InputError(
            f"model.kind = {name!r} is unknown; {remedy} For a model of your own, "
            "give its file with --models, or call analysis.register_model"
        )
    return kind


register_model(TLS)
register_model(NetworkFiles)
register_model(LandscapeFiles, T0=2.0, T1=0.5, T=1.0)
register_model(Ising, T0=4.0, T1=1.0, T=1.5)
register_model(East, T0=2.0, T1=0.4, T=0.7)
register_model(FredricksonAndersen, T0=2.0, T1=0.4, T=0.7)
register_model(SpinGlass, T0=math.inf, T1=1.0, T=1.6)
register_model(Trap)
register_model(Plaquette, T0=math.inf, T1=0.7, T=1.2)
register_model(Potts, T0=math.inf, T1=0.8, T=1.3)
BUILT_IN = tuple(KINDS)
