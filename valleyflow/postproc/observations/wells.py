"""Observation wells: their heads in the model, and the heads measured in them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from valleyflow.aquifer.barriers import warn_of_points_on_barriers
from valleyflow.aquifer.convertible import ConvertibleLayers
from valleyflow.aquifer.layers import Layers
from valleyflow.aquifer.wells import read_wells, well_weights
from valleyflow.boundaries.multi_aquifer_well import PlacedWells
from valleyflow.boundaries.transfers import WELLS
from valleyflow.case.files import CaseFiles
from valleyflow.case.keys.section import AnyFile
from valleyflow.case.scope import CaseValues
from valleyflow.case.values import Rule, Sites
from valleyflow.case.values.columns import Number, indices_of, look_up, read_columns
from valleyflow.case.values.records import column_in_case_units
from valleyflow.common.arrays import Booleans, Floats, Integers, Objects, sum_by
from valleyflow.common.errors import InputError, gather_all, quoted_list, under_key
from valleyflow.common.units import LENGTH, NUMBER
from valleyflow.fem.solution import SUBSIDENCE, Solution, State
from valleyflow.readers.features import Features
from valleyflow.readers.tables import Table
from valleyflow.simulation.model import Model

WELLS_KEY = "observations.wells"
WEIGHT_COLUMN = Number(Rule(NUMBER, at_least=0), 1.0)
_LEVELS = dict.fromkeys(("threshold", "screen_top", "screen_bottom"), Number(Rule(LENGTH), np.nan))
_LIMITS = {"max_subsidence": Number(Rule(LENGTH, at_least=0), np.nan)}


@dataclass(frozen=True)
class ObservationWells:
    """The wells in the domain. `weights`, shaped (wells, cells), gives the heads in them.

    A well with no threshold, screen or limit to subsidence has NaN there. `measured` has the
    columns name, time, head and weight. `in_well` names any multi-aquifer well whose level is its
    head. `levels` has, by the name of their boundary, those observation wells and the wells they
    are in.
    """

    names: list[str]
    weights: sparse.csr_array
    points: Floats
    thresholds: Floats
    screen_top: Floats
    screen_bottom: Floats
    max_subsidence: Floats
    in_well: Objects
    measured: pd.DataFrame | None
    levels: Mapping[str, tuple[Integers, Integers]] = field(default_factory=dict)

    def heads_after(self, solution: Solution, layers: ConvertibleLayers | None) -> Floats:
        """Return the wells' heads at the end of a step."""
        heads = self.heads(solution.head, layers)
        for boundary, (observed, well) in self.levels.items():
            heads[observed] = solution.details[boundary, WELLS].level[well]
        return heads

    def subsidence(self, state: State, layers: int) -> Floats:
        """Return how far the ground has sunk at the wells."""
        if SUBSIDENCE not in state:
            return np.zeros(len(self.names))
        links = self.weights.tocoo()
        sunk = state[SUBSIDENCE][links.col // layers]
        return sum_by(links.row, links.data * sunk, len(self.names))

    def heads(self, head: Floats, layers: ConvertibleLayers | None) -> Floats:
        """Return the wells' heads. A screen's layers count by their saturated transmissivity."""
        if layers is None:
            return self.weights @ head
        links = self.weights.tocoo()
        well, cell = links.coords
        node, layer = np.divmod(cell, layers.count)
        free = np.flatnonzero(np.isin(layer, layers.layer))
        at = node[free], np.searchsorted(layers.layer, layer[free])
        low = np.fmax(layers.bottom[at], self.screen_bottom[well[free]])
        high = np.fmin(layers.top[at], self.screen_top[well[free]])
        wet = np.ones(len(cell))
        # If all the layers are dry, they count as if all were wet.
        wet[free] = np.clip((head[cell[free]] - low) / np.maximum(high - low, 1e-9), 1e-12, 1)
        _, column = np.unique(well * np.int64(len(layers.top)) + node, return_inverse=True)
        weight = links.data * wet
        weight *= (np.bincount(column, links.data) / np.bincount(column, weight))[column]
        return sum_by(well, weight * head[cell], len(self.names))


def read_observation_wells(layers: Layers) -> ObservationWells | None:
    """Read observations.wells and observations.heads, if the case has them."""
    files = layers.files
    keys = files.settings.observations
    if keys is None or (keys.wells is None and keys.heads is None and keys.gauges is not None):
        return None
    features, names = read_wells(files, keys.wells, WELLS_KEY)
    read_heads = partial(read_measured_heads, layers.values, keys.heads, features, names)
    weights, measured = gather_all(
        partial(well_weights, layers, features, WELLS_KEY),
        lambda: None if keys.heads is None else read_heads(),
    )
    inside = np.flatnonzero(np.diff(weights.indptr))
    with under_key(WELLS_KEY):
        columns = read_columns(features.table, _LEVELS | _LIMITS, files.units(), files.warn)
    threshold, top, bottom, limit = (column[inside] for column in columns.values())
    in_well = np.full(len(inside), "", object)
    if features.table.has("in_well"):
        in_well = features.table.labels("in_well")[inside]
    points = Sites.from_features(features).points[inside]
    names = [names[index] for index in inside]
    return ObservationWells(
        names, weights[inside], points, threshold, top, bottom, limit, in_well, measured
    )


def connect_to_model(wells: ObservationWells, model: Model) -> ObservationWells:
    """Find the wells that the column in_well names, and warn of what the model cannot show."""
    names = np.array(wells.names, object)
    barriers = model.aquifer.barriers
    warn_of_points_on_barriers(model.layers.basin, barriers, WELLS_KEY, wells.points, names)
    if not (model.subsides or np.isnan(wells.max_subsidence).all()):
        model.files.warn(
            f"{WELLS_KEY}: max_subsidence is not used, since the run has no interbeds that compact."
        )
    pumped = [each for each in model.boundaries if isinstance(each, PlacedWells)]
    known = [name for each in pumped for name in each.names]
    named = np.flatnonzero(wells.in_well != "")
    with under_key(WELLS_KEY):
        what = "a multi_aquifer_well in the domain"
        found = look_up(wells.in_well[named], known, lambda n: f"'{names[named[n]]}'", what)
        if (is_shared := np.bincount(indices_of(np.array(known, object), known))[found] > 1).any():
            shared = quoted_list(wells.in_well[named[is_shared]])
            raise InputError(f"in_well: several wells are called {shared}. Give each its own name.")
    found_in = {each.name: indices_of(wells.in_well, list(each.names)) for each in pumped}
    levels = {name: (np.flatnonzero(own >= 0), own[own >= 0]) for name, own in found_in.items()}
    return replace(wells, levels=levels)


def read_measured_heads(
    values: CaseValues, given: AnyFile, wells: Features, well_names: list[str]
) -> pd.DataFrame:
    """Return the heads measured in some wells, with the columns name, time, head and weight."""
    files = values.files
    with under_key("observations.heads"):
        table = files.table(given)
        is_undated = files.settings.time is None and not table.has("date")
        names, times, (heads, depths), weights = gather_all(
            partial(table.labels, "name"),
            partial(np.zeros, len(table)) if is_undated else table.times,
            partial(_heads_and_depths, files, table),
            partial(WEIGHT_COLUMN.read, table, "weight", files.units()),
        )
    well = indices_of(names, well_names)
    if (well < 0).any():
        files.warn(
            f"observations.heads: {table.name} has wells that observations.wells lacks, and they "
            f"are left out: {quoted_list(pd.unique(names[well < 0]))}."
        )
    by_depth = np.isnan(heads) & ~np.isnan(depths) & (well >= 0)
    by_depth &= ~_visit_has_head(table, well, times, heads)
    if by_depth.any():
        ground = values.land_surface().fixed_at(Sites.from_features(wells).take(well[by_depth]))
        heads[by_depth] = ground - depths[by_depth]
        files.warn(
            f"observations.heads: depths in {table.name} are taken from aquifer.top, which "
            "may not be the ground at the well."
        )
    names = np.array(well_names, object)[well]
    measured = pd.DataFrame({"name": names, "time": times, "head": heads, "weight": weights})
    return measured[(well >= 0) & ~np.isnan(heads)]


def _visit_has_head(table: Table, well: Integers, times: Floats, heads: Floats) -> Booleans:
    """Return which rows are of a visit that has a head. The USGS repeats it as a row of depth."""
    if not (table.has("lev_va") or table.has("parameter_code")):
        return np.zeros(len(table), bool)
    clock = table.labels("lev_tm") if table.has("lev_tm") else np.zeros(len(table))
    has_head = pd.Series(~np.isnan(heads))
    return has_head.groupby([well, times, clock]).transform("any").to_numpy()


def _heads_and_depths(files: CaseFiles, table: Table) -> tuple[Floats, Floats]:
    """A table needs a column of heads or one of depths to water."""
    read = partial(column_in_case_units, files.units(), table, dimension=LENGTH)
    blank = np.full(len(table), np.nan)
    if not table.has("depth_to_water"):
        return read("head"), blank
    return read("head") if table.has("head") else blank, read("depth_to_water")
