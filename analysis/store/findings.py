"""What a run found. Each class is an object of the JSON summary, and each field a key."""

import json
import math
import platform
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import metadata
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from pydantic import BaseModel, ConfigDict

import kmc
from analysis.store.description import Tables as Tables
from analysis.store.description import describe

_OF_HISTORIES = ("kmc", "kmc_error", "exact", "equilibrium")
_TEMPERATURES = re.compile(r"temperature|stage_T|protocol\.(stages.*\.)?T[01]?")
_OF_THE_KEY = re.compile(
    r"X|stage_X|protocol\.(stages.*\.)?X[01]?|protocol\.jump|a|b|(max_|largest_)?jump(_any|_t_w|_heating_first|_searched)?(_interval)?"
)
_ENERGIES = re.compile(r"model\.(v_minus|v_plus|J|width|energies|barriers|epsilon|field)\b.*")


def unit_of(name: str, energy: str, control: str = "", *, hump: bool = False) -> str:
    """A hump's curves are K*, which has none. The values of a `control`, and the jumps of
    validity in it, have the unit of that key."""
    if not energy:
        return ""
    if control and _OF_THE_KEY.fullmatch(name):
        return unit_of(f"model.{control}", energy)
    if _TEMPERATURES.fullmatch(name):
        return "K"
    if name.startswith("heat_capacity"):
        return "k_B" if energy == "K" else f"{energy}/K".replace("/mol/K", "/(mol K)")
    if name.endswith(("_rate", ".rate")):
        return "" if control else "K/time"  # a ramp may be of either
    return energy if _ENERGIES.fullmatch(name) or (name in _OF_HISTORIES and not hump) else ""


_PACKAGES = ("numpy", "numba", "scipy", "xarray")


@cache
def _versions() -> dict[str, str]:
    # An editable installation goes on reporting the version that it was made with.
    versions = {"python": platform.python_version(), "kovacs-kmc": kmc.__version__}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "unknown"
    return versions


@dataclass(frozen=True)
class Provenance:
    name: str
    settings: Tables
    versions: dict[str, str] = field(default_factory=_versions)

    @property
    def release(self) -> str:
        """That of kovacs-kmc which did the work, as in "0.8". Each samples in its own way."""
        return self.versions["kovacs-kmc"].rpartition(".")[0]

    @property
    def is_current(self) -> bool:
        """Whether this release can add samples to that work."""
        return self.release == kmc.__version__.rpartition(".")[0]

    @property
    def unit(self) -> str:
        """The unit of energy, or nothing if the run has none. If there is one, temperatures are in
        kelvin."""
        return str(self.settings.get("units", {}).get("energy", ""))

    @property
    def control(self) -> str:
        """The key of the model that the protocol moves, or nothing."""
        return str(self.settings.get("protocol", {}).get("control", ""))

    def with_ensemble(self, table: dict[str, Any]) -> Self:
        return replace(self, settings=self.settings | {"ensemble": table})


Method: TypeAlias = Literal["exact", "linear", "kmc"]
Verdict: TypeAlias = Literal["agrees", "disagrees", "too noisy to tell"]

METHODS: tuple[Method, ...] = ("exact", "linear", "kmc")
FIGURES = ("t_w", "s_k", "K_max")


class Record(BaseModel):
    """Only the fields that were given are stored. What is not finite is stored as null."""

    model_config = ConfigDict(frozen=True, defer_build=True)


