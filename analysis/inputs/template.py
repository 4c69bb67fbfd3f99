"""Files to start from: commented run files, written from the settings' own descriptions, and the
examples."""

import json
import math
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic.fields import FieldInfo

from analysis.inputs.files import ModelFiles
from analysis.inputs.model_table import EXAMPLES, KINDS, kind_named
from analysis.inputs.sections import ProtocolTable
from analysis.inputs.units import Units
from analysis.log import warn
from kmc.core.control import movable_keys
from kmc.core.fields import for_toml, replaced_by, written_default
from kmc.core.settings import Settings
from kmc.errors import InputError
from kmc.models.process.model import Process
from kmc.models.trap import Trap
from kmc.sampling.settings import Output, Sampling

_TABLES = {
    "spin_glass": [
        '# bonds = "bonds.csv"          # columns i,j,J, in place of the lattice and its couplings',
        '# convention = "max-cut"       # with bonds: turn every sign in the file; or qubo',
    ],
    "tls": [
        "# size = 1000                  # one sample of so many defects; default: inf",
        "# seed = 1                     # draws that sample",
        '# defects = "defects.csv"      # columns barrier,gap[,prefactor][,weight]; keep alpha',
    ],
}
_SWEEP = """\
# [sweep]                      # for kovacs sweep
# mode = "grid"                # or "step": all settings move together
# "protocol.T1" = [0.5, 0.6]
# "protocol.T0" = { from = 2, to = 8, points = 5, scale = "log" }
"""


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        keys = (key if key.isidentifier() and key.isascii() else json.dumps(key) for key in value)
        pairs = zip(keys, map(_toml, value.values()), strict=True)
        return "{ " + ", ".join(f"{key} = {item}" for key, item in pairs) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if isinstance(value, float):
        short = f"{value:g}".replace("+0", "")
        return short if float(short) == value else repr(value)
    return json.dumps(value, ensure_ascii=False)


def _suggested(field: FieldInfo) -> Any:
    """The default, or an example where there is none; None if the key is best left out."""
    if field.is_required():
        return field.examples[0] if field.examples else None
    return None if field.default_factory else for_toml(written_default(field))


def _lines(settings: type[Settings], **chosen: Any) -> list[str]:
    lines, fields = [], settings.model_fields
    with_defaults = (name for name, field in fields.items() if field.default is not None)
    replaced = {key for name in with_defaults for key in replaced_by(settings, name)}
    for name, field in fields.items():
        is_left_out = field.default is None or name in replaced
        value = chosen.get(name, None if is_left_out else _suggested(field))
        key = name if name.isascii() else json.dumps(name, ensure_ascii=False)
        if value is None:
            line = f"# {key} = {_toml(field.examples[0]) if field.examples else '...'}"
        else:
            line = f"{key} = {_toml(value)}"
        lines.append(f"{line:<29}  # {field.description}" if field.description else line)
    return lines


def _example_paths(kind: str, model: type[ModelFiles]) -> dict[str, str]:
    """Where the model's files are: the user's own, or else those of `kovacs examples`."""
    names = {key: (field.examples or [""])[0] for key, field in model.model_fields.items()}
    for folder in map(Path, (".", kind, "runs", f"runs/{kind}")):
        if all((folder / name).exists() for name in names.values()):
            return {key: (folder / name).as_posix() for key, name in names.items()}
    return {}


def _example_protocol(kind: str, model: type[Settings]) -> dict[str, Any]:
    """A process that reads no temperature jumps its first real field, around the default."""
    with suppress(InputError):
        if issubclass(model, Process) and not (process := model()).kernel_part.reads_temperature:
            for key in movable_keys(process):
                X = getattr(process, key)
                return {"control": key, "X0": 2.0 * X or 1.0, "X1": X / 4 or -1.0, "X": X}
    return EXAMPLES[kind]


def template(kind: str = "tls") -> str:
    """A commented run file for a kind of model."""
    model = kind_named(kind)
    kind = kind.strip().lower()
    heading = f"# {(model.__doc__ or kind).strip().splitlines()[0]}"
    paths = _example_paths(kind, model) if issubclass(model, ModelFiles) else {}
    if issubclass(model, ModelFiles) and not paths:
        heading += (
            f"\n# Give your own files, or run kovacs examples, which writes some to runs/{kind}."
        )
    others = ", ".join(name for name in KINDS if name != kind)
    tables = [
        [heading],
        [
            "[model]",
            f"{f'kind = {_toml(kind)}':<29}  # or {others}",
            *_lines(model, **({"size": math.inf, "seed": None} if model is Trap else paths)),
            *_TABLES.get(kind, []),
        ],
        ["[protocol]", *_lines(ProtocolTable, **_example_protocol(kind, model))],
        ["[ensemble]", *_lines(Sampling, seed=1)],
        ["[output]", *_lines(Output)],
        [f"{'# [units]':<29}  # default: k_B = 1", *_lines(Units)],
    ]
    return "\n\n".join("\n".join(lines) for lines in tables) + "\n\n" + _SWEEP


_PACKAGE = Path(__file__).parent.parent
_SUFFIXES = (".toml", ".csv", ".data", ".ipynb", ".py")


def examples(folder: str | PathLike[str] = "runs") -> list[Path]:
    """Write the examples into a folder, and return their paths. A file that differs is kept."""
    # A wheel carries a copy of the checkout's runs/.
    source = _PACKAGE / "runs" if (_PACKAGE / "runs").is_dir() else _PACKAGE.parent / "runs"
    written = []
    for file in sorted(file for file in source.rglob("*") if file.suffix in _SUFFIXES):
        target, content = Path(folder) / file.relative_to(source), file.read_bytes()
        if not target.exists() and not target.is_symlink():
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(content)
        elif target.read_bytes() != content:
            warn([f"{target} differs from the example, and was kept; remove it to get that."])
            continue
        written.append(target)
    return written
