"""Positive weights and a constant, fitted to linear data under a Gaussian-process prior.

Every function works on a batch of priors at once. The unknowns of one are a vector z: the process
at each weight, and then the constant. The posterior is sampled by randomised maximum likelihood:
each draw is the best fit to data with fresh noise, under a prior that is centred on a fresh draw of
its own.
"""

import math
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import nnls

from kmc.arrays import Array, Indices

LEAST_NOISE = 1e-5  # of the data's span, which is 1: no fit is held to them more tightly
_FIRST_NOISE = 0.2  # a fit begins with loose data and tightens them, so as not to get stuck
_FIT_STEPS, _DRAW_STEPS = 25, 50
_TIGHTENING = 0.4  # the least factor by which a step of a fit may lower that noise
_LEAD = 0.15  # of its present misfit: the noise to which a draw is held in its next step
_STEP_LENGTHS = np.array([1, 0.5, 0.2, 0.05, 0.01, 0])[:, None, None]  # the best one is taken
_MOST_NOISE = 3  # times that of the free fit: a fit that finds more has stalled
_STALLED = 10  # times the misfit that its noise accounts for: such a draw has not arrived
_LEAST_WEIGHT = 1e-4  # of the largest: the scale on which an empty weight may then grow
_PROBE = 0.1  # of a step: where the curvature is measured
_CONSTANT_VARIANCE = 4.0  # so wide that the data alone decide the constant
_JITTER = 1e-6  # keeps a covariance positive definite
_POWER, _ROUNDING = 3, 0.02  # of a weight's dependence on z, and of the corner where it reaches 0


class Problem(NamedTuple):
    """data = design @ (weights, constant) + noise that is independent and of one size."""

    design: Array
    data: Array
    size: int  # of the data, before the directions that no weight can move were dropped
    dropped: float  # the sum of squares in those
    noise: float  # roughly

    @classmethod
    def reduced(cls, design: Array, data: Array, noise: float) -> Self:
        """Exponentials are so alike that a few dozen directions hold all that any can fit."""
        directions, strengths, _ = np.linalg.svd(design, full_matrices=False)
        kept = directions[:, strengths > noise / 30]
        left = data - kept @ (kept.T @ data)
        return cls(kept.T @ design, kept.T @ data, len(data), float(left @ left), noise)


class Prior:
    """weight = typical × (1 + z/3)³ where that is positive, and nearly 0 elsewhere. That follows
    exp(z) for a small z, but can empty a gap in the spectrum, and has no wild excursions."""

    def __init__(self, typical: Array, covariance: Array) -> None:
        """The arguments describe the weights alone, as [prior, weight] and [prior, weight,
        weight]."""
        self._typical, self._of_weights = typical, covariance

    def taken(self, which: Indices) -> "Prior":
        return Prior(self._typical[which], self._of_weights[which])

    @cached_property
    def covariance(self) -> Array:
        """The covariance of z."""
        whole = np.pad(self._of_weights, ((0, 0), (0, 1), (0, 1)))
        whole[:, -1, -1] = _CONSTANT_VARIANCE
        return np.asarray(whole + _JITTER * np.eye(whole.shape[1]))

    def unknowns(self, z: Array) -> tuple[Array, Array]:
        """The weights followed by the constant, and the derivative of each by its own z."""
        base = 1 + z[..., :-1] / _POWER
        size = np.sqrt(base**2 + _ROUNDING)
        root, constant = (base + size) / 2, z[..., -1:]
        weights = math.prod([root] * _POWER, start=self._typical)  # far faster than np.power
        slopes = np.concatenate([weights / size, np.ones_like(constant)], axis=-1)
        return np.concatenate([weights, constant], axis=-1), slopes


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def _solved(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.linalg.solve(matrices, vectors[..., None])[..., 0])