class Summary(Record):
    """What `--json` prints."""

    description: str = ""  # the model and the protocol
    warnings: list[str]
    notes: list[str] = []  # what is normal for the model
    partial: bool = False
    units: dict[str, str] | None = None
    control: str | None = None  # the key of the model that the protocol moves
    stationary_until: float | None = None  # in a study of several runs: the shortest of theirs

    @property
    def tested_until(self) -> float | None:
        """If a state was only settled: the time up to which it was stationary."""
        return self.stationary_until

    def labelled(self, provenance: Provenance, *, swept: bool = False) -> Self:
        """With the description, and the control and the units where there are any."""
        energy, control = provenance.unit, provenance.control
        labels: dict[str, Any] = {"description": describe(provenance.settings, swept=swept)}
        labels |= {"control": control} if control else {}
        if energy:
            labels["units"] = {"energy": energy, "temperature": "K"}
        if of_the_key := unit_of("X", energy, control):
            labels["units"]["control"] = of_the_key
        return self.model_copy(update=labels)


def least_tested(times: Iterable[float | None]) -> dict[str, Any]:
    """The key `stationary_until` of a summary, or nothing if no state was only settled."""
    finite = [time for time in times if time and time < math.inf]
    return {"stationary_until": min(finite)} if finite else {}


class Figures(Record):
    """The three numbers of a hump, with standard errors where they were estimated."""

    t_w: float | None
    s_k: float | None
    K_max: float | None
    t_w_error: float | None = None
    s_k_error: float | None = None
    K_max_error: float | None = None
    # In the quantity's own unit: where K* is 0, and how far the hump goes from there.
    baseline: float | None = None
    height: float | None = None
    height_error: float | None = None

    @property
    def values(self) -> tuple[float | None, ...]:
        return self.t_w, self.s_k, self.K_max

    @property
    def errors(self) -> tuple[float | None, ...]:
        return self.t_w_error, self.s_k_error, self.K_max_error


class Overshoot(Record):
    """The largest dE/dT in a ramp that heats. Stages count from 1."""

    stage: int
    T: float
    heat_capacity: float


class Predicted(Figures):
    """From a solver, which gives `curve_error`, or from a relaxation function."""

    method: str = ""
    relative_error: float | None = None
    curve_error: float | None = None
    overshoots: list[Overshoot] | None = None
    miss: float | None = None  # of linear response: its largest, over the exact hump's height


class Measured(Figures):
    """What the samples say."""

    resolved: bool
    s_k_interval: tuple[float | None, float | None] | None = None
    s_read: float | None = None
    trajectories_needed: float | None = None
    gain: float | None = None


class Comparison(Record):
    verdict: Verdict
    p_value: float | None


class Agreement(Record):
    exact: Comparison | None
    linear: Comparison | None


class Simulated(Measured):
    """That, and how they were made."""

    estimator: str
    kernel: str = "rejection_free"
    trajectories: int
    events: int
    seconds: float
    seed: int | None
    seeds: list[int]
    stopped_by: str
    agreement: Agreement
    stationary_until: float | None = None  # where a state was only settled


class LinearResponse(Record):
    """Whether it is safe for a run, by the rule of `kovacs validity`. Errors are relative."""

    verdict: Literal["safe", "not safe", "undecided"]
    error: float | None  # of the hump's shape
    t_w_error: float | None


class RunSummary(Summary):
    exact: Predicted | None
    linear: Predicted | None
    kmc: Simulated | None
    linear_response: LinearResponse | None = None

    @property
    def tested_until(self) -> float | None:
        return self.kmc.stationary_until if self.kmc else None

    @property
    def by_method(self) -> tuple[Figures | None, ...]:
        return self.exact, self.linear, self.kmc

    @property
    def resolved(self) -> bool:
        return self.kmc is not None and self.kmc.resolved


def plain(value: Any) -> Any:
    """Dictionaries, lists and Python's own scalars, with None for what is not finite."""
    if isinstance(value, Record):
        return plain(value.model_dump(exclude_unset=True))
    if hasattr(value, "_asdict"):  # a NamedTuple
        return plain(value._asdict())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        return plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: Any, indent: int | None = None) -> str:
    return json.dumps(plain(value), indent=indent, allow_nan=False)


def contents_in(fingerprint: str) -> str:
    """The digest of a user's class; empty for a built-in model, and before format 5."""
    return fingerprint.partition(":")[2]
