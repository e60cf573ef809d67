"""Bounded least squares on a model that is dear to run, and the linear statistics of its result."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

from valleyflow.common.arrays import Floats
from valleyflow.studies.space import Space

# Weighted residuals for each of several vectors, NaN for a run that failed, and what they are for.
Residuals = Callable[[Floats, str], Floats]
_STEP = 0.02


@dataclass(frozen=True)
class Fit:
    """The best vector, with the residuals and the Jacobian of the data there.

    `history` has the objective at each iteration.
    """

    vector: Floats
    residuals: Floats
    jacobian: Floats
    history: list[float]
    converged: bool


class _Enough(Exception):
    pass


def inside(space: Space) -> Floats:
    """The present vector, just off any bound that it is on."""
    return np.clip(space.present, space.low + 1e-3 * space.scale, space.high - 1e-3 * space.scale)


def fit(space: Space, residuals: Residuals, iterations: int, tolerance: float) -> Fit:
    """Minimise the squares of the weighted residuals and of the departures from the priors."""
    first = inside(space)
    pull, known = np.diag(1 / space.prior)[np.isfinite(space.prior)], {}
    fits: list[Fit] = []

    def misfit(offset: Floats) -> Floats:
        known[offset.tobytes()] = found = residuals((first + offset)[None], "trial")[0]
        return np.r_[found, pull @ (first + offset - space.start)]

    def jacobian(offset: Floats) -> Floats:
        vector, here = first + offset, known[offset.tobytes()]
        matrix = _differences(space, residuals, vector, here, f"iteration {len(fits)}")
        objective = float(here @ here + np.sum((pull @ (vector - space.start)) ** 2))
        history = [*(fits[-1].history if fits else []), objective]
        gains = -np.diff(history[-3:]) / max(objective, 1e-300)
        fits.append(Fit(vector, here, matrix, history, len(gains) == 2 and gains.max() < tolerance))
        if fits[-1].converged or len(fits) > iterations:
            raise _Enough
        return np.vstack([matrix, pull])

    # The first step may then move every parameter by about its scale.
    reach, bounds = space.scale * np.sqrt(len(first)), (space.low - first, space.high - first)
    with contextlib.suppress(_Enough):
        options = {"x_scale": reach, "ftol": None, "xtol": 1e-4, "max_nfev": 5 * iterations + 5}
        status = optimize.least_squares(misfit, 0 * first, jacobian, bounds, **options).status
        last = fits[-1]
        return Fit(last.vector, last.residuals, last.jacobian, last.history, status > 0)
    return fits[-1]


def _differences(
    space: Space, residuals: Residuals, at: Floats, here: Floats, label: str
) -> Floats:
    """Forward differences, or backward ones at a bound or where the run fails. Else zero."""
    step = _STEP * space.scale * np.where(at + _STEP * space.scale > space.high, -1, 1)
    rows = residuals(at + np.diag(step), label)
    again = np.isnan(rows).any(axis=1) & (at - step >= space.low) & (at - step <= space.high)
    if again.any():
        step[again] *= -1
        rows[again] = residuals(at + np.diag(step)[again], f"{label}, backward")
    return np.nan_to_num((rows - here) / step[:, None]).T


@dataclass(frozen=True)
class Uncertainty:
    """The covariance is G (s2 J'J + P) G, with P the priors' precision and G = (J'J + P)^-1.

    `sensitivity` is the root of the diagonal of J'J. `verdict` says what the data tell of each.
    """

    standard_error: float
    sensitivity: Floats
    covariance: Floats
    half_width: Floats
    verdict: np.ndarray

    @property
    def correlation(self) -> Floats:
        spread = np.sqrt(np.diag(self.covariance))
        return self.covariance / np.outer(spread, spread)


def uncertainty(space: Space, found: Fit, measurements: float, level: float = 0.95) -> Uncertainty:
    """`measurements` counts those that share a weight as one."""
    sensitivity, scaled = np.linalg.norm(found.jacobian, axis=0), found.jacobian * space.scale
    data, priors = scaled.T @ scaled, np.diag((space.scale / space.prior) ** 2)
    # A parameter uses up a measurement as far as the data, and not its prior, determine it.
    held = np.trace(np.linalg.pinv(data + priors, hermitian=True) @ priors)
    freedom = max(measurements + held - len(space.names), 1)
    # The floor keeps a perfect fit from making rounding look like information.
    error = max(float(np.sqrt(found.residuals @ found.residuals / freedom)), 1e-3)
    normal, vague = data / error**2, 1e-6 * np.eye(len(space.names))
    gain = np.linalg.inv(data + priors + error**2 * vague)
    covariance = gain @ (error**2 * data + priors + error**4 * vague) @ gain
    covariance *= np.outer(space.scale, space.scale)
    # A change of four scales is the whole of a bounded range, or a factor of 100.
    unseen = 4 * np.sqrt(np.diag(normal)) < 1
    confounded = np.sqrt(np.diag(np.linalg.inv(normal + vague))) > 4
    at_bound = np.minimum(found.vector - space.low, space.high - found.vector) < 0.01 * space.scale
    verdict = np.select(
        [unseen, at_bound, confounded], ["unseen", "at bound", "confounded"], "estimated"
    )
    # Only what comes from the data's scatter is itself an estimate.
    of_priors = np.diag(gain @ priors @ gain) * space.scale**2
    student, gauss = stats.t.ppf((1 + level) / 2, freedom), stats.norm.ppf((1 + level) / 2)
    half_width = np.sqrt(student**2 * np.diag(covariance) - (student**2 - gauss**2) * of_priors)
    return Uncertainty(error, sensitivity, covariance, half_width, verdict)
