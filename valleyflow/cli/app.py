"""The `valleyflow` program: its list of commands, and how errors become exit statuses."""

import gc
import sys
from typing import Annotated

import typer

import valleyflow
from valleyflow.cli import terminal
from valleyflow.cli.case_commands import check, demand, init, mesh, run
from valleyflow.cli.result_commands import export, view
from valleyflow.cli.study_commands import calibrate, ensemble, safe_yield, scenarios, sweep
from valleyflow.common.errors import InputError, RunError
from valleyflow.common.memory import share_one_heap

_STUDIES = (calibrate, scenarios, sweep, ensemble, safe_yield)

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

# `--help` lists the commands in this order, and shows their docstrings.
for _command in (init, run, mesh, check, view, demand, *_STUDIES, export):
    app.command()(_command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"valleyflow {valleyflow.__version__}")
        raise typer.Exit


@app.callback()
def _program_options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """A finite-element regional groundwater model for irrigated valleys."""


def main() -> None:
    """Run the program. It exits with 0 on success, 2 for bad input and 1 if the run failed."""
    # Overlays make millions of objects, none of them in cycles, so collecting often wastes time.
    gc.set_threshold(1_000_000)
    share_one_heap()
    try:
        app(prog_name="valleyflow")
    except InputError as error:
        terminal.list_problems(error.faults)
        sys.exit(2)
    except RunError as error:
        terminal.print_error(str(error))
        sys.exit(1)
    except MemoryError:
        terminal.print_error("The machine ran out of memory. Use a coarser mesh or fewer layers.")
        sys.exit(1)
    finally:
        gc.freeze()  # This spares a last collection of the libraries' objects at exit.
