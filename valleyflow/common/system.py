"""The system libraries that Gmsh and VTK load on Linux, and how to get those that are missing.

bootstrap.py runs this file before anything is installed, so it may use only the standard library.
"""

import ctypes
import shutil
import sys

# The file name of each library, with the packages that provide it under apt-get and under dnf.
Libraries = dict[str, tuple[str, str]]

GMSH_LIBRARIES: Libraries = {
    "libGLU.so.1": ("libglu1-mesa", "mesa-libGLU"),
    "libGL.so.1": ("libgl1", "mesa-libGL"),
    "libX11.so.6": ("libx11-6", "libX11"),
    "libXrender.so.1": ("libxrender1", "libXrender"),
    "libXcursor.so.1": ("libxcursor1", "libXcursor"),
    "libXfixes.so.3": ("libxfixes3", "libXfixes"),
    "libXext.so.6": ("libxext6", "libXext"),
    "libXft.so.2": ("libxft2", "libXft"),
    "libXinerama.so.1": ("libxinerama1", "libXinerama"),
    "libfontconfig.so.1": ("libfontconfig1", "fontconfig"),
    "libgomp.so.1": ("libgomp1", "libgomp"),
}
VIEW_LIBRARIES: Libraries = {
    "libEGL.so.1": ("libegl1", "libglvnd-egl"),
    "libEGL_mesa.so.0": ("libegl-mesa0 libgl1-mesa-dri", "mesa-libEGL mesa-dri-drivers"),
    "libOpenGL.so.0": ("libopengl0", "libglvnd-opengl"),
}
# Rasterio needs libexpat.
ALL_LIBRARIES = GMSH_LIBRARIES | VIEW_LIBRARIES | {"libexpat.so.1": ("libexpat1", "expat")}


def missing(libraries: Libraries) -> Libraries:
    """Return the libraries that cannot be loaded. Only Linux is checked."""
    if sys.platform != "linux":
        return {}
    return {name: packages for name, packages in libraries.items() if not _can_load(name)}


def install_commands(libraries: Libraries) -> list[list[str]]:
    """Return the commands that install the libraries. They must be run as root."""
    apt = [package for names, _ in libraries.values() for package in names.split()]
    dnf = [package for _, names in libraries.values() for package in names.split()]
    if shutil.which("dnf") and not shutil.which("apt-get"):
        return [["dnf", "install", "-y", *dnf]]
    return [["apt-get", "update"], ["apt-get", "install", "-y", "--no-install-recommends", *apt]]


def install_advice(libraries: Libraries) -> str:
    """Return advice on installing the missing libraries, or all of them if none seems missing."""
    commands = install_commands(missing(libraries) or libraries)
    line = " && ".join(" ".join(["sudo", *command]) for command in commands)
    return f"Install the system libraries that it needs:\n    {line}"


def _can_load(name: str) -> bool:
    try:
        ctypes.CDLL(name)
    except OSError:
        return False
    return True
