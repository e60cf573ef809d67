"""A long list of bad stream lines is cut short, and says so."""

import pytest
from builders import line

from valleyflow import InputError


def test_lines_that_are_not_listed_are_counted(site):
    site.add("west", "fixed_head", geometry=site.west, head=10)
    lines = site.shapes([line((100, y), (900, y)) for y in range(20, 395, 25)])
    keys = {"bed": "15 + x / 1000", "width": 2, "roughness": 0.035, "resistance": 10, "snap": 1}
    site.add("creeks", "stream", geometry=lines, **keys)
    with pytest.raises(InputError, match=r"5 more: .* In all, 15 lines are drawn uphill"):
        site.case().check()
