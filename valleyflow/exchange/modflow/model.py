"""The same model for MODFLOW 6, with one Voronoi cell for each node."""

from collections import deque
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from valleyflow.boundaries.transfers import ROUTED
from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Booleans, Floats
from valleyflow.common.calendar import STEADY_SPAN, dates_of
from valleyflow.common.errors import InputError, Problem, gather_all
from valleyflow.common.units import DAY, YEAR
from valleyflow.exchange.modflow.files import array_bytes, layered_array, write_binary, write_blocks
from valleyflow.exchange.modflow.packages import StressPackages
from valleyflow.mesh.voronoi import VoronoiCells, voronoi_cells
from valleyflow.simulation.model import Model
from valleyflow.simulation.stepping import Simulation, SolvedStep

MODEL = "model"
_LENGTH_UNITS = {1.0: "METERS", 0.3048: "FEET", 0.01: "CENTIMETERS"}
_SYMMETRIC = ["LINEAR_ACCELERATION CG", "RELAXATION_FACTOR 0.97"]
_TIME_UNITS = {1.0: "SECONDS", 60.0: "MINUTES", 3600.0: "HOURS", DAY: "DAYS", YEAR: "YEARS"}


def write_modflow6(model: Model, folder: Path) -> None:
    cells = voronoi_cells(model.meshed.mesh)
    stresses = StressPackages(model, cells.areas * model.files.scale() ** 2, folder)
    edges = model.schedule.all_step_edges() if model.schedule else np.array(STEADY_SPAN)

    def write_stresses() -> None:
        shortfalls = _shortfalls(model, len(edges) - 1)
        for step, (start, end) in enumerate(pairwise(edges)):
            stresses.add_step(step, start, end, shortfalls[step])

    packages, _ = gather_all(lambda: _write_properties(model, folder), write_stresses)
    changing: list[Any] = [*stresses.packages.values(), *filter(None, [stresses.streams])]
    changes = {step for package in changing for step in package.changes}
    period_of = _write_time(model, folder, edges, changes)
    packages = [_write_grid(model, cells, folder), *packages, _write_output_control(folder)]
    packages += [package.write(folder, period_of) for package in changing]
    options = ["NEWTON UNDER_RELAXATION"] * bool(model.aquifer.convertible)
    write_blocks(folder / f"{MODEL}.nam", {"OPTIONS": options, "PACKAGES": packages})
    _write_simulation(model, folder)


def _shortfalls(model: Model, steps: int) -> Floats:
    """Those of the diversions in each step, if MODFLOW could not allow for them by itself."""
    diversions = model.streams.diversions if model.streams else []
    shortfalls = np.zeros((steps, sum(len(entry.names) for entry in diversions)))
    if not any(
        (d.district >= 0).any() or d.minimum_flow.mean(*model.span).any() for d in diversions
    ):
        return shortfalls
    model.files.warn(
        "MODFLOW 6 neither pumps a diversion's shortfall nor leaves a minimum flow, so the case "
        "was solved, and those amounts are written as valleyflow found them."
    )
    simulation, solved = Simulation(model), []

    def keep(step: SolvedStep) -> None:
        streams = step.stresses.streams
        assert streams is not None
        lacking = streams.values.request - step.solution.details[ROUTED].loss
        solved.append((step.duration, lacking[streams.diversions]))

    simulation.begin()
    deque(simulation.periods(keep), 0)
    durations, amounts = map(np.array, zip(*solved, strict=True))
    # Steps that were cut are put together again.
    edges = model.schedule.all_step_edges() if model.schedule else np.array([0.0, 1.0])
    middles = (np.cumsum(durations) - durations / 2) / durations.sum()
    step = np.searchsorted((edges[1:] - edges[0]) / np.ptp(edges), middles)
    np.add.at(shortfalls, step, amounts * (durations / np.bincount(step, durations)[step])[:, None])
    return shortfalls


def _write_package(folder: Path, kind: str, blocks: dict[str, list[str]]) -> str:
    write_blocks(folder / f"{MODEL}.{kind}", blocks)
    return f"{kind.upper()}6 {MODEL}.{kind} {kind}"


