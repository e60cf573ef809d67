"""A whole MODFLOW 6 simulation: its packages, stress periods, solver and name files."""

from functools import partial
from pathlib import Path

import numpy as np

from valleyflow.boundaries.multi_aquifer_well import PlacedWells
from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.calendar import STEADY_SPAN, dates_of
from valleyflow.common.errors import gather_all, once
from valleyflow.common.units import DAY, YEAR
from valleyflow.exchange.modflow.aquifer import is_anisotropic, write_properties
from valleyflow.exchange.modflow.files import MODEL_NAME, write_blocks, write_package
from valleyflow.exchange.modflow.grid import Grid
from valleyflow.exchange.modflow.packages import StressPackages
from valleyflow.exchange.modflow.solved import stresses_to_export
from valleyflow.exchange.modflow.starting_heads import find_start
from valleyflow.simulation.failures import MOST_HALVINGS
from valleyflow.simulation.model import Model

_TIME_UNITS = {1.0: "SECONDS", 60.0: "MINUTES", 3600.0: "HOURS", DAY: "DAYS", YEAR: "YEARS"}
_OUTPUT_CONTROL = {
    "OPTIONS": [f"HEAD FILEOUT {MODEL_NAME}.hds", f"BUDGETCSV FILEOUT {MODEL_NAME}.budget.csv"],
    "PERIOD 1": ["SAVE HEAD LAST", "PRINT BUDGET LAST"],
}
# The backtracking and the heavier damping of COMPLEXITY COMPLEX make runs slow. Its linear solver
# is kept, since that of MODERATE can divide by zero in dry cells. So is its test for backtracking,
# with a limit that is never reached, since the streams settle much sooner when it is made.
_LIGHT_DAMPING = [
    "UNDER_RELAXATION_THETA 0.9",
    "BACKTRACKING_NUMBER 1",
    "BACKTRACKING_TOLERANCE 1e10",
]


def write_modflow6(model: Model, folder: Path) -> None:
    """Write the same model for MODFLOW 6, with one Voronoi cell for each node.

    Whatever MODFLOW cannot express raises an InputError, and what it approximates gives a warning.
    """
    grid = Grid(model)
    layers = model.aquifer.convertible
    if layers and (layers.flow_top != layers.top).any():
        model.files.warn(
            "MODFLOW 6 lets no water cross where one layer ends and another begins beside it, "
            "so such contacts are walls in the export. Make the two one layer."
        )
    start = once(partial(find_start, model))
    stresses = StressPackages(model, grid, folder, start)
    edges = model.schedule.all_step_edges() if model.schedule else np.array(STEADY_SPAN)

    def write_stresses() -> None:
        for step, (given, shortfall) in enumerate(stresses_to_export(model, edges)):
            stresses.add_step(step, given, shortfall)

    # The stresses come first, since streams may deepen cells.
    _, properties = gather_all(
        write_stresses, lambda: write_properties(model, grid, folder, start())
    )
    changes = {step for package in stresses.all() for step in package.period_blocks}
    period_of_step = _write_stress_periods(model, folder, edges, changes)
    packages = [grid.write(folder), *properties]
    packages.append(write_package(folder, "oc", _OUTPUT_CONTROL))
    packages += [package.write(folder, period_of_step) for package in stresses.all()]
    _write_solver(model, folder)
    _write_name_files(model, folder, packages, stresses.draws_below_base)


