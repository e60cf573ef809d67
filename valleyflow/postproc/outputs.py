"""What a case asks to have reported: wells, zones, particles, sources and targets.

These are read after the model is built, and the model never sees them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from valleyflow.aquifer.layers import Layers
from valleyflow.common.errors import Stage, attempt, gather_all
from valleyflow.postproc.budgets.aquifer import BudgetRecorder
from valleyflow.postproc.budgets.basin import BasinRecorder
from valleyflow.postproc.budgets.land import ChannelRecorder, DistrictRecorder
from valleyflow.postproc.budgets.reaches import ReachRecorder
from valleyflow.postproc.budgets.regions import Regions, ZoneRegions
from valleyflow.postproc.budgets.shortfalls import ShortfallRecorder
from valleyflow.postproc.budgets.water_bodies import BodyRecorder
from valleyflow.postproc.budgets.zonings import Zoning, read_zonings
from valleyflow.postproc.heads import HeadRecorder
from valleyflow.postproc.observations.hydrographs import WellHeads, WellRecorder
from valleyflow.postproc.observations.subsidence import SubsidenceRecorder
from valleyflow.postproc.observations.target_series import TargetRecorder
from valleyflow.postproc.observations.targets import Targets, read_targets
from valleyflow.postproc.observations.wells import (
    ObservationWells,
    connect_to_model,
    read_observation_wells,
)
from valleyflow.postproc.pathlines.releases import ParticlePlan, read_particle_plan
from valleyflow.postproc.plausibility.check import PlausibilityCheck
from valleyflow.postproc.recorder import OutputFolder, Recorder
from valleyflow.simulation.model import Model
from valleyflow.simulation.stepping import Simulation


@dataclass(frozen=True)
class Outputs:
    """The optional outputs of a case, read and checked."""

    wells: ObservationWells | None
    zonings: list[Zoning]
    particles: ParticlePlan | None
    targets: Targets | None


def read_outputs(layers: Layers, model: Stage[Model]) -> Outputs:
    """Read the outputs. What needs the whole model waits for its problems."""
    on_their_own = attempt(read_observation_wells, layers)

    def wells() -> ObservationWells | None:
        found = on_their_own()
        return found and connect_to_model(found, model())

    return Outputs(
        *gather_all(
            wells,
            partial(read_zonings, layers),
            partial(read_particle_plan, layers),
            lambda: read_targets(model(), wells()),
        )
    )


def open_recorders(
    simulation: Simulation, outputs: Outputs, folder: OutputFolder
) -> Iterator[Recorder]:
    """Yield the recorders that a case needs, for a simulation that has begun."""
    model = simulation.model
    well_heads = WellHeads(simulation, outputs.wells)
    yield well_heads
    yield HeadRecorder(model, folder, simulation.head)
    yield BudgetRecorder(model, folder)
    yield ReachRecorder(model, folder)
    yield WellRecorder(model.files, folder, well_heads)
    if outputs.wells and model.subsides:
        yield SubsidenceRecorder(model.files, folder, well_heads)
    yield PlausibilityCheck(model, outputs.wells)
    if outputs.targets:
        yield TargetRecorder(model, folder, outputs.targets, well_heads)
    if model.root_zone:
        yield DistrictRecorder(model, folder, model.root_zone.balance.land.districts)
    if model.conveyance.budgets:
        yield ChannelRecorder(model, folder)
    regions = [Regions(model)]
    if outputs.zonings:
        from valleyflow.postproc.budgets.zones import ZoneRecorder  # It loads Numba.

        zones = ZoneRecorder(model, folder, outputs.zonings)
        regions += [ZoneRegions(model, budget) for budget in zones.budgets]
        yield zones
    yield BasinRecorder(model, folder, regions)
    yield BodyRecorder(model, folder)
    if model.aquifer.convertible:
        yield ShortfallRecorder(model, folder)
    if model.streams:
        from valleyflow.postproc.budgets.streams import StreamRecorder  # It loads Numba.

        yield StreamRecorder(model.streams, folder)
    if outputs.particles:
        from valleyflow.postproc.pathlines.tracker import Tracker  # It loads Numba.

        yield Tracker(model, folder, outputs.particles)
