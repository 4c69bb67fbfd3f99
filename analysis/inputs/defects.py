"""Two-level defects, from a table."""

from pathlib import Path
from typing import ClassVar

from pydantic import Field

from analysis.inputs.files import LoadedModel, ModelFiles, observables_in, read_energies
from analysis.inputs.table import read_table
from analysis.inputs.units import Units
from kmc.models.two_level.defects import COLUMNS, MAX_DEFECTS, Defects, DefectSettings


class DefectFiles(DefectSettings, ModelFiles):
    """Two-level defects with static disorder."""

    kind: ClassVar[str] = "tls"
    defects: str = Field(
        description="barrier,gap[,prefactor][,weight][,observables...]", examples=["defects.csv"]
    )

    def read(self, units: Units) -> LoadedModel:
        energies, factors = COLUMNS[:2], COLUMNS[2:]
        table = read_table(Path(self.defects), energies, MAX_DEFECTS)
        values = read_energies(units, *((table, table.find(n) or 0) for n in energies))
        observables, unused = observables_in(table, COLUMNS)
        columns = dict(zip(energies, values, strict=True))
        columns |= {name: table.numbers(name, default=1) for name in factors} | observables
        model = Defects(columns, self.alpha, table.error)
        return LoadedModel(model, table.warnings + unused)
