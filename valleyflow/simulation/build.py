"""Building a model from a case, stage by stage, and finding all its problems on the way.

Each stage is attempted in turn. One that fails keeps its InputError, and raises it again in each
stage that needs its result. So every problem that does not hide behind another is reported, once.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import shapely

from valleyflow.aquifer.assembly import Aquifer, build_aquifer
from valleyflow.aquifer.barriers import read_barriers, warn_of_points_on_barriers
from valleyflow.aquifer.initial_heads import read_initial_heads, warn_of_changed_volume
from valleyflow.aquifer.layers import Layers
from valleyflow.boundaries.base import Boundary
from valleyflow.boundaries.outfalls import build_outfalls
from valleyflow.boundaries.placing import build_boundaries
from valleyflow.boundaries.registry import boundary_entries
from valleyflow.boundaries.screens import intakes_of
from valleyflow.boundaries.streams.diversions import Diversion
from valleyflow.boundaries.streams.stream import Stream
from valleyflow.case.files import CaseFiles
from valleyflow.case.schedule import Schedule, make_schedule
from valleyflow.case.schema import Settings
from valleyflow.case.scope import CaseValues
from valleyflow.common.calendar import STEADY_SPAN
from valleyflow.common.errors import InputError, Problem, Stage, attempt, gather_all, under_key
from valleyflow.common.memory import release_free_memory
from valleyflow.common.units import LENGTH
from valleyflow.fem.solution import HEAD, STORAGE, State
from valleyflow.fem.step import anchors_of
from valleyflow.mesh.basin import Basin
from valleyflow.rootzone.balance.variables import PUMPING, RECHARGE, UPTAKE
from valleyflow.rootzone.build import couple_root_zone, with_evapotranspiration_once
from valleyflow.rootzone.surface import build_surface
from valleyflow.simulation.model import Model
from valleyflow.simulation.state import process_state, read_state

if TYPE_CHECKING:
    from valleyflow.boundaries.streams.network import StreamNetwork

# The row of `valleyflow demand` that closes the basin's balance.
STORAGE_CHANGE = "storage change"


class FirstStages(NamedTuple):
    """The first stages of any job: its time, its values, its place, and any state to start from."""

    schedule: Stage[Schedule | None]
    values: CaseValues
    basin: Basin
    saved: Stage[State]


def read_first_stages(files: CaseFiles, earlier_results: Sequence[Path]) -> FirstStages:
    """Attempt the first stages. A mesh is reused from the `earlier_results` if it fits."""
    time = files.settings.time
    schedule = attempt(lambda: None if time is None else make_schedule(time, files.units()))
    try:
        span = transient.span if (transient := schedule()) else STEADY_SPAN
    except InputError:  # The values can still be checked.
        span = STEADY_SPAN
    saved = attempt(read_state, files, span[0])
    return FirstStages(schedule, CaseValues(files, span), Basin(files, earlier_results), saved)


def build_model(files: CaseFiles, earlier_results: Sequence[Path]) -> tuple[Layers, Stage[Model]]:
    """Attempt to build the model. Also return its layers, against which outputs can be checked."""
    settings = files.settings
    schedule, values, basin, saved = read_first_stages(files, earlier_results)
    meshed = attempt(basin.meshed)
    checks = attempt(gather_all, values.check_fields, partial(check_names, settings))
    layers = Layers(values, basin)
    barriers = attempt(read_barriers, layers)
    aquifer = attempt(build_aquifer, layers, barriers)
    release_free_memory()
    initial_head = attempt(read_initial_heads, layers, saved)
    boundaries = attempt(build_boundaries, layers, barriers, boundary_entries(settings))
    diversions, conveyance, land = build_surface(values, basin, schedule, saved)
    streams = attempt(_build_streams, values, basin, boundaries, diversions)
    outfalls = attempt(lambda: build_outfalls(basin, boundaries(), streams()))
    seepage = attempt(lambda: build_boundaries(layers, barriers, conveyance().seepage))
    root_zone = attempt(
        lambda: land and couple_root_zone(layers, land, diversions, streams, conveyance)
    )
    tolerance = attempt(_read_head_tolerance, files)

    def model() -> Model:
        stages = meshed, schedule, checks, aquifer, initial_head, boundaries, streams, seepage
        gather_all(*stages, outfalls, root_zone, tolerance)
        _warn_of_wells_on_barriers(basin, aquifer())
        warn_of_changed_volume(basin, aquifer().convertible, initial_head(), saved())
        basin.nodes().clear_cache()
        return Model(
            files=files,
            meshed=meshed(),
            schedule=schedule(),
            layers=layers,
            aquifer=aquifer(),
            initial_state={HEAD: initial_head().ravel()} | process_state(basin, saved()),
            boundaries=with_evapotranspiration_once(basin, boundaries(), root_zone()) + seepage(),
            intakes=intakes_of(layers, boundaries()),
            streams=streams(),
            outfalls=outfalls(),
            conveyance=conveyance(),
            root_zone=root_zone(),
            head_tolerance=tolerance(),
        )

    return layers, attempt(model)


def check_names(settings: Settings) -> None:
    """Require a name of its own for each boundary and channel, since they share one budget."""
    keys = [("boundary", entry.name) for entry in settings.boundary]
    keys += [("channel", entry.name) for entry in settings.channel]
    names = [STORAGE, RECHARGE, PUMPING, STORAGE_CHANGE, *(name for _, name in keys)]
    names += [UPTAKE] if settings.rootzone and settings.rootzone.capillary_rise else []
    message = "another component of the budget has this name. Choose a new one."
    problems = [
        Problem(message, f"{section}.{name}.name")
        for section, name in keys
        if names.count(name) > 1 or name.startswith("zone:")
    ]
    if problems:
        raise InputError(*problems)


def require_fixed_level(model: Model) -> None:
    """Require storage, or a boundary that holds the head or depends on it, in each part."""
    matrix = model.aquifer.matrix
    is_steady = np.isnan(model.initial_head).any() or model.schedule is None
    fixed = matrix.part_stores & (not is_steady)
    if fixed.all():
        return
    span = model.schedule.steady_span if model.schedule and is_steady else model.span
    cells, _ = anchors_of(term for boundary in model.boundaries for term in boundary.terms(*span))
    fixed[matrix.part_of(cells)] = True
    if not fixed.all():
        x, y = model.meshed.mesh.nodes[np.argmin(fixed[matrix.part_of_node])]
        where = f" in the part of the domain at x = {x:.0f}, y = {y:.0f}" if len(fixed) > 1 else ""
        when = "in the steady state" if is_steady else "since there is no storage"
        message = (
            f"nothing fixes the level of the heads{where} {when}. Add a boundary that holds the "
            "head or depends on it: fixed_head, general_head, river, wadi, stream, lake or drain."
        )
        raise InputError(Problem(message, "boundary"))


def _build_streams(
    values: CaseValues,
    basin: Basin,
    boundaries: Stage[list[Boundary]],
    diversions: Stage[list[Diversion]],
) -> "StreamNetwork | None":
    gather_all(boundaries, diversions)
    if any(isinstance(boundary.entry, Stream) for boundary in boundaries()):
        from valleyflow.boundaries.streams.build import build_network  # It loads Numba.

        return build_network(values, basin, boundaries(), diversions())
    observations = values.files.settings.observations
    if observations and observations.gauges is not None:
        message = 'need a routed stream. Add a [[boundary]] with type = "stream".'
        raise InputError(Problem(message, "observations.gauges"))
    return None


def _warn_of_wells_on_barriers(basin: Basin, aquifer: Aquifer) -> None:
    root_zone = basin.files.settings.rootzone
    if aquifer.barriers and root_zone and root_zone.wells is not None:
        wells = basin.files.features(root_zone.wells)
        points = shapely.get_coordinates(wells.geometry)
        warn_of_points_on_barriers(basin, aquifer.barriers, "rootzone.wells", points, wells.names)


def _read_head_tolerance(files: CaseFiles) -> float:
    with under_key("solver.head_tolerance"):
        tolerance = files.units().quantity(files.settings.solver.head_tolerance, LENGTH)
        if not tolerance > 0:
            raise InputError("must be above 0. Correct it.")
    return tolerance