def _write_stress_periods(
    model: Model, folder: Path, edges: Floats, changes: set[int]
) -> dict[int, int]:
    """Write the TDIS file, and return the number of each stress period by its first step.

    `edges` has the instants between steps, and `changes` the steps at which any stress changes.
    A period in which stresses change from step to step becomes one stress period for each step.
    """
    time = model.files.settings.time
    seconds = model.files.units().seconds
    options = [f"TIME_UNITS {_TIME_UNITS.get(seconds, 'UNKNOWN')}"]
    first_steps = [0]
    rows = ["1.0 1 1.0"]
    if time is not None:
        options.append(f"START_DATE_TIME {dates_of(edges[0]).astype('datetime64[s]')}")
        varying = [step // time.steps for step in changes if step % time.steps]
        period, step_in_period = np.divmod(np.arange(len(edges) - 1), time.steps)
        first_steps = np.flatnonzero((step_in_period == 0) | np.isin(period, varying)).tolist()
        bounds = [*first_steps, len(edges) - 1]
        lengths = np.diff(edges[bounds]) / seconds
        steps = np.diff(bounds)
        rows = [f"{length} {n} {time.multiplier}" for length, n in zip(lengths, steps, strict=True)]
        even = np.flatnonzero((steps == 1) | (time.multiplier == 1))
        if even.size and (model.aquifer.convertible or model.streams):
            options.append(_write_step_halving(folder, even, (lengths / steps)[even]))
    blocks = {"OPTIONS": options, "DIMENSIONS": [f"NPER {len(rows)}"], "PERIODDATA": rows}
    write_blocks(folder / f"{MODEL_NAME}.tdis", blocks)
    return {step: number for number, step in enumerate(first_steps, 1)}


def _write_step_halving(folder: Path, periods: Integers, step_lengths: Floats) -> str:
    """Write the ATS file, by which MODFLOW halves a step that fails. Return its line in TDIS.

    It serves only stress periods whose steps are equal. `periods` counts them from 0.
    """
    # The period, its first, least and greatest step, and the factors on success and on failure.
    rows = [
        f"{period + 1} {length} {length / 2**MOST_HALVINGS} {length} 1.0 2.0"
        for period, length in zip(periods, step_lengths, strict=True)
    ]
    blocks = {"DIMENSIONS": [f"MAXATS {len(rows)}"], "PERIODDATA": rows}
    write_blocks(folder / f"{MODEL_NAME}.ats", blocks)
    return f"ATS6 FILEIN {MODEL_NAME}.ats"


def _write_solver(model: Model, folder: Path) -> None:
    """Write the IMS file, with the model's head tolerance and a flow tolerance of 0.1 m3/day."""
    units = model.files.units()
    options = ["PRINT_OPTION SUMMARY"]
    nonlinear = [f"OUTER_DVCLOSE {model.head_tolerance}", "OUTER_MAXIMUM 500"]
    linear = ["INNER_MAXIMUM 500", f"INNER_DVCLOSE {model.head_tolerance / 10}"]
    linear.append(f"INNER_RCLOSE {units.seconds / DAY / units.metres**3 / 10}")
    if model.aquifer.convertible:  # The matrix of Newton's method is not symmetric.
        options.append("COMPLEXITY COMPLEX")
        nonlinear += _LIGHT_DAMPING
        linear.append("LINEAR_ACCELERATION BICGSTAB")
    else:
        has_wells = any(isinstance(boundary, PlacedWells) for boundary in model.boundaries)
        method = "BICGSTAB" if has_wells or is_anisotropic(model) else "CG"
        linear += [f"LINEAR_ACCELERATION {method}", "RELAXATION_FACTOR 0.97"]
    blocks = {"OPTIONS": options, "NONLINEAR": nonlinear, "LINEAR": linear}
    write_blocks(folder / f"{MODEL_NAME}.ims", blocks)


def _write_name_files(
    model: Model, folder: Path, packages: list[str], draws_below_base: bool
) -> None:
    """Under-relaxation pushes heads back up to the base, so it is off if they may fall lower."""
    newton = "NEWTON" if draws_below_base else "NEWTON UNDER_RELAXATION"
    options = [newton] if model.aquifer.convertible else []
    write_blocks(folder / f"{MODEL_NAME}.nam", {"OPTIONS": options, "PACKAGES": packages})
    simulation = {
        "OPTIONS": [],
        "TIMING": [f"TDIS6 {MODEL_NAME}.tdis"],
        "MODELS": [f"GWF6 {MODEL_NAME}.nam {MODEL_NAME}"],
        "EXCHANGES": [],
        "SOLUTIONGROUP 1": [f"IMS6 {MODEL_NAME}.ims {MODEL_NAME}"],
    }
    write_blocks(folder / "mfsim.nam", simulation, model.files.settings.title)
