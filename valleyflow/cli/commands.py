"""The command line. Exit status: 0 done, 2 bad input, 1 the run failed."""

import gc
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import valleyflow
from valleyflow.cli import terminal
from valleyflow.common.errors import InputError, RunError, gather_all, suggest

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

CasePath = Annotated[Path, typer.Argument(metavar="CASE", help="The folder that holds case.toml.")]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Where to write.", show_default="CASE/results")
]
Changes = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a key, as in layer.1.kh=20. May be repeated."
    ),
]


Parameters = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Numbers for the parameters, as from calibrate.")
]
Scenario = Annotated[
    str | None, typer.Option("--scenario", metavar="NAME", help="Make this scenario's changes.")
]
StudyOut = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="Where to write.", show_default="in CASE"),
]
Workers = Annotated[
    int | None, typer.Option(help="Runs at once.", show_default="one for each core")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster of this scheduler.")
]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"valleyflow {valleyflow.__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """A finite-element regional groundwater model for irrigated valleys."""


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where to make the case.")],
    domain: Annotated[Path | None, typer.Option(metavar="FILE", help="A basin's outline.")] = None,
    streams: Annotated[Path | None, typer.Option(metavar="FILE", help="Its streams.")] = None,
    dem: Annotated[Path | None, typer.Option(metavar="FILE", help="Its land surface.")] = None,
    dem_unit: Annotated[
        str | None,
        typer.Option(help="The unit of the DEM's heights.", show_default="its own, or m"),
    ] = None,
    crs: Annotated[
        str | None, typer.Option(help="The true system of files that name none or a wrong one.")
    ] = None,
    example: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Or copy sacramento, tule, panoche or kesterson."),
    ] = None,
) -> None:
    """Make a first case for a basin, which runs as it is, or copy an example."""
    from valleyflow.cli.examples import copy_example
    from valleyflow.cli.starter import start_case

    given = {"domain": domain, "streams": streams, "dem": dem}
    sources = {role: path for role, path in given.items() if path is not None}
    if example is not None and not sources and crs is None:
        copy_example(example, folder)
    elif example is None and domain is not None:
        terminal.list_warnings(start_case(folder, sources, crs, dem_unit))
    else:
        raise InputError("give --domain FILE for a basin of your own, or else only --example NAME.")
    terminal.say(
        f"The case is {folder / 'case.toml'}. To run it: valleyflow run {shlex.quote(str(folder))}"
    )


@app.command()
def run(
    case: CasePath,
    out: Out = None,
    changes: Changes = None,
    parameters: Parameters = None,
    scenario: Scenario = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the last checkpoint.")
    ] = False,
) -> None:
    """Mesh a case, solve its root zone and flow, and write the results."""
    with _interruptible("add --resume to the command"), terminal.progress_bar() as progress:
        loaded = _load(case, changes, parameters, scenario)
        results = loaded.run(out, resume=resume, progress=progress)
    terminal.summarise_run(results.report, out or _default_out(case))


@app.command()
def mesh(
    case: CasePath,
    out: Out = None,
    changes: Changes = None,
    nodes: Annotated[
        int | None, typer.Option(help="Scale every size to about so many nodes.")
    ] = None,
) -> None:
    """Make the mesh alone, and draw it."""
    with terminal.progress_bar() as progress:
        progress("Meshing", 0, 0)
        aim = {} if nodes is None else {"mesh.nodes": nodes}
        report = _load(case, changes).with_changes(aim).mesh(out)
    terminal.summarise_mesh(report, out or _default_out(case))
    if nodes is not None:
        terminal.say(f"To run on it, add nodes = {nodes} under [mesh].")


@app.command()
def check(case: CasePath, changes: Changes = None) -> None:
    """List every fault in the input, without solving."""
    with terminal.progress_bar() as progress:
        progress("Reading and meshing", 0, 0)
        warnings = _load(case, changes).check()
    terminal.list_warnings(warnings)
    terminal.say("The case has no faults.")


@app.command()
def view(
    results: Annotated[Path, typer.Argument(metavar="RESULTS", help="A folder of results.")],
    screenshot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Write a picture, or a .gif animation.")
    ] = None,
    date: Annotated[
        str | None, typer.Option(help="The date to show.", show_default="the last")
    ] = None,
    exaggeration: Annotated[
        float | None, typer.Option(help="The factor on heights.", show_default="to fit")
    ] = None,
    show: Annotated[str, typer.Option(help="head, drawdown or depth (to water).")] = "head",
    layer: Annotated[int, typer.Option(help="Take off the layers above this one.")] = 1,
    section: Annotated[
        str | None, typer.Option(metavar="X1,Y1,X2,Y2", help="Cut the model along this line.")
    ] = None,
    paths: Annotated[bool, typer.Option("--paths", help="Draw the pathlines too.")] = False,
    edges: Annotated[bool, typer.Option("--edges", help="Draw the mesh too.")] = False,
    profile: Annotated[
        str | None,
        typer.Option(
            metavar="BOUNDARY", help="Instead, draw its water surface against the ground."
        ),
    ] = None,
) -> None:
    """Show the aquifer in 3D. With no display, write a picture."""
    found = valleyflow.Results(results)
    if profile is not None:
        terminal.say(f"The picture is {found.profile(profile, screenshot, date=date)}")
    elif picture := found.view(
        screenshot,
        date=date,
        show=show,
        layer=layer,
        exaggeration=exaggeration,
        section=section,
        edges=edges,
        paths=paths,
    ):
        terminal.say(f"The picture is {picture}")


@app.command()
def demand(
    case: CasePath,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write.", show_default="CASE/demand")
    ] = None,
    unit: Annotated[
        str | None, typer.Option(help="A unit of volume, like acre-ft.", show_default="the case's")
    ] = None,
    changes: Changes = None,
) -> None:
    """Work out pumping and recharge by field, crop and district, with no aquifer."""
    with terminal.progress_bar() as progress:
        balance = _load(case, changes).demand(out, unit=unit, progress=progress)
    terminal.summarise_demand(balance)


@app.command()
def calibrate(
    case: CasePath,
    variant: Scenario = None,
    out: StudyOut = None,
    changes: Changes = None,
    parameters: Parameters = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Fit a case's parameters to its measurements."""
    _study("calibrate", **locals())


