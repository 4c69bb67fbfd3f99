"""Answers that share no code with the product: matrices written out from the definitions."""

import itertools

import mpmath as mp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse import csr_array
from scipy.sparse.linalg import expm_multiply


def _bisect_in_log(function, low, high):
    """The time at which a function that starts positive turns negative."""
    low, high = mp.log(low), mp.log(high)
    for _ in range(48):
        middle = (low + high) / 2
        low, high = (middle, high) if function(mp.exp(middle)) > 0 else (low, middle)
    return mp.exp(low)


def precise_tls(gamma, T0, T1, T):
    """(t_w, s_k, K_max) by method, from the paper's 4×4 matrix in 150 digits or more."""
    with mp.workdps(max(150, int(4.5 / min(T0, T1)))):
        gamma, T0, T1, T = map(mp.mpf, (gamma, T0, T1, T))

        def equilibrium(T):
            rho = mp.exp(-1 / T)
            return mp.matrix([rho, 1, rho, 1]) / (2 * (1 + rho))

        def relaxation(T, deviation):
            """(rate, vector) for each mode."""
            rho, plus, minus = mp.exp(-1 / T), mp.exp(-7 / T), mp.exp(-3 / T)
            W = mp.matrix(
                [
                    [-plus - gamma, plus * rho, gamma, 0],
                    [plus, -plus * rho - gamma, 0, gamma],
                    [gamma, 0, -minus - gamma, minus * rho],
                    [0, gamma, minus, -minus * rho - gamma],
                ]
            )
            root = mp.diag([mp.sqrt(p) for p in equilibrium(T)])
            values, modes = mp.eigsy(root**-1 * W * root)
            weights = modes.T * root**-1 * deviation
            return [(-values[i], root * modes[:, i] * weights[i]) for i in range(4)]

        def energy(parts, t, order=0):
            return sum((v[0] + v[2]) * (-rate) ** order * mp.exp(-rate * t) for rate, v in parts)

        def hump(T_wait, above, below):
            height, waiting = above[0] + above[2], relaxation(T_wait, above - below)

            def gap(t):
                return (energy(waiting, t) + below[0] + below[2]) / height

            t_w = _bisect_in_log(gap, 1e-30, mp.exp(20 + 8 / min(T0, T1)))
            # The hump can be 1e-290, so t_w needs far more digits than are tested.
            for _ in range(7):
                t_w -= gap(t_w) * height / energy(waiting, t_w, 1)
            after = relaxation(T, sum((v * mp.exp(-rate * t_w) for rate, v in waiting), below))
            amplitude = max(abs(v[0] + v[2]) for _, v in after)
            slowest = min(rate for rate, v in after if abs(v[0] + v[2]) > amplitude / 10)
            s_k = _bisect_in_log(lambda s: energy(after, s, 1) / height, 1e-9, 10 / slowest)
            return float(t_w), float(s_k), float(energy(after, s_k) / height)

        p0, p1, p = equilibrium(T0), equilibrium(T1), equilibrium(T)
        slope = mp.matrix([1, -1, 1, -1])
        return {
            "exact": hump(T1, p0 - p, p1 - p),
            "linear": hump(T, slope * (T0 - T), slope * (T1 - T)),
        }


def _exponential_times(matrix, p):
    """A series on the vector is the cheaper where there are more states than jumps."""
    if np.abs(matrix).max() < len(p) / 4:
        return expm_multiply(csr_array(matrix), p)
    return expm(matrix) @ p


class System:
    """States, and a function from T to rates[from, to]. Solved by brute force."""

    def __init__(self, energies, rates, weights=1.0, sites=1):
        self.energies, self.rates = np.array(energies, float) / sites, rates
        self.weights, self.sites = weights, sites

    def equilibrium(self, T):
        p = self.weights * np.exp(-(self.energies - self.energies.min()) * self.sites / T)
        return p / p.sum()

    def generator(self, T):
        rates = self.rates(T)
        return (rates - np.diag(rates.sum(axis=1))).T

    def propagator(self, T, t):
        return expm(self.generator(T) * t)

    def mean_energy(self, T0, stages, marks):
        """`stages` are (T, duration), and `marks` the times to report within each."""
        p, energies = self.equilibrium(T0), []
        for (T, duration), times in zip(stages, marks, strict=True):
            W = self.generator(T)
            later = {t: _exponential_times(W * t, p) if t else p for t in {*times, duration}}
            energies += [self.energies @ later[t] for t in times]
            p = later[duration]
        return np.array(energies)


def tls(gamma=0.01, barriers=(3, 7), weights=None, alpha=1.0):
    weights = np.array(weights or [1] * len(barriers)) / sum(weights or [1] * len(barriers))
    states = list(itertools.product(range(len(barriers)), (0, 1)))

    def rate(start, end, T):
        (b, level), (new_b, new_level) = start, end
        if b == new_b and level != new_level:
            return alpha * np.exp(-(barriers[b] + new_level) / T)
        return 2 * gamma * weights[new_b] if b != new_b and level == new_level else 0

    return System(
        [level for _, level in states],
        lambda T: np.array([[rate(a, b, T) for b in states] for a in states], float),
        np.repeat(weights, 2),
    )


