"""Pilots: short simulations that tell a run where to look, when no exact solution can.

They find what K* is measured between (`equilibrium`), then two times that hold t_w between them
(`waiting_time`), and then the range of s (`time_range`). The constants of those last two are here.
They change what a run costs and how much of the hump it shows, and not whether its errors are
right.
"""

CLEAR = 4.0  # standard errors, by which a pilot must see something before it acts on it
PILOT_WORK = 2**29  # events of the two-level system, a few seconds: then a pilot makes do

# Each step of a search lengthens the time by a factor between these two.
GROWTH, LEAP = 3.0, 1e4
COARSE_GROWTH = 100.0  # the least on the coarse-grained kernel, whose cost grows as ln t
IDLE = 0.1  # events of each site: a step that adds fewer was free, and the next is far longer

# The search for t_w.
SEARCH_ERROR = 0.03  # of K*(0)'s range: no pilot is more precise while it looks for a crossing
BRACKET_ERROR = 0.002  # likewise, while it narrows the bracket
# Of the bracket, in ln t and in K*(0)'s range: a cubic then interpolates to 1e-4.
HALF_WIDTH = 0.35

# A wait that may never end is judged by its trend after so many events: of each site, and in all.
JUDGED_EVENTS, JUDGED_EVENTS_IN_ALL = 100, 3e4
HOPELESS = 3  # decades of time: it is refused if it would need more at its present pace
PATIENCE = 100  # times those events, after which it is refused whatever its trend
# Where the equilibrium at T1 is unknown, a wait is given up at so many times the time that the
# equilibrium at T took, which counts as at least so many attempts of each site.
ENDLESS, LEAST_EQUILIBRATION = 1e4, 100

# The search for the range of s.
FAINT = 0.004  # in K*: a relaxation that has less left is over
FALLING = 0.85  # of its height: a hump that stays below this has left its peak
PAST = 0.5  # of its height: a hump is followed until it can no longer reach this
COSTLY = 1e5  # events of one trajectory: from there on, until it can no longer reach its height
TAIL_ERROR = 1 / 6  # of the height: the largest error that leaves a tail clearly lower
MAX_EVENT_RATIO = 300  # no hump is followed beyond so many times the events that are cheap

# The same, from a baseline.
HUMP_ERROR, DRIFT_ERROR = 0.1, 0.01  # a pilot's relative errors: of the hump, or of a fall below 0
# A curve that has not turned is given up after so many waits, or so many times the cheap events.
MOST_WAITS, MOST_CHEAP = 30, 100

# The direct quench that is drawn beside a hump.
QUENCH_ERROR = 0.002  # in K*: about the width of its line
QUENCH_SHARE, QUENCH_WORK = 0.05, 2**24  # of the other pilots' work, and what it may take anyway
