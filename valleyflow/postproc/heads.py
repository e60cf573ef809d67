"""Recording heads.nc during a run."""

from contextlib import closing
from typing import Any

import numpy as np

from valleyflow.common.arrays import Floats, sum_by
from valleyflow.common.calendar import iso
from valleyflow.common.units import DAY
from valleyflow.fem.solution import SUBSIDENCE, Role
from valleyflow.postproc.flow_places import FlowPlaces
from valleyflow.postproc.recorder import OutputFolder, Recorder
from valleyflow.postproc.store import layout
from valleyflow.postproc.store.ugrid import HeadsFile
from valleyflow.simulation.model import Model
from valleyflow.simulation.stepping import Period, SolvedStep

# In metres: how far heads may be rounded, in a file that has more than so many of them.
_ROUNDING = 8e-5
_MANY_HEADS = 1_000_000


class HeadRecorder(Recorder):
    """Writes each period's heads, and the mean given flows as maps of recharge and pumping."""

    def __init__(self, model: Model, folder: OutputFolder, initial_head: Floats) -> None:
        self.model = model
        files = model.files
        about = files.settings.title, files.units().length, iso(model.span[0])
        self._file = folder.enter_context(closing(HeadsFile(folder.path / layout.HEADS, *about)))
        self._file.write_mesh(model.meshed.mesh, files.frame().crs, files.frame().metres)
        types: list[str] = [layer.entry.type for layer in model.layers]
        start = initial_head if model.schedule else None
        self._file.write_layers(model.aquifer.surfaces, start, types, _rounding(model))
        self._subsidence: Floats | None = None
        self._places = FlowPlaces()
        self._volumes: dict[int, Floats] = {}
        self._duration = 0.0

    def add(self, step: SolvedStep) -> None:
        """Add up the given flows in each cell, net and gross."""
        self._duration += step.duration
        self._subsidence = step.solution.state.get(SUBSIDENCE)
        for flow in step.solution.flows_in_role(Role.GIVEN):
            number = self._places.number(flow)
            if number not in self._volumes:
                self._volumes[number] = np.zeros((2, len(flow.cells)))
            net, gross = self._volumes[number]
            volumes = flow.rate * step.duration
            net += volumes
            gross += np.abs(volumes, out=volumes)

    def end_period(self, period: Period) -> None:
        """Append the heads, and any subsidence."""
        days = (period.end - self.model.span[0]) / DAY if self.model.schedule else 0.0
        self._file.append(days, period.head, self._subsidence)

    def conclude(self) -> dict[str, Any]:
        """Write the mean inflow and outflow at each node, in length / time."""
        files = self.model.files
        areas = self.model.meshed.mesh.lump() * files.scale() ** 2
        at_nodes = np.zeros((2, len(areas)))
        for number, volumes in self._volumes.items():
            nodes = self._places.flows[number].cells // len(self.model.layers)
            at_nodes += [sum_by(nodes, each, len(areas)) for each in volumes]
        net, gross = at_nodes / (areas * self._duration)
        self._file.write_rates((gross + net) / 2, (gross - net) / 2, files.units().time)
        return {}


def _rounding(model: Model) -> float:
    """Return by how much the stored heads may be changed, in the case's unit of length."""
    rounds = model.files.settings.round_heads
    if rounds is None:
        rounds = model.initial_head.size * model.periods > _MANY_HEADS
    return rounds * _ROUNDING / model.files.units().metres