def ring(kind, size, J=1.0):
    states = [s for s in itertools.product((0, 1), repeat=size) if kind == "ising" or any(s)]
    index = {state: i for i, state in enumerate(states)}

    def flip_rate(left, own, right, T):
        if kind == "ising":
            left, own, right = 2 * left - 1, 2 * own - 1, 2 * right - 1
            return (1 - np.tanh(2 * J / max(T, 1e-9)) * own * (left + right) / 2) / 2
        c = 1 / (1 + np.exp(1 / T))
        return (left if kind == "east" else (left + right) / 2) * (1 - c if own else c)

    def rates(T):
        matrix = np.zeros((len(states), len(states)))
        for s, i in itertools.product(states, range(size)):
            if rate := flip_rate(s[i - 1], s[i], s[(i + 1) % size], T):
                matrix[index[s], index[(*s[:i], 1 - s[i], *s[i + 1 :])]] = rate
        return matrix

    def energy(s):
        if kind != "ising":
            return sum(s)
        return -J * sum((2 * s[i - 1] - 1) * (2 * s[i] - 1) for i in range(size))

    return System(list(map(energy, states)), rates, sites=size)


def traps(energies):
    energies = np.array(energies)
    return System(
        energies, lambda T: np.outer(np.exp(energies / T), np.ones(len(energies))) / len(energies)
    )


def saddle_network(energies, edges, degeneracies):
    """`edges` are (from, to, saddle, prefactor)."""

    def rates(T):
        matrix = np.zeros((len(energies), len(energies)))
        for a, b, saddle, prefactor in edges:
            for i, j in ((a, b), (b, a)):
                matrix[i, j] += prefactor * np.exp(-(saddle - energies[i]) / T) / degeneracies[i]
        return matrix

    return System(energies, rates, np.array(degeneracies))


def landscape(folder):
    minima, saddles = np.loadtxt(folder / "min.data"), np.loadtxt(folder / "ts.data")

    def rates(T):
        matrix = np.zeros((len(minima), len(minima)))
        for E, fvib, order, a, b, *_ in saddles:
            for i, j in ((int(a) - 1, int(b) - 1), (int(b) - 1, int(a) - 1)):
                E_min, fvib_min, order_min = minima[i, :3]
                attempt = order_min / (2 * np.pi * order) * np.exp((fvib_min - fvib) / 2)
                matrix[i, j] += attempt * np.exp(-(E - E_min) / T)
        return matrix

    return System(minima[:, 0], rates, np.exp(-minima[:, 1] / 2) / minima[:, 2])


def precise_network(energies, steps, T0, T1, T, waiting_time=None, linear=False, digits=60):
    """(t_w, s_k, K_max), or None if the energy never reaches its target or has no scale.

    `steps` are (from, to, activation). Modes come from mpmath. Roots and peaks are sought on a
    dense grid, in float64, and each candidate is then bisected in full precision.
    """
    size = len(energies)
    with mp.workdps(digits + int(3 * max(abs(a) for *_, a in steps) / min(T0, T1))):
        E, T0, T1, T = mp.matrix([list(map(mp.mpf, energies))]), *map(mp.mpf, (T0, T1, T))
        tiny = mp.mpf(10) ** (20 - mp.mp.dps)

        def generator(T):
            W = mp.zeros(size)
            for i, j, activation in steps:
                W[j, i] += mp.exp(-activation / T)
                W[i, i] -= mp.exp(-activation / T)
            return W

        def stationary(T):
            W = generator(T)
            W[0, :] = mp.ones(1, size)
            return mp.lu_solve(W, mp.eye(size)[:, 0])

        def modes(T, vector):
            """(rate, amplitude, vector) of those that decay."""
            values, right = mp.eig(generator(T))
            weights = mp.lu_solve(right, vector)
            parts = [(-values[k], right[:, k] * weights[k]) for k in range(size)]
            parts.remove(min(parts, key=lambda part: abs(part[0])))
            return [(rate, (E * v)[0], v) for rate, v in parts]

        def energy(parts, t, order=0):
            return mp.re(sum(a * (-rate) ** order * mp.exp(-rate * t) for rate, a, _ in parts))

        def scan(parts, order):
            """Times, and the values there: in float64 unless that is too close to call."""
            rates, amplitudes = np.array([(complex(r), complex(a)) for r, a, _ in parts]).T
            first, last = 1e-9 / abs(rates).max(), 60 / rates.real.min()
            t = [np.geomspace(first, last, int(60 * np.log10(last / first)))]
            t += [np.linspace(0, 25 / r.real, int(80 * abs(r.imag) / r.real))[1:] for r in rates]
            t = np.unique(np.concatenate(t))
            terms = amplitudes * (-rates) ** order * np.exp(-np.outer(t, rates))
            values = terms.sum(axis=1).real
            for i in np.flatnonzero(abs(values) < 1e-13 * abs(terms).sum(axis=1)):
                values[i] = energy(parts, t[i], order)
            return t, values

        def bisect(function, low, high):
            return mp.findroot(
                lambda t: function(t),
                (low, high),
                solver="anderson",
                verify=False,
                tol=tiny**2,
                maxsteps=40,
            )

        def turns(parts):
            """The first twelve extrema."""
            t, slope = scan(parts, 1)
            for i in np.flatnonzero(np.sign(slope[:-1]) * np.sign(slope[1:]) < 0)[:12]:
                unit = slope[i] - slope[i + 1]
                yield bisect(lambda s, unit=unit: energy(parts, s, 1) / unit, t[i], t[i + 1])

        p = stationary(T)
        above, below = stationary(T0) - p, stationary(T1) - p
        if linear:
            step = mp.mpf(10) ** -20
            slope = (stationary(T + step) - stationary(T - step)) / (2 * step)
            above, below, T1 = slope * (T0 - T), slope * (T1 - T), T
        height, depth = (E * above)[0], (E * below)[0]
        if abs(height) < 1e25 * tiny:
            return None
        waiting, t_w = modes(T1, above - below), waiting_time
        if t_w is None:
            t = sorted([0, *scan(waiting, 0)[0][::4], *turns(waiting)])
            past = (i for i, time in enumerate(t) if (energy(waiting, time) + depth) / height < 0)
            if (first := next(past, None)) is None:
                return None
            t_w = bisect(lambda t: (energy(waiting, t) + depth) / height, t[first - 1], t[first])
        after = modes(T, sum((v * mp.exp(-rate * t_w) for rate, _, v in waiting), below))
        s_k = max([0, *turns(after)], key=lambda s: abs(energy(after, s)))
        return float(t_w), float(s_k), float(energy(after, s_k) / height)


