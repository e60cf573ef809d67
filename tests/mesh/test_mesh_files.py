"""The variants of Gmsh's mesh files."""

import subprocess
import sys

import pytest

from valleyflow import InputError
from valleyflow.mesh.storage import read_mesh

VARIANTS = {
    "all": {"SaveAll": 1},
    "all_binary": {"SaveAll": 1, "Binary": 1},
    "parametric": {"SaveAll": 1, "SaveParametric": 1},
    "format_1": {"MshFileVersion": 1},
    "format_2": {"MshFileVersion": 2.2},
    "format_2_parametric": {"MshFileVersion": 2.2, "SaveParametric": 1},
    "format_4_0": {"MshFileVersion": 4.0, "SaveAll": 1},
    "partitioned": {"SaveAll": 1, "PartitionCreateGhostCells": 1},
}
# A rectangle of 1000 by 200, which is in two physical groups while its outline is in none.
WRITE = f"""
import gmsh
gmsh.initialize(readConfigFiles=False)
gmsh.model.occ.addRectangle(600000, 4200000, 0, 1000, 200)
gmsh.model.occ.synchronize()
gmsh.model.addPhysicalGroup(2, [1], name="basin")
gmsh.model.addPhysicalGroup(2, [1], name="sand")
gmsh.model.mesh.generate(2)
for name, options in {VARIANTS!r}.items():
    plain = dict(SaveAll=0, Binary=0, SaveParametric=0, MshFileVersion=4.1)
    for key, value in (plain | options).items():
        gmsh.option.setNumber("Mesh." + key, value)
    if name == "partitioned":
        gmsh.model.mesh.partition(3)
    gmsh.write(name + ".msh")
"""


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gmsh")
    subprocess.run([sys.executable, "-c", WRITE], cwd=folder, check=True, capture_output=True)
    return folder


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_variant_covers_the_rectangle_once(saved, variant):
    mesh = read_mesh(saved / f"{variant}.msh", variant)
    assert mesh.areas.sum() == pytest.approx(200_000)
    assert len(mesh.nodes) - len(mesh.edges) + len(mesh.triangles) == 1


def test_a_script_is_not_a_mesh(tmp_path):
    (tmp_path / "a.msh").write_text("Point(1) = {0, 0, 0};\n")
    with pytest.raises(InputError, match="cannot be read as a mesh"):
        read_mesh(tmp_path / "a.msh", "a.msh")
