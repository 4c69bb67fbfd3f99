"""The search that tells a run where to look, when no exact solution can.

A *pilot* ensemble is followed to ever later times of one grid, until two starts agree (`settling`),
the mean has crossed its target (`wait`), or the hump has fallen (`fall`). The constants are all
here. They change what a run costs and how much of the hump it shows; its errors come from its own
samples, and from what the two starts leave open.
"""

from collections.abc import Iterator

# The grid.
GROWTH = 2.0  # of the time in one step; a finer grid would repeat more than it saves
LEAP = 1e4  # the longest step, over times in which next to nothing happens
POINTS = 32  # the times that a pilot records, so that one narrows a bracket tenfold

# What a pilot may cost, in events of the two-level system.
PILOT_WORK = 2**29  # a few seconds; after that it makes do with what it has seen
QUICK = 1 / 16  # of that: no wait that a user would notice
TRIAL_WORK = 2**22  # for choosing its estimator, which is less than most pilots take
PILOTS_SHARE, MOST_SHARE = 0.5, 0.75  # of max_seconds: what all aim at, and where they are ended

# How closely it looks.
CLEAR = 4.0  # standard errors before it acts; noise does that once in some hundred searches
ROUGH_ERROR = 0.05  # of the range of K*(0): CLEAR of these lie well within a bracket of t_w
HUMP_ERROR = 1 / 8  # relative: a height that is known so well is clearly over half of itself
FAINT = 0.004  # in K*: a relaxation that has less left is over, as far as a figure shows
PAST = 0.5  # of its height: a hump is followed until it stays below this
HALF_WIDTH = 0.35  # of t_w's bracket, in ln t and in the range: a cubic then interpolates to 1e-4
AGING_RANGE = 0.05  # of K*: about what an aging system relaxes in a decade or two

# The test of an equilibrium.
FIRST_TIME = 8.0  # attempts of each site: before that, the two starts have hardly come apart
TRAJECTORIES = 2**14  # in a full test, which then sees a hundredth of one system's scatter
ROUGH = 1 / 32  # of a full test: enough to see most differences
SYSTEMATIC_SHARE = 0.8  # of the target, for what tests leave open; 0.2 to 0.9 of that reaches K_max
FURTHER = 8  # times as long for each look beyond it, which then sees what the last one could not

# When to give up.
PATIENCE = 3e4  # attempts or events of each site: some seconds for a thousand spins
LONG_PATIENCE, PATIENT_SECONDS = 1e7, 600  # for an equilibrium, if max_seconds allows so many
LONG = 50  # times another: a trend is judged so long before the end, and a hump after the wait


def patient_events(sites: int) -> float:
    """Those of one trajectory, after which a search is given up. Few sites are cheap to follow."""
    return PATIENCE * max(sites, LONG)


class Grid:
    """Times that grow by powers of GROWTH, and end at the longest."""

    def __init__(self, first: float, longest: float, sites: int = 1) -> None:
        self._time, self._longest, self._sites = min(first, longest), longest, sites
        self.growth, self._events, self._leap = GROWTH, 0.0, LEAP

    def __iter__(self) -> Iterator[float]:
        yield self._time
        while self._time < self._longest:
            self._time = min(self._time * self.growth, self._longest)
            yield self._time

    def took(self, events: float) -> None:
        """Tells it the events of a trajectory up to the present time. It then leaps ever further,
        as long as a step at the last one's pace would not double them."""
        room, added = max(events, self._sites), events - self._events
        self.growth, self._events = min(self.growth**2, self._leap), events
        while self.growth > GROWTH and added * self.growth > room:
            self.growth /= GROWTH
        self.growth = max(self.growth, GROWTH)

    def retreats(self) -> bool:
        """Whether its last step was a leap. It then goes back, and on from there in plain steps."""
        if has_leapt := self.growth > GROWTH:
            self._time, self.growth, self._leap = self._time / self.growth, GROWTH, GROWTH
        return has_leapt
