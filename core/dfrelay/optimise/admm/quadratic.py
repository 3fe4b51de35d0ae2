"""A small quadratic programme in NumPy alone, since SciPy would double the size of an agent."""

import numpy as np

from dfrelay.model.rates import Floats

_RIDGE = 1e-12  # Lets two variables be the same thing, as two equal routes or groups are.
_TOLERANCE = 1e-11


def nonnegative_minimum(hessian: Floats, pull: Floats, start: Floats) -> Floats:
    """The x ≥ 0 with the least xᵀ·hessian·x / 2 − pull·x, by Lawson and Hanson's active sets.

    From a `start` that is nearly right, it takes one or two linear solves.
    """
    scale = np.sqrt(hessian.diagonal()).clip(1e-150)
    hessian = hessian / scale / scale[:, None] + _RIDGE * np.eye(len(scale))
    pull, x = pull / scale, start * scale
    free, entering = x > 0, None
    least = _TOLERANCE * np.abs(pull[scale > 1e-150]).max(initial=0)
    for _ in range(5 * len(x)):
        trial = np.zeros_like(x)
        trial[free] = np.linalg.solve(hessian[free][:, free], pull[free])
        if len(blocked := np.flatnonzero(free & (trial <= 0))):
            room = x[blocked] / (x[blocked] - trial[blocked] + 1e-300)
            leaving = blocked[room.argmin()]
            if leaving == entering:
                break  # Only rounding made it look useful.
            x = np.maximum(x + room.min() * (trial - x), 0)
            x[leaving], free[leaving], entering = 0.0, False, None
            continue
        x = trial
        descent = np.where(free, 0.0, pull - hessian @ x)
        if descent[entering := descent.argmax()] <= least:
            break
        free[entering] = True
    solution: Floats = x / scale
    return solution
