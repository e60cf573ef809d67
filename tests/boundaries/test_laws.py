"""Each law's slope against finite differences, on every side of its bends."""

from pkgutil import resolve_name

import numpy as np
import pytest

from valleyflow.boundaries.drain import DrainLaw
from valleyflow.boundaries.evapotranspiration import EvapotranspirationLaw
from valleyflow.boundaries.general_head import GeneralHeadLaw
from valleyflow.boundaries.interbeds import CompactionLaw
from valleyflow.boundaries.registry import TYPES
from valleyflow.boundaries.river import RiverLaw
from valleyflow.fem.terms import Law

# None of these is at a bend, which are all at whole numbers.
HEADS = np.arange(0.25, 14, 0.5)
CELLS = np.arange(len(HEADS))


def uniform(*numbers):
    return [np.full(len(CELLS), float(number)) for number in numbers]


# Each law, with its flow at heads of 0.25 and 13.75.
LAWS = [
    (GeneralHeadLaw(CELLS, *uniform(3, 10)), 29.25, -11.25),
    (DrainLaw(CELLS, *uniform(3, 10)), 0, -11.25),
    (RiverLaw(CELLS, *uniform(3, 1, 10, 7)), 3, -11.25),
    (EvapotranspirationLaw(CELLS, *uniform(3, 10, 4)), 0, -12),
]


def test_every_law_is_listed():
    list(map(resolve_name, TYPES))
    ours = {law for law in Law.__subclasses__() if law.__module__.startswith("valleyflow.")}
    # That of compaction has a memory, and is checked in test_interbeds.py.
    assert {type(law) for law, *_ in LAWS} == ours - {CompactionLaw}


@pytest.mark.parametrize(("law", "lowest", "highest"), LAWS)
def test_flow_and_slope(law, lowest, highest):
    flow, slope = law.exchange(HEADS)
    assert flow[[0, -1]] == pytest.approx([lowest, highest])
    differences = (law.exchange(HEADS - 0.01)[0] - law.exchange(HEADS + 0.01)[0]) / 0.02
    assert slope == pytest.approx(differences)
    assert (slope >= 0).all()
    _, low, high = law.ramp()
    assert ((slope > 0) == ((low < HEADS) & (high > HEADS))).all()
