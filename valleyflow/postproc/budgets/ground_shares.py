"""How the elements, nodes and storage of a mesh lie in the areas of a zoning."""

import numpy as np
import shapely
from scipy import sparse

from valleyflow.aquifer.layers import Layers
from valleyflow.case.values import Sites
from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.planar import simple_parts
from valleyflow.fem.element import corner_shares
from valleyflow.mesh.overlay import Overlay
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.postproc.budgets.zonings import Zoning
from valleyflow.readers.features import POLYGON

# A cut element's area is shared by this number squared of points, and an edge by twice this many.
_FINENESS = 8


class GroundShares:
    """`cut` lists the elements that a border may cross, and their neighbours.

    `of_elements`, shaped (elements, areas), has the share of each element that lies in each area.
    """

    def __init__(self, overlay: Overlay, zoning: Zoning) -> None:
        self.overlay = overlay
        self.zoning = zoning
        self.mesh = mesh = overlay.mesh
        rings = shapely.get_rings(simple_parts(zoning.merged, POLYGON)[0])
        # Element 0 is always among them, so that no array is empty.
        near = np.union1d(overlay.elements_touching(rings), [0])
        self.cut = elements_around(mesh, near)
        # Beyond the domain's outline, a border goes on to the edge of the mesh.
        on_outline = mesh.opposite_edge_on_outline[self.cut].any(axis=1)
        crossed = np.union1d(near, self.cut[on_outline])
        whole = np.setdiff1d(np.arange(len(mesh.triangles)), crossed)
        samples = _spread_over_triangle() @ mesh.nodes[mesh.triangles[crossed]]
        shares = sparse.vstack([self._shares(samples), self._shares(mesh.centroids[whole, None])])
        self.of_elements = shares.tocsr()[np.argsort(np.r_[crossed, whole])]

    def of_cut_edges(self) -> sparse.coo_array:
        """Return each area's share of the edge opposite each corner of the cut elements."""
        edges, edge = np.unique(self.mesh.opposite_edges[self.cut].ravel(), return_inverse=True)
        ends = self.mesh.nodes[self.mesh.edges[edges]]
        fractions = (np.arange(2 * _FINENESS) + 0.5) / (2 * _FINENESS)
        return self._shares(np.column_stack([1 - fractions, fractions]) @ ends)[edge].tocoo()

    def of_nodes(self) -> sparse.csr_array:
        """Return each area's share of the ground that a node stands for, shaped (areas, nodes)."""
        return self._of_cells(np.ones((len(self.mesh.triangles), 1)))

    def of_storage(self, layers: Layers) -> sparse.csr_array:
        """Return each area's share of each cell's storage, with a row for each area and layer.

        A node on the border between gravel and clay stores nearly all its water in the gravel.
        """
        return self._of_cells(layers.storage_coefficients(Sites(self.mesh.centroids)))

    def _of_cells(self, per_area: Floats) -> sparse.csr_array:
        count = per_area.shape[1]
        layer = np.arange(count)
        in_areas = self.of_elements.tocoo()
        element, area = in_areas.coords
        shares = corner_shares(self.mesh, per_area)[element] * in_areas.data[:, None, None]
        rows = area[:, None, None] * count + layer
        cells = self.mesh.triangles[element][:, :, None] * count + layer
        places = np.broadcast_to(rows, cells.shape).ravel(), cells.ravel()
        shape = len(self.zoning.names) * count, len(self.mesh.nodes) * count
        return sparse.csr_array((shares.ravel(), places), shape)

    def _shares(self, points: Floats) -> sparse.csr_array:
        """Return the share of each row of points that lies in each area."""
        rows = np.repeat(np.arange(len(points)), points.shape[1])
        area = self.zoning.area_at(points.reshape(-1, 2), self.overlay.domain)
        shape = len(points), len(self.zoning.names)
        return sparse.csr_array((np.full(len(rows), 1 / points.shape[1]), (rows, area)), shape)


def elements_around(mesh: TriangleMesh, elements: Integers) -> Integers:
    """Return the elements that share a node with some."""
    return np.flatnonzero(np.isin(mesh.triangles, mesh.triangles[elements]).any(axis=1))


def _spread_over_triangle() -> Floats:
    """Return the barycentric centres of equal small triangles that fill a triangle."""
    i, j = np.nonzero(np.add.outer(*[np.arange(_FINENESS)] * 2) < _FINENESS)
    upright = np.column_stack([i, j]) + 1 / 3
    hanging = np.column_stack([i, j])[i + j < _FINENESS - 1] + 2 / 3
    points = np.vstack([upright, hanging]) / _FINENESS
    return np.column_stack([points, 1 - points.sum(axis=1)])
