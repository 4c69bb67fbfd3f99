"""--models FILE.py: the one way in which the command runs a user's code."""

import inspect
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from types import ModuleType

from pydantic import PydanticUserError

from analysis.inputs.kinds import BUILT_IN, KINDS, register_model
from analysis.inputs.text import read_text
from kmc.errors import InputError
from kmc.models.base import Model
from kmc.models.own.code import last_line_in
from kmc.settings import Settings

_MAX_BYTES = 4_000_000
_numbers = count(1)
# In what pydantic says of an attribute that has no annotation.
_UNTYPED = re.compile(
    r"non-annotated attribute was detected: `(?P<new>\w+)"
    r"|Field '(?P<inherited>\w+)' (defined on a base class was overridden|requires a type)"
)


@contextmanager
def _as_if_imported(module: ModuleType, folder: Path) -> Iterator[None]:
    """Its neighbours can be imported, also later from inside its methods. Afterwards its own name
    is unknown again, so that its classes travel to Dask workers whole, and not as names."""
    sys.modules[module.__name__] = module
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    try:
        yield
    finally:
        del sys.modules[module.__name__]


def _cause(error: BaseException) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, PydanticUserError) and (found := _UNTYPED.search(error.message)):
        name = found["new"] or found["inherited"]
        return (
            f"the class sets {name} without a type. Give it one to make it a field, as in "
            f"{name}: float = 1.0; a constant is written {name}: ClassVar = ..."
        )
    return f"it raises {error!r}"


def _failure(path: Path, error: BaseException) -> InputError:
    if isinstance(error, SyntaxError) and error.filename == str(path):
        line, cause = error.lineno, f"it is not valid Python: {error.msg}"
    else:
        line, cause = last_line_in(str(path), error), _cause(error)
    return InputError(f"{path}, line {line}: {cause}" if line else f"{path}: {cause}")


def _models_defined_in(path: Path) -> list[type[Model]]:
    text, module = read_text(path, _MAX_BYTES)[0], ModuleType(f"kovacs_models_{next(_numbers)}")
    module.__file__ = str(path)
    with _as_if_imported(module, path.resolve().parent):
        try:
            exec(compile(text, str(path), "exec", dont_inherit=True), vars(module))
            found = [
                each
                for each in dict.fromkeys(filter(inspect.isclass, vars(module).values()))
                if issubclass(each, Model) and each.__module__ == module.__name__
            ]
            for model in found:  # its annotations may need the module's names
                if issubclass(model, Settings):
                    model.model_rebuild()
        except (Exception, SystemExit) as error:
            raise _failure(path, error) from error
    return [model for model in found if "kind" in vars(model)]


def register_models_in(path: Path) -> None:
    """Every model that the file defines with a `kind` of its own."""
    if not (models := _models_defined_in(path)):
        raise InputError(
            f"{path} defines no model; write a subclass of kmc.Lattice or kmc.Process there, or "
            'of kmc.Settings and kmc.Chain with a kind = "name"'
        )
    seen = dict.fromkeys(BUILT_IN, "a built-in model")
    for model in models:
        name, kind = model.__name__, str(model.kind).strip().lower()
        if not issubclass(model, Settings):
            raise InputError(
                f"{path}: a run file needs fields to set; write class {name}(kmc.Settings, ...), "
                "with its parameters as fields and no __init__"
            )
        if (other := seen.setdefault(kind, name)) != name:
            raise InputError(f'{path}: {name} has the kind "{kind}", as {other} does; rename it')
        if KINDS.get(kind) is not model:  # the file may have done so, with its own temperatures
            register_model(model)
