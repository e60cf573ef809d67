"""Recording heads.nc during a run."""

from contextlib import closing
from typing import Any

import numpy as np

from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import iso
from valleyflow.common.units import DAY
from valleyflow.fem.solution import Role
from valleyflow.postproc.recorder import OutputFolder, Recorder
from valleyflow.postproc.store import layout
from valleyflow.postproc.store.ugrid import HeadsFile
from valleyflow.simulation.model import Model
from valleyflow.simulation.stepping import Period, SolvedStep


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
        self._file.write_layers(model.aquifer.surfaces, start, types)
        self._net, self._gross = np.zeros((2, initial_head.size))
        self._duration = 0.0

    def add(self, step: SolvedStep) -> None:
        """Add up the given flows in each cell."""
        self._duration += step.duration
        for flow in step.solution.flows_in_role(Role.GIVEN):
            volumes = flow.rate * step.duration
            np.add.at(self._net, flow.cells, volumes)
            np.add.at(self._gross, flow.cells, np.abs(volumes, out=volumes))

    def end_period(self, period: Period) -> None:
        """Append the heads."""
        days = (period.end - self.model.span[0]) / DAY if self.model.schedule else 0.0
        self._file.append(days, period.head)

    def conclude(self) -> dict[str, Any]:
        """Write the mean inflow and outflow at each node, in length / time."""
        files = self.model.files
        areas = self.model.meshed.mesh.lump() * files.scale() ** 2
        volumes = np.reshape([self._net, self._gross], (2, len(areas), -1)).sum(axis=2)
        net, gross = volumes / (areas * self._duration)
        self._file.write_rates((gross + net) / 2, (gross - net) / 2, files.units().time)
        return {}
