"""Install valleyflow in .venv beside this file, with all it needs, and then use it.

python bootstrap.py example    run the Sacramento case and draw it
python bootstrap.py test       run the tests; further arguments go to pytest
python bootstrap.py install    install only
"""

import hashlib
import os
import runpy
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
PYTHON = str(PROGRAMS / ("python.exe" if os.name == "nt" else "python"))
EXAMPLE = "cases/sacramento"


def call(*command: str, **variables: str) -> None:
    if status := subprocess.call(command, cwd=ROOT, env=os.environ | variables):
        sys.exit(status)


def as_root() -> list[str] | None:
    """The words that make a command run as root with no password, or None if there are none."""
    if os.geteuid() == 0:
        return []
    allowed = (
        shutil.which("sudo")
        and not subprocess.run(["sudo", "-n", "true"], capture_output=True).returncode
    )
    return ["sudo", "-n"] if allowed else None


def install_system_libraries() -> None:
    system = runpy.run_path(str(ROOT / "valleyflow" / "common" / "system.py"))
    if not (wanted := system["missing"](system["ALL_LIBRARIES"])):
        return
    prefix = as_root()
    commands = system["install_commands"](wanted)
    if prefix is not None and shutil.which(commands[0][0]):
        for command in commands:
            subprocess.call(
                [*prefix, *command], env=os.environ | {"DEBIAN_FRONTEND": "noninteractive"}
            )
    if wanted := system["missing"](wanted):
        advice = system["install_advice"](wanted)
        sys.exit(f"valleyflow lacks {', '.join(wanted)}. {advice}\nThen run this command again.")


def install_packages() -> None:
    stamp = ENVIRONMENT / "installed"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    if stamp.is_file() and stamp.read_text() == wanted:
        return
    print(f"Installing valleyflow and its packages in {ENVIRONMENT}", flush=True)
    try:
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    except (subprocess.CalledProcessError, SystemExit):
        sys.exit("This Python cannot make environments. Run: sudo apt-get install python3-venv")
    call(PYTHON, "-m", "pip", "install", "--quiet", "--editable", ".[all]")
    # pip compiles the libraries to bytecode, but not an editable package.
    call(PYTHON, "-m", "compileall", "-q", "valleyflow")
    stamp.write_text(wanted)


def main() -> None:
    job, *arguments = sys.argv[1:] or [""]
    if job not in ("example", "test", "install"):
        sys.exit(__doc__)
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("valleyflow needs Python 3.11 or later.")
    install_system_libraries()
    install_packages()
    if job == "test":
        # Threads that spin while they wait would starve the other process.
        sharing = {"OMP_NUM_THREADS": "1", "OMP_WAIT_POLICY": "passive"}
        call(PYTHON, "-m", "pytest", "--numprocesses=2", "--dist=loadfile", *arguments, **sharing)
        return
    if job == "example":
        picture = f"{EXAMPLE}/results/view.png"
        call(PYTHON, "-m", "valleyflow", "run", EXAMPLE)
        call(PYTHON, "-m", "valleyflow", "view", f"{EXAMPLE}/results", "--screenshot", picture)
    activate = PROGRAMS / "activate"
    print(f"To get the valleyflow command: {'' if os.name == 'nt' else 'source '}{activate}")


if __name__ == "__main__":
    main()
