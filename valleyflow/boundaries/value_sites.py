"""Where a boundary takes its values: on its features, since a node nearby may be high on a bank."""

from collections.abc import Mapping

import numpy as np

from valleyflow.boundaries.base import BoundaryType
from valleyflow.case.files import CaseFiles
from valleyflow.case.values import CheckedValue, Sites
from valleyflow.case.values.averages import maps_behind
from valleyflow.case.values.maps import CellMap
from valleyflow.common.arrays import Floats
from valleyflow.common.units import LENGTH
from valleyflow.mesh.placement import Placement
from valleyflow.readers.features import POLYGON

# A change in a boundary's mean is reported above so many metres of a level, or this share.
_NOTICEABLE_LEVEL = 0.1
_NOTICEABLE_SHARE = 0.01


def where_values_belong(
    entry: BoundaryType, placement: Placement, values: Mapping[str, CheckedValue]
) -> Placement:
    """Return the placement with its sites moved from the nodes onto the features.

    Of polygons, that is only done for open water whose levels are from a raster. Its nodes on the
    shore take them one cell inside. A drain or a loss from the ground follows the land at the node.
    """
    if entry.values_at == "nodes":
        return placement
    if placement.dimension != POLYGON:
        return entry.on_features(placement)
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
