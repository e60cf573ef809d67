"""Reading and writing of mesh files, through meshio and, for the variants that it lacks, Gmsh."""

import contextlib
import io
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from valleyflow.common.arrays import Integers
from valleyflow.common.errors import InputError
from valleyflow.mesh.triangles import TriangleMesh

_CONVERTER = Path(__file__).with_name("gmsh_converter.py")
_CONVERTER_SECONDS = 600
# Gmsh would run a file that begins in any other way as a script.
_GMSH_HEADERS = (b"$MeshFormat", b"$NOD", b"$Comments")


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
    content = _read_with_meshio(path) or _read_with_gmsh(path)
    if content is None:
        raise InputError(
            f"{name} cannot be read as a mesh. Save it in a format of meshio's, like .msh or .vtu."
        )
    kinds = {block.type for block in content.cells if block.dim >= 2}
    if kinds != {"triangle"}:
        found = ", ".join(sorted(kinds)) or "no"
        raise InputError(f"{name} has {found} elements. Give a mesh of linear triangles alone.")
    mesh = TriangleMesh.from_raw(content.points, _each_once(content.get_cells_type("triangle")))
    flat = ~(mesh.areas > 0)
    folded = (np.bincount(mesh.opposite_edges.ravel()) > 2)[mesh.opposite_edges].any(axis=1)
    for bad, problem in ((flat, "has no area"), (folded, "overlaps another")):
        if bad.any():
            x, y = mesh.centroids[np.argmax(bad)]
            others = f" (and {bad.sum() - 1:,} more)" if bad.sum() > 1 else ""
            raise InputError(
                f"{name}: the triangle at x = {x:.1f}, y = {y:.1f} {problem}{others}. Remesh."
            )
    return mesh


def _read_with_meshio(path: Path) -> Any:
    """Return the contents of a mesh file, or None if meshio cannot read it."""
    import meshio

    try:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            return meshio.read(path, "gmsh" if path.suffix.lower().startswith(".msh") else None)
    except (Exception, SystemExit):  # meshio exits, or passes on whatever its parser met.
        return None


def _read_with_gmsh(path: Path) -> Any:
    """Return the contents of one of Gmsh's mesh files, or None if it is no such file.

    Gmsh is given a copy, since it would also run a script of options that lay beside the file.
    """
    try:
        with path.open("rb") as file, tempfile.TemporaryDirectory(prefix="valleyflow-") as folder:
            if not file.readline(100).startswith(_GMSH_HEADERS):
                return None
            given = shutil.copyfile(path, Path(folder, "given.msh"))
            plain = Path(folder, "plain.msh")
            command = [sys.executable, "-P", str(_CONVERTER), str(given), str(plain)]
            subprocess.run(command, capture_output=True, timeout=_CONVERTER_SECONDS, check=True)
            return _read_with_meshio(plain)
    except (OSError, subprocess.SubprocessError):
        return None


def _each_once(triangles: Integers) -> Integers:
    """Drop repeats. Gmsh's format 2 lists a triangle once for each physical group that it is in."""
    order = np.lexsort(triangles.T)
    repeats = order[1:][(np.diff(triangles[order], axis=0) == 0).all(axis=1)]
    return np.delete(triangles, repeats, axis=0)
