"""The area that a case models: its domain, and the mesh on it."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import shapely

from valleyflow.case.files import CaseFiles
from valleyflow.case.values import Sites
from valleyflow.common.arrays import Floats, Objects
from valleyflow.common.errors import once
from valleyflow.mesh.case_mesh import obtain_mesh
from valleyflow.mesh.domain import clip
from valleyflow.mesh.overlay import Overlay
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.readers.features import POLYGON, Features


class Basin:
    """The mesh is made only when it is needed, or is taken from one of the `earlier` folders.

    `meshed()` returns it with its report, and `nodes()` returns its nodes as sites. `basis` has
    the settings on which it depends.
    """

    def __init__(self, files: CaseFiles, earlier: Sequence[Path]) -> None:
        self.files = files
        self.basis = [files.basis, files.settings.mesh]
        obtain = partial(obtain_mesh, files, earlier)
        self.meshed = once(partial(files.cache.get_or_build, "mesh", self.basis, obtain, 2))
        self.nodes = once(lambda: Sites(self.mesh().nodes))

    def mesh(self) -> TriangleMesh:
        """Return the mesh."""
        return self.meshed().mesh

    def overlay(self) -> Overlay:
        """Return the means to lay geometries on the mesh."""
        return self.meshed().overlay

    def domain(self) -> shapely.Geometry | None:
        """Return the domain without making a mesh. A case for demand alone may have none."""
        keys = self.files.settings.mesh
        if keys.file is not None:
            return self.overlay().domain
        return None if keys.domain is None else self.files.domain()

    def whole(self) -> Features:
        """Return the domain as one feature with no name."""
        return Features.from_geometry(np.array([self.overlay().domain]), "")

    def node_areas(self) -> Floats:
        """Return each node's share of the domain's area, in the case's units."""
        shares = self.overlay().shares(self.whole().geometry, POLYGON)
        return shares.toarray()[0] * self.files.scale() ** 2

    def clip(self, geometry: Objects, dimension: int) -> Objects:
        """Return the part of each geometry that lies in the domain."""
        domain = self.domain()
        return geometry if domain is None else clip(domain, geometry, dimension)
