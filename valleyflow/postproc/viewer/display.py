"""Showing results. VTK runs in a child process, because it crashes where it finds no OpenGL."""

import json
import os
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

from valleyflow.common.errors import InputError, RunError
from valleyflow.common.system import VIEW_LIBRARIES, install_advice
from valleyflow.postproc.store.folder import default_folder
from valleyflow.postproc.viewer.view import View


def has_display() -> bool:
    return sys.platform != "linux" or bool(os.environ.get("DISPLAY"))


def show(folder: Path, picture: Path | None, view: View) -> Path | None:
    if picture is None and not has_display():
        picture = default_folder(folder, "view.png")
    if picture is not None:
        prepare_picture(picture, ".gif")
    job = {"folder": str(folder), "picture": picture and str(picture), "options": asdict(view)}
    command = [sys.executable, "-P", "-m", "valleyflow.postproc.viewer.window", json.dumps(job)]
    child = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if child.returncode:
        reason = (child.stderr.strip().splitlines() or ["it crashed"])[-1]
        advice = install_advice(VIEW_LIBRARIES) if sys.platform == "linux" else ""
        raise RunError(f"VTK could not draw ({reason}). It needs OpenGL. {advice}")
    return picture


def prepare_picture(picture: Path, *more: str) -> Path:
    if picture.suffix.lower() not in (".png", ".jpg", ".jpeg", *more):
        raise InputError(f"{picture} is not the name of a picture. End it with .png.")
    try:
        picture.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{picture} cannot be written: {error.strerror}.") from None
    return picture
