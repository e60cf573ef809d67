"""The script by which Gmsh rewrites any of its mesh files as a plain one.

`storage` runs it in a child process. Its arguments are the file to read and the file to write.
"""

import sys

import gmsh

OPTIONS = {
    "General.Terminal": 0,
    "Mesh.Binary": 1,
    "Mesh.MshFileVersion": 2.2,
    "Mesh.SaveAll": 1,
}


def main() -> None:
    """Write every element once, in format 2.2, with no groups, partitions or parameters."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    for name, value in OPTIONS.items():
        gmsh.option.setNumber(name, value)
    gmsh.merge(sys.argv[1])
    gmsh.model.mesh.unpartition()
    gmsh.model.removePhysicalGroups()
    gmsh.write(sys.argv[2])


if __name__ == "__main__":
    main()
