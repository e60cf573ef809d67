"""Where a boundary takes its values: on its features, since a node nearby may be high on a bank."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from valleyflow.boundaries.base import BoundaryType
from valleyflow.case.files import CaseFiles
from valleyflow.case.values import CheckedValue, Sites, apply_matrix
from valleyflow.case.values.averages import maps_behind
from valleyflow.case.values.maps import CellMap
from valleyflow.common.arrays import Floats
from valleyflow.common.units import LENGTH
from valleyflow.mesh.basin import Basin
from valleyflow.mesh.placement import Placement
from valleyflow.readers.features import POLYGON

# A change in a boundary's mean is reported above so many metres of a level, or this share.
_NOTICEABLE_LEVEL = 0.1
_NOTICEABLE_SHARE = 0.01
# The mesh resolves a value if interpolation is nowhere further out than these. Heads jump by
# about as much when a finer mesh comes to resolve it.
_RESOLVED_LEVEL = 0.002
_RESOLVED_SHARE = 1e-3


def where_values_belong(
    basin: Basin, entry: BoundaryType, placement: Placement, values: Mapping[str, CheckedValue]
) -> Placement:
    """Return the placement with its sites moved from the nodes onto the features, if need be.

    There is no need where interpolation between the nodes gives the values on the features, as on
    an even slope. The nodes' own values then go best with their heads.
    """
    mapped = [checked for checked in values.values() if maps_behind(checked.value)]
    if entry.values_at == "nodes" or not mapped:
        return placement
    if placement.dimension == POLYGON:
        moved = _off_the_shore(entry, placement, values)
    else:
        moved = entry.on_features(placement)
    return placement if moved is placement or _resolves(basin, moved.sites, mapped) else moved


def _resolves(basin: Basin, sites: Sites, values: list[CheckedValue]) -> bool:
    """Return whether the values at some sites are those that the nodes around them interpolate."""
    weights = basin.overlay().interpolation(sites.points).tocoo()
    site, node = weights.coords
    sites = replace(sites, ground=None)
    around = replace(sites.take(site), points=basin.mesh().nodes[node])
    interpolate = sparse.csr_array((weights.data, (site, np.arange(len(site)))))
    for checked in values:
        true = sites.sample(checked.value)
        times = true.some_instants(*checked.span)
        from_nodes = apply_matrix(interpolate, around.sample(checked.value))
        share = _RESOLVED_SHARE
        margin = 0.0
        if checked.rule.dimension == LENGTH:
            share = 0.0
            margin = _RESOLVED_LEVEL / basin.files.units().metres
        if not np.allclose(from_nodes.at(times), true.at(times), share, margin, equal_nan=True):
            return False
    return True


def _off_the_shore(
    entry: BoundaryType, placement: Placement, values: Mapping[str, CheckedValue]
) -> Placement:
    """Open water whose levels are from a raster takes them one cell inside its polygons.

    A drain or a loss from the ground follows the land at each node, so its sites stay.
    """
    levels = [checked for checked in values.values() if checked.rule.dimension == LENGTH]
    maps = [each for level in levels for each in maps_behind(level.value)]
    point = placement.sites.points[0]
    cells = [each.cell_size(point) for each in maps if isinstance(each, CellMap)]
    if cells and entry.geometry is not None and (entry.is_surface_water or entry.holds_nodes):
        return placement.within_polygons(min(cells))
    return placement


def report_moved_values(
    files: CaseFiles,
    key: str,
    values: Mapping[str, CheckedValue],
    at_nodes: Placement,
    moved: Placement,
) -> None:
    """Warn if the mean of any value on the features is not what it is at their nodes."""
    if moved is at_nodes:
        return
    for name, checked in values.items():
        if not maps_behind(checked.value):
            continue
        old, new = (_at_start(checked, each.sites) for each in (at_nodes, moved))
        change = np.average(np.nan_to_num(new - old), weights=moved.measure)
        limit = _NOTICEABLE_SHARE * np.average(np.nan_to_num(np.abs(new)), weights=moved.measure)
        if checked.rule.dimension == LENGTH:
            limit = _NOTICEABLE_LEVEL / files.units().metres
        if abs(change) > limit:
            files.warn(
                f"{key}: its {name} is taken on the features, where it differs by {change:.3g} on "
                'average from the nodes beside them. For the nodes\', give values_at = "nodes".'
            )
            break
    at_nodes.sites.clear_cache()


def _at_start(checked: CheckedValue, sites: Sites) -> Floats:
    field = sites.sample(checked.value)
    start, _ = field.within(*checked.span)
    return np.broadcast_to(field.at(np.array([start]))[0], len(sites))