@app.command()
def scenarios(
    case: CasePath,
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME]...", help="Only these.")
    ] = None,
    out: StudyOut = None,
    changes: Changes = None,
    parameters: Parameters = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Run a case's scenarios, and compare them with it."""
    _study("scenarios", **locals())


@app.command()
def sweep(
    case: CasePath,
    out: StudyOut = None,
    changes: Changes = None,
    parameters: Parameters = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Run each parameter low and high, and compare."""
    _study("sweep", **locals())


@app.command()
def ensemble(
    case: CasePath,
    members: Annotated[int, typer.Option(help="The number of runs.")] = 100,
    seed: Annotated[int, typer.Option(help="The same seed gives the same members.")] = 0,
    scenario: Annotated[
        str | None, typer.Option(metavar="NAME", help="Give the change that this makes.")
    ] = None,
    calibration: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Draw from this calibration, not the priors.")
    ] = None,
    out: StudyOut = None,
    changes: Changes = None,
    parameters: Parameters = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Run random parameters, and give percentiles of the results."""
    _study("ensemble", **locals())


@app.command()
def safe_yield(
    case: CasePath,
    keys: Annotated[
        list[str] | None,
        typer.Option("--key", metavar="KEY", help="Multiply this, not all pumping."),
    ] = None,
    since: Annotated[
        str | None, typer.Option(metavar="DATE", help="Judge the heads from this date.")
    ] = None,
    out: StudyOut = None,
    changes: Changes = None,
    parameters: Parameters = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Find the most pumping that keeps every well above its threshold."""
    _study("safe_yield", **locals())


@app.command()
def export(
    folder: Annotated[Path, typer.Argument(metavar="CASE|RESULTS", help="A case, or its results.")],
    to: Annotated[
        str,
        typer.Option(
            metavar="FORMAT", help="modflow6 or pest; or paraview, geopackage or geotiff."
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where to write.", show_default="FORMAT, within"),
    ] = None,
    date: Annotated[str | None, typer.Option(help="The date of the heads.")] = None,
    cell_size: Annotated[
        float | None, typer.Option(help="For geotiff, in the units of x and y.")
    ] = None,
    changes: Changes = None,
    parameters: Parameters = None,
) -> None:
    """Write a case for MODFLOW 6 or PEST++, or its results for ParaView or a GIS."""
    from valleyflow.api import CASE_EXPORTS
    from valleyflow.results import RESULT_EXPORTS

    if to not in (formats := CASE_EXPORTS + RESULT_EXPORTS):
        raise InputError(f"--to: there is no format '{to}'. {suggest(to, formats)}")
    with terminal.progress_bar() as progress:
        progress("Exporting", 0, 0)
        if to in CASE_EXPORTS:
            terminal.list_warnings(_load(folder, changes, parameters).export(to, out))
            out = out or _default_out(folder).with_name(to)
        else:
            out = valleyflow.Results(folder).export(to, out, date=date, cell_size=cell_size)
    terminal.say(f"The files are in {out}")


def _study(
    name: str,
    case: Path,
    changes: list[str] | None,
    parameters: Path | None,
    variant: str | None = None,
    **options: Any,
) -> None:
    """The other options of a study's command are the arguments of the method of that name."""
    given = {key: value for key, value in options.items() if value is not None}
    with _interruptible("give the same command again"), terminal.progress_bar() as progress:
        study = getattr(_load(case, changes, parameters, variant), name)(progress=progress, **given)
    terminal.summarise_study(study)


@contextmanager
def _interruptible(remedy: str) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        terminal.complain(f"Interrupted. Any earlier results are whole. To go on, {remedy}.")
        raise


def _load(
    path: Path,
    changes: list[str] | None,
    parameters: Path | None = None,
    scenario: str | None = None,
) -> "valleyflow.Case":
    from valleyflow.case.document import parse_change

    case, *pairs = gather_all(
        partial(valleyflow.Case.load, path), *(partial(parse_change, c) for c in changes or [])
    )
    case = case if parameters is None else case.with_parameters(parameters)
    case = case.with_changes(dict(pairs))
    return case if scenario is None else case.with_scenario(scenario)


def _default_out(case: Path) -> Path:
    return (case if case.is_dir() else case.parent) / "results"


def main() -> None:
    # Overlays make objects by the million, and none of them in cycles.
    gc.set_threshold(200_000)
    try:
        app(prog_name="valleyflow")
    except InputError as error:
        terminal.list_faults(error.faults)
        sys.exit(2)
    except RunError as error:
        terminal.complain(str(error))
        sys.exit(1)
    except MemoryError:
        terminal.complain("The machine ran out of memory. Use a coarser mesh or fewer layers.")
        sys.exit(1)
    finally:
        gc.freeze()  # Spares a last sweep through the libraries' objects on the way out.
