"""A case as a model that is ready to solve, or else all its faults."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from valleyflow.aquifer.layers import Aquifer, Layers
from valleyflow.boundaries.base import Stream
from valleyflow.boundaries.placing import Boundary, build_boundaries, check_names
from valleyflow.case.files import CaseFiles
from valleyflow.case.parameters import FittedParameter
from valleyflow.case.schedule import Schedule
from valleyflow.case.scope import Context
from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import ALWAYS
from valleyflow.common.errors import InputError, Problem, gather, gather_all, once, under_key
from valleyflow.common.units import FLOW, LENGTH, VOLUME
from valleyflow.fem.terms import FixedHead, Law, Reaches, Term
from valleyflow.mesh.case_mesh import CaseMesh
from valleyflow.postproc.budgets.aquifer import PUMPING, RECHARGE, STORAGE
from valleyflow.postproc.budgets.zonings import Zonings
from valleyflow.postproc.observations.targets import Targets, read_targets
from valleyflow.postproc.observations.wells import Observations, build_observations
from valleyflow.postproc.pathlines.releases import (
    Release,
    SourceStudy,
    read_releases,
    read_source_studies,
)
from valleyflow.rootzone.channels import Conveyance
from valleyflow.rootzone.coupling import LandStresses, RootZoneModel, build_root_zone
from valleyflow.rootzone.surface import Surface
from valleyflow.simulation.state import State

if TYPE_CHECKING:
    from valleyflow.boundaries.streams.network import StreamNetwork
    from valleyflow.fem.process import Streams

Terms = dict[str, list[Term]]


class Stresses(NamedTuple):
    """The means of an interval: terms by component, and the `runoff` to the streams' stations."""

    terms: Terms
    land: LandStresses | None
    streams: "Streams | None"
    runoff: Floats


@dataclass(frozen=True)
class Model:
    files: CaseFiles
    meshed: CaseMesh
    schedule: Schedule | None
    layers: Layers
    aquifer: Aquifer
    boundaries: list[Boundary]
    streams: "StreamNetwork | None"
    conveyance: Conveyance
    root_zone: RootZoneModel | None
    observations: Observations | None
    zonings: Zonings
    releases: list[Release]
    source_studies: list[SourceStudy]
    head_tolerance: float
    targets: Targets | None
    fitted_parameters: list[FittedParameter]

    @property
    def span(self) -> tuple[float, float]:
        return self.schedule.span if self.schedule else ALWAYS

    @property
    def periods(self) -> int:
        return self.schedule.periods if self.schedule else 1

    @property
    def components(self) -> list[str]:
        """The names in the budget, in the order of the terms, and last storage."""
        root_zone = [RECHARGE, PUMPING] if self.root_zone else []
        return [*(boundary.name for boundary in self.boundaries), *root_zone, STORAGE]

    @property
    def volume_unit(self) -> str:
        """That of the budgets, which in a steady run are rates."""
        return self.files.units().spell(VOLUME if self.schedule else FLOW)

    def stresses(self, start: float, end: float) -> Stresses:
        terms = _held_once({b.name: b.terms(start, end) for b in self.boundaries})
        land = self.root_zone.stresses(start, end) if self.root_zone else None
        terms |= land.terms if land else {}
        if self.streams is None:
            return Stresses(terms, land, None, np.empty(0))
        reaches = [term for of in terms.values() for term in of if isinstance(term, Reaches)]
        runoff, demand = np.zeros(len(self.streams.line)), land.demand if land else np.empty(0)
        if land and self.streams.runoff is not None:
            runoff = self.streams.runoff @ land.runoff
        return Stresses(
            terms, land, self.streams.during(start, end, reaches, runoff, demand), runoff
        )

    def state(self, head: Floats) -> State:
        """That of a run which has ended with these heads."""
        soil = np.empty((0, 2)), np.empty(0, object), np.empty((0, 0))
        if self.root_zone and self.schedule:
            soil = self.root_zone.fields.last_stores()
        head = head.reshape(self.aquifer.network.shape)
        return State(self.meshed.mesh, head, *soil, self.saturated(head))

    def saturated(self, head: Floats) -> float:
        """The wet volume of the convertible layers, in cubic metres."""
        if (layers := self.aquifer.network.convertible) is None:
            return 0.0
        volume = self.meshed.mesh.lump() @ layers.saturated(head).sum(axis=1)
        return float(volume * self.files.frame().metres ** 2 * self.files.units().metres)

    def describe(self, cell: int) -> str:
        node, layer = divmod(cell, self.aquifer.network.shape[1])
        x, y = self.meshed.mesh.nodes[node]
        return f"x = {x:.1f}, y = {y:.1f} in layer {layer + 1}"


