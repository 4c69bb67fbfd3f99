"""All that a run needs to know."""

from dataclasses import dataclass

from analysis.inputs.sections import Output, Sampling
from analysis.records.provenance import Provenance
from kmc.baseline import Baseline
from kmc.conditions import Condition, Family
from kmc.history import as_given
from kmc.protocol import Jumps, Protocol, Timeline
from kmc.recording.quantities import Quantities


@dataclass(frozen=True, eq=False)
class Experiment:
    provenance: Provenance
    fingerprint: str  # of the model
    protocol: Protocol  # the Kovacs protocol's two stages take no time yet
    kovacs: Jumps | None  # None for any other stages
    baseline: Baseline
    quantities: Quantities
    ensemble: Sampling
    output: Output
    # For results and messages, which have the user's units.
    timeline: Timeline
    k_B: float
    warnings: list[str]  # of the model and its files
    notes: list[str]

    @property
    def jumps(self) -> Jumps:
        """Only for the Kovacs protocol."""
        assert self.kovacs
        return self.kovacs

    @property
    def family(self) -> Family:
        return self.protocol.family

    @property
    def followed(self) -> Quantities:
        """Only the one that the Kovacs condition and K* are about."""
        return self.quantities.only_followed

    def shown(self, T: float) -> float:
        """The number that the user would write for that temperature."""
        return as_given(T) / self.k_B

    def words_for(self, held: Condition) -> str:
        """Such as "T = 300 and field = 0.1"."""
        words = [f"T = {self.shown(held.T):g}"] if self.timeline.T0 >= 0 else []
        return " and ".join(words + [f"{self.family.key} = {held.X:g}"] * bool(self.family.key))
