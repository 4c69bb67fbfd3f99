"""Ways to turn trajectories into samples whose mean is the mean energy."""

from kmc.errors import InputError
from kmc.estimators.base import Estimator, Task
from kmc.estimators.bundled import Bundled
from kmc.estimators.coarse_grained import CoarseDirect, CoarseReweighted
from kmc.estimators.conditional import Conditional
from kmc.estimators.direct import Direct
from kmc.estimators.reweighted import Reweighted

ESTIMATORS: dict[str, type[Estimator]] = {
    estimator.name: estimator for estimator in (Conditional, Reweighted, Direct)
}


def candidates(task: Task, name: str, kernel: str) -> list[type[Estimator]]:
    """Those that fit the task, among the ones that are asked for. Either may be "auto", which as a
    kernel stands for the exact ones."""
    kinds: list[type[Estimator]] = [*ESTIMATORS.values(), Bundled, CoarseReweighted, CoarseDirect]
    kinds = [
        kind for kind in kinds if kind.kernel == kernel or (kernel == "auto" and kind.is_exact)
    ]
    if not (asked := [kind for kind in kinds if name in ("auto", kind.name)]):
        names = " or the ".join(kind.name for kind in kinds)
        raise InputError(
            f'ensemble.kernel = "{kernel}" runs only the {names} estimator; use "auto"'
        )
    if not (fitting := [kind for kind in asked if kind.objection(task) is None]):
        asked[0].check(task)
    return fitting
