"""Sharing a solved flow among the areas of a zoning, by where its features lie.

The model is built without the zones. Afterwards each feature is cut at their borders, and the flow
at each node is divided as the feature's count, length or area at that node is.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from valleyflow.common.arrays import Floats, Integers, sum_by, unique_rows
from valleyflow.fem.solution import Flow
from valleyflow.mesh.basin import Basin
from valleyflow.mesh.cutting import cut_at_outlines, points_within
from valleyflow.mesh.footprint import Footprint
from valleyflow.postproc.budgets.zonings import Zoning
from valleyflow.readers.features import POINT, POLYGON


class SharedFlow(NamedTuple):
    """One component's flow in parts, each with its cell and the area that it lies in."""

    component: str
    cells: Integers
    area: Integers


class FootprintShares:
    """How one footprint lies in the areas of a zoning. Only entries at a border are `_divided`.

    `measures`, shaped (areas, sites), has the count, length or area of each site in each area.
    """

    def __init__(self, basin: Basin, zoning: Zoning, footprint: Footprint) -> None:
        site, area, measure = _measures_by_area(basin, zoning, footprint)
        self.measures = sparse.csr_array(
            (measure, (area, site)), (len(zoning.names), len(footprint.node))
        )
        (self._entry, self._area), _, part = unique_rows(footprint.entry[site], area)
        shape = len(self._entry), len(footprint.node)
        measures = sparse.csr_array((measure, (part, site)), shape)
        self._divided = np.flatnonzero(np.bincount(self._entry)[self._entry] > 1)
        self._measure = measures[self._divided]
        self._whole = np.unique(self._entry[self._divided], return_inverse=True)[1]
        self._even_shares = self._shares(np.ones(shape[1]))

    def parts(self, flow: Flow) -> SharedFlow:
        """Return the parts into which the entries of a flow that has this footprint are divided."""
        return SharedFlow(flow.component, flow.cells[self._entry], self._area)

    def rates(self, flow: Flow) -> Floats:
        """Return the rate of each of those parts."""
        rates = flow.rate.take(self._entry)
        shares = self._even_shares if flow.intensity is None else self._shares(flow.intensity)
        rates[self._divided] *= shares
        return rates

    def _shares(self, intensity: Floats) -> Floats:
        amount = self._measure @ np.abs(intensity)
        total = sum_by(self._whole, amount, 0)[self._whole]
        return np.divide(amount, total, out=np.zeros_like(total), where=total > 0)


def _measures_by_area(
    basin: Basin, zoning: Zoning, footprint: Footprint
) -> tuple[Integers, Integers, Floats]:
    """Return sites, areas, and how much of that site's measure lies in that area."""
    overlay = basin.overlay()
    dimension = footprint.dimension
    # A line that runs along a border belongs to the later of the two polygons beside it.
    outlines = zoning.merged if dimension == POLYGON else zoning.polygons.geometry
    parts, piece = cut_at_outlines(footprint.pieces, dimension, outlines)
    area_of_part = zoning.area_at(points_within(parts, dimension), overlay.domain)
    shares = overlay.shares(parts, dimension).tocoo()
    part, node = shares.coords
    # Several sites may be the same piece at the same node, as in the layers of a well.
    nodes = np.int64(len(overlay.mesh.nodes))
    keys = np.r_[footprint.piece * nodes + footprint.node, piece[part] * nodes + node]
    of_site, of_share = np.split(np.unique(keys, return_inverse=True)[1], [len(footprint.node)])
    shape = len(keys), len(zoning.names)
    by_area = sparse.csr_array((shares.data, (of_share, area_of_part[part])), shape)[of_site]
    by_area *= basin.files.scale() ** dimension
    # What has no geometry of its own, like bare land that copies its neighbour, is at its node.
    found = by_area.sum(axis=1)
    rest = footprint.measure - found
    lacking = np.flatnonzero(found == 0 if dimension == POINT else rest > 1e-3 * footprint.measure)
    at_node = zoning.area_at(overlay.mesh.nodes[footprint.node[lacking]], overlay.domain)
    by_area = (
        by_area + sparse.csr_array((rest[lacking], (lacking, at_node)), by_area.shape)
    ).tocoo()
    site, area = by_area.coords
    return site, area, by_area.data * (footprint.measure / by_area.sum(axis=1))[site]
