"""The first-order terms of a hump, by perturbation theory on the dense master equation.

The product takes differences of whole humps. Here the state at the linear t_w is differentiated,
and the changes of t_w and s_k follow from the conditions that define them.
"""

import numpy as np

STEP = 3e-4  # of the control's scale, for the derivatives of the equilibrium and of the propagator
LOG_STEP = 0.01  # of a time


def derivative(function, step):
    """At 0, to the fourth order in the step."""
    near, far = (function(k * step) - function(-k * step) for k in (1, 2))
    return (8 * near - far) / (12 * step)


def terms(system, linear, T0, T1, T, waiting_time=None):
    """{part: [t_w, s_k, K_max]} for the oracle's `linear` hump. A peak at s = 0 has NaN for s_k."""
    after, slope, t_w, s_k = system.propagator(T), system.slope(T), linear.t_w, linear.s_k
    above, below = slope * (T0 - T), slope * (T1 - T)
    curvature = derivative(lambda step: system.slope(T + step), STEP * system.scale(T))

    def waited(start, end, t=t_w, T_wait=T):
        return system.propagator(T_wait)(start - end, [t])[..., 0] + end

    def curve(state, log_s=0.0):
        return system.mean(after(state, [s_k * np.exp(log_s)]))[0]

    state = waited(above, below)
    by_log_t_w = derivative(lambda log: waited(above, below, t_w * np.exp(log)), LOG_STEP)
    bend = derivative(lambda a: derivative(lambda b: curve(state, a + b), LOG_STEP), LOG_STEP)

    def of(change, change_of_height):
        """From the derivatives by λ of the state after a fixed wait, and of the scale of K*."""
        of_t_w = 0 if waiting_time is not None else -system.mean(change) / system.mean(by_log_t_w)
        change = change + by_log_t_w * of_t_w
        of_s_k = -derivative(lambda log: curve(change, log), LOG_STEP) / bend if s_k else np.nan
        return np.array([of_t_w, of_s_k, curve(change) / curve(state) - change_of_height], float)

    upper, lower = (curvature * (each - T) ** 2 / 2 for each in (T0, T1))
    by_T_wait = derivative(
        lambda step: waited(above, below, T_wait=T + step), STEP * system.scale(T)
    )
    equilibria = of(waited(upper, lower), system.mean(upper) / system.mean(above))
    rates = of(by_T_wait * (T1 - T), 0)
    return {"equilibria": equilibria, "rates": rates, "total": equilibria + rates}
