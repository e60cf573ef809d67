"""Bounded least squares for a model that is costly to run."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from valleyflow.common.arrays import Floats
from valleyflow.studies.parameter_space import ParameterSpace

# It takes vectors shaped (runs, parameters) and a label that says what the runs are for, and
# returns weighted residuals shaped (runs, measurements), with NaN for a run that failed.
ResidualFunction = Callable[[Floats, str], Floats]
DIFFERENCE_STEP = 0.02  # As a share of each parameter's scale.


class LeastSquaresFit(NamedTuple):
    """The best `vector` of parameters, and the weighted `residuals` of the measurements there.

    `jacobian` has their derivatives, shaped (measurements, parameters), and `history` has the
    objective at each iteration. `converged` is false if the fit ran out of iterations or trials.
    """

    vector: Floats
    residuals: Floats
    jacobian: Floats
    history: list[float]
    converged: bool


class _StopFitting(Exception):
    """Raised from within SciPy's iterations to end them."""


def first_vector(space: ParameterSpace) -> Floats:
    """Return where a fit starts: at the current values, but just off any bound."""
    return np.clip(space.current, space.low + 1e-3 * space.scale, space.high - 1e-3 * space.scale)


def fit_parameters(
    space: ParameterSpace, residuals: ResidualFunction, iterations: int, tolerance: float
) -> LeastSquaresFit:
    """Minimise the squares of the weighted residuals and of the departures from the priors.

    SciPy's trust-region reflective method works on the offset from the first vector. The fit has
    converged when two iterations each lower the objective by less than the share `tolerance`.
    """
    first = first_vector(space)
    prior_weights = np.diag(1 / space.prior)[np.isfinite(space.prior)]
    residuals_at: dict[bytes, Floats] = {}
    history: list[float] = []
    fits: list[LeastSquaresFit] = []

    def misfit(offset: Floats) -> Floats:
        vector = first + offset
        residuals_at[offset.tobytes()] = residuals(vector[None], "trial")[0]
        return np.r_[residuals_at[offset.tobytes()], prior_weights @ (vector - space.start)]

    def jacobian(offset: Floats) -> Floats:
        vector = first + offset
        here = residuals_at[offset.tobytes()]
        matrix = _finite_differences(space, residuals, vector, here, f"iteration {len(fits)}")
        history.append(float(here @ here + np.sum((prior_weights @ (vector - space.start)) ** 2)))
        gains = -np.diff(history[-3:]) / max(history[-1], 1e-300)
        converged = len(gains) == 2 and gains.max() < tolerance
        fits.append(LeastSquaresFit(vector, here, matrix, history, converged))
        if converged or len(fits) > iterations:
            raise _StopFitting
        return np.vstack([matrix, prior_weights])

    # With this scaling, the first step may move every parameter by about its scale.
    scaling = space.scale * np.sqrt(len(first))
    bounds = (space.low - first, space.high - first)
    options = {"x_scale": scaling, "ftol": None, "xtol": 1e-4, "max_nfev": 5 * iterations + 5}
    try:
        result = optimize.least_squares(misfit, 0 * first, jacobian, bounds, **options)
    except _StopFitting:
        return fits[-1]
    return fits[-1]._replace(converged=result.status > 0)


def _finite_differences(
    space: ParameterSpace, residuals: ResidualFunction, vector: Floats, here: Floats, label: str
) -> Floats:
    """Return the Jacobian at a vector whose residuals are `here`, by forward differences.

    They are backward at a bound or where the run fails. Where neither way works, they are zero.
    """
    step = DIFFERENCE_STEP * space.scale
    step[vector + step > space.high] *= -1
    rows = residuals(vector + np.diag(step), label)
    can_reverse = (vector - step >= space.low) & (vector - step <= space.high)
    retry = np.isnan(rows).any(axis=1) & can_reverse
    if retry.any():
        step[retry] *= -1
        rows[retry] = residuals(vector + np.diag(step)[retry], f"{label}, backward")
    return np.nan_to_num((rows - here) / step[:, None]).T