def _write_grid(model: Model, cells: VoronoiCells, folder: Path) -> str:
    (nodes, layers), scale = model.aquifer.matrix.shape, model.files.scale()
    surfaces, active = model.aquifer.surfaces, _active(model)
    if not model.layers.present().all():
        surfaces = surfaces[:, :1] - np.pad(
            np.cumsum(_thickness(model) * active, 1), ((0, 0), (1, 0))
        )
    rings = np.split((cells.corners + 1).astype(str), np.flatnonzero(np.diff(cells.cell)) + 1)
    centres = zip((model.meshed.mesh.nodes * scale).tolist(), rings, strict=True)
    top = write_binary(folder, "arrays/top.bin", array_bytes(surfaces[:, 0]))
    unit = _LENGTH_UNITS.get(round(model.files.units().metres, 9), "UNKNOWN")
    blocks = {
        "OPTIONS": [f"LENGTH_UNITS {unit}"],
        "DIMENSIONS": [f"NLAY {layers}", f"NCPL {nodes}", f"NVERT {len(cells.vertices)}"],
        "GRIDDATA": ["TOP", top, *layered_array(folder, "BOTM", surfaces[:, 1:])],
        "VERTICES": [
            f"{n} {x} {y}" for n, (x, y) in enumerate((cells.vertices * scale).tolist(), 1)
        ],
        "CELL2D": [
            f"{n} {x} {y} {len(ring)} {' '.join(ring[::-1])}"  # MODFLOW goes clockwise.
            for n, ((x, y), ring) in enumerate(centres, 1)
        ],
    }
    if not active.all():
        # Water passes through an absent layer that has others above and below it.
        between = (active.cumsum(axis=1) > 0) & (active[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)
        blocks["GRIDDATA"] += layered_array(folder, "IDOMAIN", np.where(active, 1, -1 * between))
    return _write_package(folder, "disv", blocks)


def _write_properties(model: Model, folder: Path) -> list[str]:
    """A cell takes the means over the elements round its node."""
    mesh, layers = model.meshed.mesh, list(model.layers)
    elements, areas = Sites(mesh.centroids), mesh.lump()

    def mean(name: str, power: int) -> Floats:
        """Weighted by thickness: arithmetic for a power of 1, harmonic for -1."""
        pairs = ((k.at("thickness", elements), k.at(name, elements)) for k in layers)
        return np.column_stack(
            [(mesh.lump(b * v**power) / mesh.lump(b)) ** power for b, v in pairs]
        )

    thickness = _thickness(model)
    kh = kv = mean("kh", 1)
    if any(layer.gives("resistance") for layer in layers[:-1]):
        resistance = (areas * model.files.scale() ** 2)[:, None] / model.aquifer.matrix.vertical[
            :, :-1
        ]
        kv = thickness / (2 * _half_resistances(model, resistance))
    elif len(layers) > 1:
        kv = mean("kv", -1)
    kinds = [f"CONSTANT {int(layer.is_convertible)}" for layer in layers]
    flow = [
        "ICELLTYPE LAYERED",
        *kinds,
        *layered_array(folder, "K", kh),
        *layered_array(folder, "K33", kv),
    ]
    start = layered_array(folder, "STRT", _starting_heads(model))
    packages = [
        _write_package(folder, "npf", {"OPTIONS": [], "GRIDDATA": flow}),
        _write_package(folder, "ic", {"OPTIONS": [], "GRIDDATA": start}),
    ]
    if model.schedule:
        packages.append(_write_storage(model, folder, kinds))
    return packages


def _write_storage(model: Model, folder: Path, kinds: list[str]) -> str:
    network, options = model.aquifer.matrix, ["STORAGECOEFFICIENT"]
    areas = model.meshed.mesh.lump()[:, None] * model.files.scale() ** 2
    elastic, arrays = network.storage.copy(), ["ICONVERT LAYERED", *kinds]
    if layers := model.aquifer.convertible:
        drainable = np.zeros(network.shape)
        elastic[:, layers.layer], drainable[:, layers.layer] = layers.elastic, layers.drainable
        options.append("SS_CONFINED_ONLY")
        arrays += layered_array(folder, "SY", drainable / areas)
    arrays += layered_array(folder, "SS", elastic / areas)
    blocks = {"OPTIONS": options, "GRIDDATA": arrays, "PERIOD 1": ["TRANSIENT"]}
    return _write_package(folder, "sto", blocks)


def _starting_heads(model: Model) -> Floats:
    """For a steady run they are only a guess."""
    head = model.initial_head
    if model.schedule and np.isnan(head).any():
        (simulation := Simulation(model)).begin()
        return simulation.head
    head, surfaces = head.copy(), model.aquifer.surfaces
    # A dry start keeps a trace of water on the base, since MODFLOW may fail with none.
    free, lowest = ~model.layers.confined, surfaces[:, -1:] + model.layers.least_thickness
    head[:, free] = np.maximum(head[:, free], lowest)
    return np.where(np.isnan(head), surfaces[:, :1], head)


def _thickness(model: Model) -> Floats:
    return np.maximum(-np.diff(model.aquifer.surfaces, axis=1), model.layers.least_thickness)


def _active(model: Model) -> Booleans:
    """Absent cells stay, very thin, where they carry a resistance or no other is present."""
    present = model.layers.present()
    resisting = any(layer.gives("resistance") for layer in list(model.layers)[:-1])
    return present | ~present.any(axis=1, keepdims=True) | resisting


def _half_resistances(model: Model, resistance: Floats) -> Floats:
    """Positive r for each layer, such that r[k] + r[k + 1] is the resistance between the two.

    The others alternately fall and rise with r[0], which is put in the middle of its range.
    """
    sign = (-1.0) ** np.arange(resistance.shape[1] + 1)
    limit = np.pad(np.cumsum(resistance * sign[:-1], axis=1), ((0, 0), (1, 0)))
    low, high = limit[:, ::2].max(axis=1), limit[:, 1::2].min(axis=1)
    if (low >= high).any():
        node = int(np.argmax(low >= high))
        number = next(n for n, k in enumerate(list(model.layers), 1) if k.gives("resistance"))
        message = (
            "MODFLOW 6 has only vertical conductivities, and none give these resistances at "
            f"{model.describe(node * len(sign) + number - 1)}. Make each aquitard a layer."
        )
        raise InputError(Problem(message, f"layer.{number}.resistance"))
    return sign * ((low + high)[:, None] / 2 - limit)


def _write_time(model: Model, folder: Path, edges: Floats, changes: set[int]) -> dict[int, int]:
    """Write the stress periods, and return the number of each by its first step.

    A period in which stresses change from step to step becomes one stress period for each.
    """
    time, seconds = model.files.settings.time, model.files.units().seconds
    options = [f"TIME_UNITS {_TIME_UNITS.get(seconds, 'UNKNOWN')}"]
    firsts, rows = [0], ["1.0 1 1.0"]
    if time is not None:
        options.append(f"START_DATE_TIME {dates_of(edges[0]).astype('datetime64[s]')}")
        varying = {step // time.steps for step in changes if step % time.steps}
        firsts = [
            s for s in range(len(edges) - 1) if s % time.steps == 0 or s // time.steps in varying
        ]
        rows = [
            f"{(edges[last] - edges[first]) / seconds} {last - first} {time.multiplier}"
            for first, last in pairwise([*firsts, len(edges) - 1])
        ]
    blocks = {"OPTIONS": options, "DIMENSIONS": [f"NPER {len(rows)}"], "PERIODDATA": rows}
    write_blocks(folder / f"{MODEL}.tdis", blocks)
    return {step: number for number, step in enumerate(firsts, 1)}


def _write_output_control(folder: Path) -> str:
    files = [f"HEAD FILEOUT {MODEL}.hds", f"BUDGETCSV FILEOUT {MODEL}.budget.csv"]
    return _write_package(
        folder, "oc", {"OPTIONS": files, "PERIOD 1": ["SAVE HEAD LAST", "PRINT BUDGET LAST"]}
    )


def _write_simulation(model: Model, folder: Path) -> None:
    tolerance, units = model.head_tolerance, model.files.units()
    newton = model.aquifer.convertible is not None
    solver = {
        "OPTIONS": ["PRINT_OPTION SUMMARY", *["COMPLEXITY COMPLEX"] * newton],
        "NONLINEAR": [f"OUTER_DVCLOSE {tolerance}", "OUTER_MAXIMUM 500"],
        "LINEAR": [
            "INNER_MAXIMUM 500",
            f"INNER_DVCLOSE {tolerance / 10}",
            f"INNER_RCLOSE {units.seconds / DAY / units.metres**3 / 10}",
            *(["LINEAR_ACCELERATION BICGSTAB"] if newton else _SYMMETRIC),
        ],
    }
    write_blocks(folder / f"{MODEL}.ims", solver)
    simulation = {
        "OPTIONS": [],
        "TIMING": [f"TDIS6 {MODEL}.tdis"],
        "MODELS": [f"GWF6 {MODEL}.nam {MODEL}"],
        "EXCHANGES": [],
        "SOLUTIONGROUP 1": [f"IMS6 {MODEL}.ims {MODEL}"],
    }
    write_blocks(folder / "mfsim.nam", simulation, model.files.settings.title)
