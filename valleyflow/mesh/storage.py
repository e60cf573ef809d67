"""Reading and writing of mesh files, through meshio."""

import contextlib
import io
from pathlib import Path

import numpy as np

from valleyflow.common.errors import InputError
from valleyflow.mesh.triangles import TriangleMesh


def write_mesh(mesh: TriangleMesh, path: Path) -> None:
    """Write a mesh in Gmsh's binary format, which keeps every digit."""
    import meshio

    points = np.column_stack([mesh.nodes, np.zeros(len(mesh.nodes))])
    meshio.gmsh.write(path, meshio.Mesh(points, [("triangle", mesh.triangles)]), "4.1", binary=True)


def read_mesh(path: Path, name: str) -> TriangleMesh:
    """Return the mesh in a file of any format that meshio reads. Messages call the file `name`.

    Raises InputError if the file is unreadable, has elements other than linear triangles, or has a
    triangle that is flat or overlaps another.
    """
    import meshio

    try:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            content = meshio.read(path, "gmsh" if path.suffix.lower() == ".msh" else None)
    except (Exception, SystemExit):  # meshio exits, or passes on whatever its parser met.
        raise InputError(
            f"{name} cannot be read as a mesh. Save it in a format of meshio's, like .msh or .vtu."
        ) from None
    kinds = {block.type for block in content.cells if block.dim >= 2}
    if kinds != {"triangle"}:
        found = ", ".join(sorted(kinds)) or "no"
        raise InputError(f"{name} has {found} elements. Give a mesh of linear triangles alone.")
    mesh = TriangleMesh.from_raw(content.points, content.get_cells_type("triangle"))
    flat = ~(mesh.areas > 0)
    folded = (np.bincount(mesh.opposite_edges.ravel()) > 2)[mesh.opposite_edges].any(axis=1)
    for bad, problem in ((flat, "has no area"), (folded, "overlaps another")):
        if bad.any():
            x, y = mesh.centroids[np.argmax(bad)]
            raise InputError(f"{name}: the triangle at x = {x:.1f}, y = {y:.1f} {problem}. Remesh.")
    return mesh
