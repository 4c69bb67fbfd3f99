"""The example run files, their tables and the notebook."""

from pathlib import Path

from analysis.log import warn
from analysis.storage.folder import Location
from kmc.errors import InputError as InputError  # which `analysis` exports too

_PACKAGE = Path(__file__).parent.parent
_SUFFIXES = (".toml", ".csv", ".data", ".ipynb", ".py")


def examples(folder: Location = "runs") -> list[Path]:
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
