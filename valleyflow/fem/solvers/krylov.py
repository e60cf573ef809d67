"""The generalised conjugate residual method, for systems that are not quite symmetric."""

from collections.abc import Callable

import numpy as np

from valleyflow.common.arrays import Floats

Operator = Callable[[Floats], Floats]
_MAX_DIRECTIONS = 40


def workspace(size: int) -> Floats:
    """Return the scratch array that `conjugate_residuals` needs for `size` unknowns.

    It is left uninitialised, so only the rows that come to be used take any memory.
    """
    return np.empty((2, _MAX_DIRECTIONS, size))


def conjugate_residuals(
    apply: Operator, precondition: Operator, residual: Floats, reduction: float, space: Floats
) -> Floats:
    """Solve a non-symmetric system to a relative tolerance by generalised conjugate residuals.

    Returns an x with |b - A x| <= `reduction` |b|, or the best x found if the search directions run
    out first. b is `residual`, `apply` multiplies a vector by A, and `space` comes from
    `workspace`.

    Unlike SciPy's GMRES, this tolerates a preconditioner that rounds, spends no multigrid cycle on
    starting or checking, and wakes no BLAS threads to compete with Numba's.
    """
    directions, images = space
    projections = np.eye(_MAX_DIRECTIONS)
    step_lengths = np.zeros(_MAX_DIRECTIONS)
    remaining = residual.copy()
    remaining_norm = norm(remaining)
    target = reduction * remaining_norm
    count = 0
    while count < _MAX_DIRECTIONS and remaining_norm > target:
        directions[count] = precondition(remaining)
        image = apply(directions[count])
        if count:
            projections[:count, count] = np.einsum("dc,c->d", images[:count], image)
            image -= np.einsum("dc,d->c", images[:count], projections[:count, count])
        scale = norm(image)
        if not scale > 0:
            break
        projections[count, count] = scale
        np.multiply(image, 1 / scale, out=images[count])
        step_lengths[count] = np.einsum("c,c", images[count], remaining)
        remaining -= np.multiply(images[count], step_lengths[count], out=image)
        remaining_norm = norm(remaining)
        count += 1
    weights = np.linalg.solve(projections[:count, :count], step_lengths[:count])
    return np.einsum("dc,d->c", directions[:count], weights)


def norm(vector: Floats) -> float:
    """Return the Euclidean norm of a vector, without waking BLAS threads."""
    return float(np.sqrt(np.einsum("c,c", vector, vector)))