def lattice_bonds(side, dimension):
    """(site, the next one along an axis)"""
    sites = list(itertools.product(range(side), repeat=dimension))
    return [
        (i, sites.index((*x[:axis], (x[axis] + 1) % side, *x[axis + 1 :])))
        for i, x in enumerate(sites)
        for axis in range(dimension)
    ]


def ising_graph(bonds, J, rule="glauber"):
    """A bond from a spin to itself is its field."""
    size = np.max(bonds) + 1
    states = np.array(list(itertools.product((-1, 1), repeat=size)))
    energies = -sum(
        j * states[:, a] * (1 if a == b else states[:, b])
        for (a, b), j in zip(bonds, np.broadcast_to(J, len(bonds)), strict=True)
    )
    one_flip, rise = states @ states.T == size - 2, (energies - energies[:, None]).round(12)

    def rates(T):
        exponent = np.clip(rise / max(T, 1e-9), -700, 700)
        return one_flip * (
            np.exp(-np.maximum(exponent, 0)) if rule == "metropolis" else 1 / (1 + np.exp(exponent))
        )

    return System(energies, rates, sites=size)


def constrained_lattice(kind, side, dimension):
    size, bonds = side**dimension, lattice_bonds(side, dimension)
    helps = np.zeros((size, size))
    for a, b in bonds:
        helps[a, b], helps[b, a] = 1, kind == "fa"
    states = np.array(list(itertools.product((0, 1), repeat=size)))[1:]
    constraint = states @ helps / helps.sum(axis=0)

    def rates(T):
        matrix, c = np.zeros((len(states),) * 2), 1 / (1 + np.exp(min(1 / max(T, 1e-9), 700)))
        for i in range(size):
            target = (np.arange(1, 2**size) ^ 1 << size - 1 - i) - 1
            matrix[np.arange(len(states)), target] += constraint[:, i] * np.where(
                states[:, i], 1 - c, c
            )
        return matrix

    return System(states.sum(axis=1), rates, sites=size)


def through_ramps(system, T0, stages, marks):
    """The mean energy of a `System` at marks[stage]. Stages are a run file's tables."""
    p, before, energies = system.equilibrium(T0), T0, []
    for stage, times in zip(stages, marks, strict=True):
        start, end = before if "rate" in stage else stage["T"], stage["T"]
        duration = abs(end - start) / stage["rate"] if "rate" in stage else stage["duration"]

        def W(t, p=None, start=start, end=end, duration=duration):
            return system.generator(max(start + (end - start) * t / duration, 1e-2))

        path = solve_ivp(
            lambda t, p: W(t) @ p,
            (0, duration),
            p,
            "LSODA",
            dense_output=True,
            jac=W,
            rtol=1e-10,
            atol=1e-13,
        )
        energies += [system.energies @ path.sol(t) for t in times]
        p, before = path.y[:, -1], end
    return np.array(energies)
