"""Traced derivatives against finite differences."""

import numpy as np
import pytest

from valleyflow.fem.tracing import Derivative, Traced, lesser, share_of, where

RANDOM = np.random.default_rng(0)
MATRIX = RANDOM.normal(size=(30, 30))
GROUPS = RANDOM.integers(0, 30, 30)
OPERATIONS = {
    "arithmetic": lambda a, b: (2 - a) * b / (a + b) - (-a) ** 2 + MATRIX[0] * b,
    "indices": lambda a, b: (a[GROUPS] * b).sum_by(GROUPS[::-1], 30),
    "matrix": lambda a, b: (a * b).through(MATRIX),
    "limits": lambda a, b: a.clip(1.2, 1.7) * b.ramp(1.1, 0.5),
    "choices": lambda a, b: where(GROUPS > 9, lesser(a, b), share_of(a, b)),
}


@pytest.mark.parametrize("operation", OPERATIONS.values(), ids=OPERATIONS)
def test_derivative_and_transpose(operation):
    values, changes = np.random.default_rng(1).uniform(1, 2, (2, 2, 30))
    inputs = list(map(Traced, values))
    derivative = Derivative(inputs, [operation(*inputs)])
    higher, lower = (operation(*map(Traced, values + e * changes)).value for e in (1e-7, -1e-7))
    (applied,) = derivative.apply(changes)
    assert applied == pytest.approx((higher - lower) / 2e-7, abs=1e-6)
    assert np.sum(derivative.transpose([MATRIX[1]]) * changes) == pytest.approx(MATRIX[1] @ applied)
