"""Ways to turn trajectories into samples whose mean is the mean energy."""

from kmc.errors import InputError
from kmc.estimators.base import Estimator, Task
from kmc.estimators.bundled import Bundled
from kmc.estimators.conditional import Conditional
from kmc.estimators.direct import Direct
from kmc.estimators.reweighted import Reweighted

ESTIMATORS: dict[str, type[Estimator]] = {
    estimator.name: estimator for estimator in (Conditional, Reweighted, Direct)
}


def candidates(task: Task, name: str, kernel: str) -> list[type[Estimator]]:
    """Those that fit the task, among the ones that are asked for. Either may be "auto"."""
    kinds: list[type[Estimator]] = [*ESTIMATORS.values(), Bundled]
    asked = [
        kind for kind in kinds if name in ("auto", kind.name) and kernel in ("auto", kind.kernel)
    ]
    if not asked:
        raise InputError(f'ensemble.kernel = "{kernel}" runs only the direct estimator; use "auto"')
    if not (fitting := [kind for kind in asked if kind.objection(task) is None]):
        asked[0].check(task)
    return fitting
