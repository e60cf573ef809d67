"""A new type of boundary is one file and one line in the registry. This file defines two."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pytest
import shapely
from builders import net, node_heads

from valleyflow import InputError
from valleyflow.boundaries import registry
from valleyflow.boundaries.base import ELEVATION, BoundaryType
from valleyflow.case.keys.section import AnyValue
from valleyflow.case.values.fields import product
from valleyflow.case.values.rules import Rule
from valleyflow.common.units import AREA, VELOCITY
from valleyflow.fem.process import Process
from valleyflow.fem.solution import Flow, Role
from valleyflow.fem.terms import CellTerm, Law, Ramp


@dataclass(eq=False)
class SpringLaw(Law):
    """Q = -C max(h - elevation, 0)^2."""

    elevation: np.ndarray

    def exchange(self, head):
        height = np.maximum(head - self.elevation, 0)
        return -self.conductance * height**2, 2 * self.conductance * height

    def ramp(self):
        return Ramp(self.conductance, self.elevation, np.inf)


class Spring(BoundaryType):
    type: Literal["spring"]
    elevation: AnyValue = None
    coefficient: AnyValue = None

    def rules(self, dimension):
        coefficient = Rule(VELOCITY.per_length(dimension), above=0)
        return {"elevation": ELEVATION, "coefficient": coefficient}

    def prepare(self, values, extent):
        return values | {"coefficient": product(values["coefficient"], extent.measure)}

    def terms(self, cells, mean):
        return [SpringLaw(cells, mean["coefficient"], mean["elevation"])]


@dataclass(eq=False)
class TankProcess(CellTerm, Process):
    """One store of area A and level s, tied to all its cells: A ds/dt = sum of C (h - s)."""

    conductance: np.ndarray
    area: float

    def begin(self, start, storage_rate):
        self.before = start.get("tank level", np.array([0.0]))
        self.storing = self.area * storage_rate
        self.share = self.conductance / (self.storing + self.conductance.sum())

    def level(self, head):
        return self.before + self.share @ (head[self.cells] - self.before)

    def linearise(self, head, equations):
        equations.inflow[self.cells] += self.conductance * (self.level(head) - head[self.cells])
        equations.local[self.cells] += self.conductance

    def apply_jacobian(self, change, inflow, transfers):
        inflow[self.cells] += self.conductance * (self.share @ change[self.cells])

    apply_transpose = apply_jacobian

    def report(self, solution):
        level = solution.state["tank level"] = self.level(solution.head)
        rate = self.conductance * (level - solution.head[self.cells])
        solution.flows.append(Flow("tank storage", Role.STORAGE, self.cells, rate))


class Tank(BoundaryType):
    type: Literal["tank"]
    area: AnyValue = None

    def rules(self, dimension):
        return {"area": Rule(AREA, above=0)}

    def prepare(self, values, extent):
        return values | {"measure": extent.measure}

    def terms(self, cells, mean):
        return [TankProcess(cells, mean["measure"] / 100, mean["area"][0])]


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(
        registry, "TYPES", [*registry.TYPES, f"{__name__}:Spring", f"{__name__}:Tank"]
    )


@pytest.mark.parametrize("layer", [{}, {"type": "convertible"}])
def test_a_new_law_works_in_both_solvers_and_in_every_output(site, layer):
    """The rain leaves where 0.001 = 0.00025 (h - 10)^2, so h = 12."""
    site.settings["layer"][0] |= layer | {"porosity": 0.2}
    site.add("rain", "flux", rate=0.001)
    site.add("springs", "spring", elevation="10 m", coefficient=0.00025)
    west = site.shapes(shapely.box(0, 0, 333, 400), name=["west"])
    results = site.run({"zones": [{"name": "z", "geometry": west}]})
    assert node_heads(results)[2] == pytest.approx(12, abs=1e-4)
    assert net(results, "springs") == pytest.approx([-400])
    zone = results.zone_budget.query("zone == 'west' and component == 'springs'")
    assert zone.outflow.item() == pytest.approx(133.2, rel=1e-4)


def test_its_keys_are_checked_like_any_others(site):
    site.add("springs", "spring", elevation=10, coeficient=1)
    with pytest.raises(InputError, match=r"springs.coeficient: unknown key.*'coefficient'"):
        site.run()
    with pytest.raises(InputError, match=r"springs.coefficient: is -1, but must be above 0"):
        site.run({"boundary.springs.coeficient": None, "boundary.springs.coefficient": -1})


@pytest.fixture
def tank(site):
    """The tank stores as much as the aquifer. Each implicit step halves the gap between them."""
    site.add("tank", "tank", area=40_000)
    site.transient("2020-01-01", "2020-01-21", "5 day", 8)
    return site


def test_a_coupled_process_carries_its_state_and_names_its_storage(tank):
    results = tank.run()
    assert net(results, "tank storage") == pytest.approx(-80_000 / 2 ** np.arange(4), rel=1e-4)
    assert node_heads(results)[2] == pytest.approx(4.25, abs=1e-3)


def test_its_state_survives_an_interruption_and_a_restart(tank):
    def interrupt(stage, done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tank.case().run(progress=interrupt)
    resumed = tank.case().run(resume=True)
    assert resumed.report["resumed_steps"] == 2
    assert node_heads(resumed)[2] == pytest.approx(4.25, abs=1e-3)
    tank.case({"time.end": "2020-01-11"}).run(tank.folder / "first")
    second = tank.run({"time.start": "2020-01-11", "time.start_from": "first"})
    assert node_heads(second)[2] == pytest.approx(4.25, abs=1e-3)
