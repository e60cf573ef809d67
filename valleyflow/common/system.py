"""The system libraries that Gmsh and VTK load on Linux, and how to get those that are missing.

The set-up script reads this file before anything is installed: use the standard library only.
"""

import ctypes
import shutil
import sys

# Each library with its package for apt-get and for dnf.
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
# Rasterio needs the last one.
ALL_LIBRARIES = GMSH_LIBRARIES | VIEW_LIBRARIES | {"libexpat.so.1": ("libexpat1", "expat")}


def missing(libraries: Libraries) -> Libraries:
    if sys.platform != "linux":
        return {}
    return {name: packages for name, packages in libraries.items() if not _loads(name)}


def install_commands(libraries: Libraries) -> list[list[str]]:
    """The commands, to be run as root, that install libraries."""
    apt, dnf = (" ".join(names).split() for names in zip(*libraries.values(), strict=True))
    if shutil.which("dnf") and not shutil.which("apt-get"):
        return [["dnf", "install", "-y", *dnf]]
    return [["apt-get", "update"], ["apt-get", "install", "-y", "--no-install-recommends", *apt]]


def install_advice(libraries: Libraries) -> str:
    commands = install_commands(missing(libraries) or libraries)
    line = " && ".join(" ".join(["sudo", *command]) for command in commands)
    return f"Install the system libraries that it needs:\n    {line}"


def _loads(name: str) -> bool:
    try:
        ctypes.CDLL(name)
    except OSError:
        return False
    return True
