"""Ways to turn trajectories into samples whose mean is the mean energy."""

from kmc.estimators.base import Estimator
from kmc.estimators.conditional import Conditional
from kmc.estimators.direct import Direct
from kmc.estimators.reweighted import Reweighted

ESTIMATORS: dict[str, type[Estimator]] = {
    estimator.name: estimator for estimator in (Conditional, Reweighted, Direct)
}
