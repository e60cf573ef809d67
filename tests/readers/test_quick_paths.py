"""The quick ways of reading plain columns and units must agree with the thorough ones."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates

from valleyflow import InputError
from valleyflow.common import units
from valleyflow.readers import dates, numbers, rasters


def outcome(read, *arguments):
    try:
        return [str(value) for value in read(*arguments)]
    except InputError as error:
        return str(error)


@given(
    st.lists(st.text("0012.-+e\n", max_size=6) | st.sampled_from(["1.250", "12.000"]), max_size=3)
)
@settings(max_examples=400, deadline=None, derandomize=True)
def test_plain_numbers_are_read_as_all_others(cells):
    arguments = pd.Series(cells, dtype=object).str.strip(), lambda: None, str
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(numbers, "_plain_numbers", lambda _: None)
        thorough = outcome(numbers.parse_numbers, *arguments)
    assert outcome(numbers.parse_numbers, *arguments) == thorough


@pytest.mark.parametrize(
    "cells",
    [
        ["2020-02-29", "1899-12-31"],
        ["2021-02-29"],
        ["2020-13-01"],
        ["2020-01-01", ""],
        ["2020-01-012020-01-02"],
    ],
)
def test_plain_dates_are_read_as_all_others(cells, monkeypatch):
    arguments = pd.Series(cells), None, str
    quick = outcome(dates.parse_dates, *arguments)
    monkeypatch.setattr(dates, "_ISO_DAYS", dates.re.compile("never"))
    assert quick == outcome(dates.parse_dates, *arguments)


@pytest.mark.parametrize("name", [name for name in units._PLAIN_UNITS if name != "-"])
def test_plain_units_are_pints(name):
    size, *rest = units.parse_unit(f" {name}")
    assert units.parse_unit(name) == (pytest.approx(size, rel=1e-14), *rest)


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (4, 1), (6, 7)])
def test_bilinear_interpolation_is_scipys(shape):
    random = np.random.default_rng(1)
    cells = random.normal(size=shape).astype(np.float32)
    last = np.array(shape)[:, None] - 1
    indices = np.clip(random.uniform(-1, 8, (2, 200)), 0, last)
    expected = map_coordinates(cells, indices, float, order=1, mode="nearest")
    assert rasters._bilinear(cells, indices) == pytest.approx(expected, abs=1e-14)
