"""`valleyflow demand`: the land surface alone, with its pumping and recharge by field."""

from collections.abc import Mapping
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from valleyflow.boundaries.placing import flow_by_feature
from valleyflow.boundaries.registry import boundary_entries
from valleyflow.case.files import CaseFiles
from valleyflow.common.arrays import Floats, sum_by
from valleyflow.common.calendar import dates_of
from valleyflow.common.errors import InputError, Problem, gather_all, gather_each, quoted_list
from valleyflow.common.units import VOLUME, YEAR
from valleyflow.postproc.budgets.demand import DemandBudget, Tables
from valleyflow.postproc.observations.basin_storage import measured_storage
from valleyflow.postproc.store import demand as store
from valleyflow.postproc.store.demand import Demand
from valleyflow.postproc.store.folder import protect_inputs, staging, write_report
from valleyflow.postproc.store.gis import write_layer
from valleyflow.readers.features import POLYGON
from valleyflow.rootzone.surface import build_surface, read_pumping_factor
from valleyflow.runs.reading import read_case
from valleyflow.runs.run import RESULTS_FOLDER, Progress
from valleyflow.simulation.build import check_names, read_first_stages
from valleyflow.version import FORMAT, VERSION

_NEEDS = {"time": "a start and an end", "rootzone": "the land and its weather"}


def demand(
    document: Mapping[str, Any], folder: Path, out: Path, unit: str | None, progress: Progress
) -> Demand:
    """Balance the land by month, and write its tables and maps in a `unit` of volume."""
    progress("Reading", 0, 0)
    budget = read_case(document, folder, partial(_read, unit))
    protect_inputs(out, store.FILE_NAMES, budget.files.inputs(), "demand")
    with staging(out, store.REPORT) as stage:
        names = budget.balance.land.features.names
        months = len(budget.years)
        with closing(store.FieldsFile(stage, names, budget.edges, budget.unit)) as file:

            def on_month(index: int, volumes: Floats) -> None:
                file.append(volumes)
                progress("Solving the root zone", index + 1, months)

            tables = budget.tables(on_month)
        progress("Writing", 0, 0)
        store.write_tables(stage, tables)
        _draw(budget, tables, stage)
        report = _describe(budget) | {"files": sorted(path.name for path in stage.iterdir())}
        write_report(stage / store.REPORT, report)
    return Demand(out, report, tables)


def _read(unit: str | None, files: CaseFiles) -> DemandBudget:
    settings = files.settings
    if lacking := [key for key in _NEEDS if getattr(settings, key) is None]:
        raise InputError(
            *(Problem(f"missing. Demand needs {_NEEDS[key]}.", key) for key in lacking)
        )
    schedule, values, basin, saved = read_first_stages(files, [files.folder / RESULTS_FOLDER])
    _, conveyance_stage, root_zone = build_surface(values, basin, schedule, saved, by_month=True)
    assert root_zone is not None
    balance, conveyance, measured, factor, _, flows = gather_all(
        root_zone.balance,
        conveyance_stage,
        lambda: measured_storage(values, basin, root_zone.land()),
        lambda: 1 / files.units().factor(unit, VOLUME),
        partial(check_names, settings),
        partial(gather_each, partial(flow_by_feature, values, basin), boundary_entries(settings)),
    )
    named = dict(zip((entry.name for entry in settings.boundary), flows, strict=True))
    given = {name: flow for name, flow in named.items() if flow is not None}
    if left_out := [name for name in named if name not in given]:
        files.warn(
            f"The basin's balance leaves out what needs the aquifer: {quoted_list(left_out, 12)}."
        )
    if settings.rootzone and settings.rootzone.allocation == "monthly":
        files.warn(
            'rootzone.allocation = "monthly" needs the aquifer, so only a run follows it. These '
            'figures are those of "planned", with no uptake and no shortage.'
        )
    if settings.diversion:
        files.warn("Diversions are taken to get all they ask for. Only a run knows the streams.")
    pumping_factor = read_pumping_factor(values, root_zone.parcels)
    unit = unit or files.units().unit_name(VOLUME)
    return DemandBudget(files, balance, conveyance, pumping_factor, given, measured, unit, factor)


def _draw(budget: DemandBudget, tables: Tables, stage: Path) -> None:
    """Write the fields' yearly means as a GeoPackage and as maps, and chart the basin's balance."""
    from valleyflow.postproc.report.pictures import draw_balance, draw_fields

    files = budget.files
    fields = budget.balance.land.features
    parcels = budget.balance.parcels
    terms = list(store.FIELD_TERMS)
    volumes = tables["field_by_year"][terms].to_numpy().reshape(-1, len(fields), len(terms))
    means = pd.DataFrame(volumes.sum(axis=0) / (np.ptp(budget.edges) / YEAR), columns=terms)
    area = sum_by(parcels.polygon, parcels.area, len(fields))
    layer = means.assign(field=fields.names, area=area, geometry=fields.geometry)
    crs = fields.crs.to_wkt() if fields.crs else None
    write_layer(stage / store.FIELDS_GEOPACKAGE, "fields", layer, POLYGON, crs)
    per_area = np.where(area > 0, area, np.nan) * budget.factor
    depths = means[["pumping", "recharge"]].div(per_area, axis=0)
    title = files.settings.title
    unit = f"{files.units().length} a year"
    draw_fields(fields.geometry, depths, unit, title, files.frame(), stage / store.MAPS_PICTURE)
    draw_balance(
        tables["basin_by_year"],
        tables["storage"],
        budget.unit,
        title,
        stage / store.BALANCE_PICTURE,
    )


def _describe(budget: DemandBudget) -> dict[str, Any]:
    """Return the entries of demand.json."""
    start, end = map(str, dates_of(budget.edges[[0, -1]]).astype("datetime64[D]"))
    return {
        "format": FORMAT,
        "version": VERSION,
        "title": budget.files.settings.title,
        "unit": budget.unit,
        "start": start,
        "end": end,
        "years": np.ptp(budget.edges) / YEAR,
        "inputs": budget.files.hashes(),
        "warnings": budget.files.warnings,
    }
