"""The uncertainty of fitted parameters, from the Jacobian at the best fit."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from valleyflow.common.arrays import Floats
from valleyflow.studies.least_squares import LeastSquaresFit
from valleyflow.studies.parameter_space import ParameterSpace


class FitUncertainty(NamedTuple):
    """The linear statistics of a fit with Jacobian J, in the terms of the parameter vector.

    `standard_error` is s, the root of the sum of squared weighted residuals per degree of freedom.
    `sensitivity` is the root of the diagonal of J'J. The covariance is G (s^2 J'J + P) G, where P
    is the precision of the priors and G = (J'J + P)^-1. For each parameter, `deviation` is its
    standard deviation, `half_width` half the width of its confidence interval, and `verdict` one
    of "estimated", "unseen", "confounded" and "at bound". `correlation` is between all pairs.
    """

    standard_error: float
    sensitivity: Floats
    deviation: Floats
    correlation: Floats
    half_width: Floats
    verdict: np.ndarray


def fit_uncertainty(
    space: ParameterSpace, fit: LeastSquaresFit, measurements: float, level: float = 0.95
) -> FitUncertainty:
    """Return the statistics of a fit, with intervals at a `level` of confidence.

    In the number of `measurements`, those that share a weight count as one.
    """
    scaled = fit.jacobian * space.scale
    data = scaled.T @ scaled
    priors = np.diag((space.scale / space.prior) ** 2)
    # A parameter uses up a measurement as far as the data, and not its prior, determine it.
    set_by_priors = np.trace(np.linalg.pinv(data + priors, hermitian=True) @ priors)
    freedom = max(measurements + set_by_priors - len(space.names), 1)
    # The floor keeps a perfect fit from making rounding look like information.
    error = max(float(np.sqrt(fit.residuals @ fit.residuals / freedom)), 1e-3)
    vague_prior = 1e-6 * np.eye(len(space.names))
    gain = np.linalg.inv(data + priors + error**2 * vague_prior)
    covariance = gain @ (error**2 * data + priors + error**4 * vague_prior) @ gain
    covariance *= np.outer(space.scale, space.scale)
    deviation = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(deviation, deviation)

    # A change of four scales is the whole of a bounded range, or a factor of 100.
    information = data / error**2
    unseen = 4 * np.sqrt(np.diag(information)) < 1
    confounded = np.sqrt(np.diag(np.linalg.inv(information + vague_prior))) > 4
    at_bound = np.minimum(fit.vector - space.low, space.high - fit.vector) < 0.01 * space.scale
    verdicts = {"unseen": unseen, "at bound": at_bound, "confounded": confounded}
    verdict = np.select(list(verdicts.values()), list(verdicts), "estimated")

    # Only the variance that comes from the data's scatter is itself estimated, and needs Student.
    from_priors = np.diag(gain @ priors @ gain) * space.scale**2
    student = stats.t.ppf((1 + level) / 2, freedom)
    gauss = stats.norm.ppf((1 + level) / 2)
    half_width = np.sqrt(student**2 * np.diag(covariance) - (student**2 - gauss**2) * from_priors)
    sensitivity = np.linalg.norm(fit.jacobian, axis=0)
    return FitUncertainty(error, sensitivity, deviation, correlation, half_width, verdict)
