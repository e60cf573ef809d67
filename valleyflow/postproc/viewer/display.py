"""Start the 3D view. VTK runs in a child process, because it crashes where it finds no OpenGL."""

import json
import os
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

from valleyflow.common.errors import InputError, RunError
from valleyflow.common.system import VIEW_LIBRARIES, install_advice
from valleyflow.postproc.store.folder import default_folder
from valleyflow.postproc.viewer.options import ViewOptions


def has_display() -> bool:
    """Return whether a window can be opened. Only Linux is expected ever to lack a display."""
    return sys.platform != "linux" or bool(os.environ.get("DISPLAY"))


def show(folder: Path, picture: Path | None, options: ViewOptions) -> Path | None:
    """Show the results in a window and return None, or draw a picture and return its path.

    With no display and no `picture`, the picture is view.png among the results.
    """
    if picture is None and not has_display():
        picture = default_folder(folder, "view.png")
    if picture is not None:
        prepare_picture(picture, ".gif")
    job = {"folder": str(folder), "picture": picture and str(picture), "options": asdict(options)}
    command = [sys.executable, "-P", "-m", "valleyflow.postproc.viewer.window", json.dumps(job)]
    child = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if child.returncode:
        reason = (child.stderr.strip().splitlines() or ["it crashed"])[-1]
        advice = install_advice(VIEW_LIBRARIES) if sys.platform == "linux" else ""
        raise RunError(f"VTK could not draw ({reason}). It needs OpenGL. {advice}")
    return picture


def prepare_picture(picture: Path, *other_suffixes: str) -> None:
    """Check that a path names a PNG, a JPEG or one of the other formats, and make its folder."""
    if picture.suffix.lower() not in (".png", ".jpg", ".jpeg", *other_suffixes):
        raise InputError(f"{picture} is not the name of a picture. End it with .png.")
    try:
        picture.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{picture} cannot be written: {error.strerror}.") from None