class _Descent:
    """Gauss–Newton steps towards the least misfit/noise² + (z − centre)ᵀ K⁻¹ (z − centre)."""

    def __init__(self, design: Array, data: Array, prior: Prior, centre: Array, z: Array) -> None:
        self._design, self._data, self._prior, self._centre = design, data, prior, centre
        self._offset = z - centre
        self._pull = _solved(prior.covariance, self._offset)  # K⁻¹ (z − centre)

    @property
    def z(self) -> Array:
        return np.asarray(self._centre + self._offset)

    def _residuals(self, unknowns: Array) -> Array:
        return np.asarray(self._data - unknowns @ self._design.T)

    def step(self, noise: Array) -> tuple[Array, Array, Array]:
        """Returns the misfit and the prior's penalty after it, and the data's covariance in the
        linearised model."""
        unknowns, slopes = self._prior.unknowns(self.z)
        jacobian = self._design * slopes[:, None]
        gain = jacobian @ self._prior.covariance
        of_noise = noise[:, None, None] ** 2 * np.eye(len(self._design))
        covariance = gain @ jacobian.swapaxes(1, 2) + of_noise
        inverse, z = np.asarray(np.linalg.inv(covariance), float), self.z

        def moves(unexplained: Array) -> Array:
            """The changes of the offset and of the pull that would explain that much of the
            data."""
            surprise = _times(inverse, unexplained)
            return np.stack(
                [_times(matrix.swapaxes(1, 2), surprise) for matrix in (gain, jacobian)]
            )

        now = np.stack([self._offset, self._pull])
        straight = moves(self._residuals(unknowns) + _times(jacobian, self._offset)) - now
        # The misfit's valley is curved, and the step follows it (geodesic acceleration).
        ahead = self._prior.unknowns(z + _PROBE * straight[0])[0]
        bend = moves((slopes * straight[0] - (ahead - unknowns) / _PROBE) @ self._design.T / _PROBE)
        tried = now[:, None] + _STEP_LENGTHS * (straight[:, None] + _STEP_LENGTHS * bend[:, None])
        offsets, pulls = tried
        misfits = (self._residuals(self._prior.unknowns(self._centre + offsets)[0]) ** 2).sum(-1)
        penalties = (offsets * pulls).sum(-1)
        best = (misfits / noise**2 + penalties).argmin(axis=0), np.arange(len(noise))
        self._offset, self._pull = offsets[best], pulls[best]
        return misfits[best], penalties[best], covariance


class Fits(NamedTuple):
    """The best one under each prior."""

    z: Array
    noise: Array
    freedom: Array  # the degrees of it that are left to measure the noise
    log_evidence: Array  # in Laplace's approximation

    def taken(self, which: Indices) -> "Fits":
        return Fits(*(part[which] for part in self))


def most_probable(problem: Problem, prior: Prior) -> Fits:
    """The noise is estimated along the way, from the misfit for each degree of freedom that the
    fit has not used (MacKay's rule)."""
    centre, unfitted = np.zeros(prior.covariance.shape[:2]), problem.size - len(problem.data)
    descent = _Descent(problem.design, problem.data, prior, centre, centre)
    noise = estimate = np.full(len(centre), _FIRST_NOISE)
    for _ in range(_FIT_STEPS):
        noise = np.maximum(estimate, _TIGHTENING * noise)
        misfit, penalty, covariance = descent.step(noise)
        unused = noise**2 * np.trace(np.linalg.inv(covariance), axis1=1, axis2=2)
        misfit, freedom = misfit + problem.dropped, np.maximum(unfitted + unused, 1)
        estimate = np.sqrt(misfit / freedom + LEAST_NOISE**2)
    volume = np.linalg.slogdet(covariance)[1] + unfitted * np.log(noise**2)
    return Fits(descent.z, estimate, freedom, -(misfit / noise**2 + penalty + volume) / 2)


def _nearest_fit(design: Array, data: Array, noise: float, unknowns: Array) -> Array:
    """The unknowns that fit the data, with the least relative change of those given. Descent in z
    stalls in the narrow valley that precise data leave; in the weights, the problem is convex."""
    scales = np.append(unknowns[:-1] + _LEAST_WEIGHT * unknowns[:-1].max(), 1.0)
    shift = np.append(np.zeros(len(unknowns) - 1), _CONSTANT_VARIANCE)  # so that it is positive too
    rows = np.vstack([design * scales / noise, np.eye(len(unknowns))])
    wanted = np.append((data + design @ shift) / noise, (unknowns + shift) / scales)
    return np.asarray(nnls(rows, wanted, maxiter=100_000)[0] * scales - shift)


def draw_around(
    problem: Problem, prior: Prior, fits: Fits, source: np.random.Generator
) -> tuple[Array, Array]:
    """One draw for each fit: weights[draw, weight], and constants[draw]."""
    noise = fits.noise * np.sqrt(fits.freedom / source.chisquare(fits.freedom))
    noise = np.minimum(noise, min(_FIRST_NOISE, _MOST_NOISE * problem.noise))
    root: Array = np.linalg.cholesky(prior.covariance).astype(float)
    centre = _times(root, source.standard_normal(fits.z.shape))
    data = problem.data + noise[:, None] * source.standard_normal((len(noise), len(problem.data)))
    descent = _Descent(problem.design, data, prior, centre, fits.z)
    held = np.full(len(noise), _FIRST_NOISE)
    for _ in range(_DRAW_STEPS):
        misfit, _, _ = descent.step(held)
        held = np.clip(_LEAD * np.sqrt(misfit / len(problem.data)), noise, held)
    unknowns, _ = prior.unknowns(descent.z)
    for draw in np.flatnonzero(misfit > _STALLED * len(problem.data) * noise**2):
        unknowns[draw] = _nearest_fit(problem.design, data[draw], noise[draw], unknowns[draw])
    return unknowns[:, :-1], unknowns[:, -1]
