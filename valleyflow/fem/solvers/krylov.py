"""A loose solution of equations that are not quite symmetric."""

from collections.abc import Callable

import numpy as np

from valleyflow.common.arrays import Floats

Operator = Callable[[Floats], Floats]
_MOST_DIRECTIONS = 40


def workspace(size: int) -> Floats:
    """Only the rows that come to be used take any memory."""
    return np.empty((2, _MOST_DIRECTIONS, size))


def conjugate_residuals(
    apply: Operator, precondition: Operator, residual: Floats, reduction: float, space: Floats
) -> Floats:
    """An x with |b - A x| at most `reduction` |b|, if that can be had.

    This is the generalised conjugate residual method. Unlike SciPy's GMRES it bears a
    preconditioner that rounds, spends no cycle on starting or checking, and wakes no BLAS threads
    to compete with Numba's.
    """
    directions, images = space
    overlaps, lengths = np.eye(_MOST_DIRECTIONS), np.zeros(_MOST_DIRECTIONS)
    left, count = residual.copy(), 0
    size = first = norm(left)
    while count < _MOST_DIRECTIONS and size > reduction * first:
        directions[count] = precondition(left)
        image = apply(directions[count])
        if count:
            overlaps[:count, count] = np.einsum("dc,c->d", images[:count], image)
            image -= np.einsum("dc,d->c", images[:count], overlaps[:count, count])
        if not (scale := norm(image)) > 0:
            break
        overlaps[count, count] = scale
        np.multiply(image, 1 / scale, out=images[count])
        lengths[count] = np.einsum("c,c", images[count], left)
        left -= np.multiply(images[count], lengths[count], out=image)
        size, count = norm(left), count + 1
    weights = np.linalg.solve(overlaps[:count, :count], lengths[:count])
    return np.einsum("dc,d->c", directions[:count], weights)


def norm(vector: Floats) -> float:
    return float(np.sqrt(np.einsum("c,c", vector, vector)))