def build_model(files: CaseFiles, earlier_results: Sequence[Path]) -> Model:
    context = Context(files, earlier_results)
    layers, surface, settings = Layers(context), Surface(context), files.settings
    boundaries = once(partial(build_boundaries, layers, settings.boundary))
    tasks: dict[str, Callable[[], Any]] = {
        "meshed": context.meshed,
        "schedule": context.schedule,
        "checks": partial(gather_all, context.check_fields, partial(check_names, settings)),
        "aquifer": layers.build,
        "boundaries": boundaries,
        "streams": partial(_streams, surface, boundaries),
        "conveyance": surface.conveyance,
        "seepage": lambda: build_boundaries(layers, surface.conveyance().seepage),
        "root_zone": lambda: settings.rootzone and build_root_zone(layers, surface),
        "observations": lambda: (
            settings.observations and build_observations(layers, settings.observations)
        ),
        "zonings": partial(_zonings, layers),
        "releases": partial(read_releases, layers),
        "source_studies": partial(read_source_studies, layers),
        "head_tolerance": partial(_head_tolerance, files),
    }
    parts = gather(tasks)
    del parts["checks"]
    parts["boundaries"] = parts["boundaries"] + parts.pop("seepage")
    gauges = parts["streams"] and parts["streams"].gauges
    targets = partial(read_targets, context, parts["boundaries"], parts["observations"], gauges)
    parts["targets"], parts["fitted_parameters"] = gather_all(targets, context.fitted_parameters.all)
    model = Model(files, layers=layers, **parts)
    if (state := context.state()) and state.saturated > 0:
        gain = model.saturated(model.aquifer.initial_head) / state.saturated - 1
        if abs(gain) > 0.02:
            files.warn(
                f"time.start_from: the saturated volume is {gain:+.0%} off that run's, for its "
                "mesh or layers differ. Let the heads settle before you use the results."
            )
    return model


def require_level(model: Model) -> None:
    """Every part of the mesh needs storage, or a boundary that depends on head or holds it."""
    network = model.aquifer.network
    steady = np.isnan(model.aquifer.initial_head).any() or model.schedule is None
    fixed = network.part_stores & (not steady)
    if fixed.all():
        return
    span = model.schedule.steady_span if model.schedule and steady else model.span
    for term in (term for boundary in model.boundaries for term in boundary.terms(*span)):
        if isinstance(term, FixedHead | Law | Reaches):
            acting = term.cells[
                ~np.isnan(term.head) if isinstance(term, FixedHead) else term.conductance > 0
            ]
            fixed[network.part_of_node[acting // network.shape[1]]] = True
    if not fixed.all():
        x, y = model.meshed.mesh.nodes[np.argmin(fixed[network.part_of_node])]
        where = f" in the part of the domain at x = {x:.0f}, y = {y:.0f}" if len(fixed) > 1 else ""
        when = "in the steady state" if steady else "since there is no storage"
        message = (
            f"nothing fixes the level of the heads{where} {when}. Add a boundary that holds the "
            "head or depends on it: fixed_head, general_head, river, wadi, stream or drain."
        )
        raise InputError(Problem(message, "boundary"))


def _streams(surface: Surface, boundaries: Callable[[], list[Boundary]]) -> "StreamNetwork | None":
    placed, _ = gather_all(boundaries, surface.diversions)
    if streams := [boundary for boundary in placed if isinstance(boundary.kind, Stream)]:
        from valleyflow.boundaries.streams.network import build_streams  # It loads Numba.

        return build_streams(surface, streams)
    if (observations := surface.context.settings.observations) and observations.gauges is not None:
        message = 'need a routed stream. Add a [[boundary]] with type = "stream".'
        raise InputError(Problem(message, "observations.gauges"))
    return None


def _zonings(layers: Layers) -> Zonings:
    for entry in layers.context.settings.zones:
        with under_key(f"zones.{entry.name}.layers"):
            layers.indices(entry.layers or [1])
    return layers.context.zonings()


def _head_tolerance(files: CaseFiles) -> float:
    with under_key("solver.head_tolerance"):
        tolerance = files.units().quantity(files.settings.solver.head_tolerance, LENGTH)
        if not tolerance > 0:
            raise InputError("must be above 0. Correct it.")
    # A small zone's budget closes only if the heads are right to many more digits.
    return tolerance / 1000 if files.settings.zones else tolerance


def _held_once(terms: Terms) -> Terms:
    """A cell that several fixed heads reach belongs to the first. A blank head holds none."""
    held = np.empty(0, int)
    for of_boundary in terms.values():
        for index, term in enumerate(of_boundary):
            if isinstance(term, FixedHead):
                acting = np.flatnonzero(~np.isnan(term.head))
                cells, first = np.unique(term.cells[acting], return_index=True)
                kept = acting[first[~np.isin(cells, held)]]
                of_boundary[index] = FixedHead(
                    term.cells[kept], term.head[kept], region=term.region[kept]
                )
                held = np.append(held, cells)
    return terms
