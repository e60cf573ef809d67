"""The commands that run a case many times: calibrate, scenarios, sweep, ensemble and safe-yield.

Each passes all its arguments to `_run_study` by name, through `locals()`. An argument must
therefore have the name that `_run_study` or the method of `Case` gives it.
"""

from pathlib import Path
from typing import Annotated, Any

import typer

from valleyflow.cli import terminal
from valleyflow.cli.options import CasePath, Changes, Parameters, Scenario, load_case
from valleyflow.common.errors import RunError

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


def calibrate(
    case: CasePath,
    base_scenario: Scenario = None,
    out: StudyOut = None,
    changes: Changes = None,
    parameters: Parameters = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Fit a case's parameters to its measurements."""
    _run_study("calibrate", **locals())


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
    _run_study("scenarios", **locals())


def sweep(
    case: CasePath,
    out: StudyOut = None,
    changes: Changes = None,
    parameters: Parameters = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Run each parameter low and high, and compare."""
    _run_study("sweep", **locals())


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
    _run_study("ensemble", **locals())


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
    _run_study("safe_yield", **locals())


def _run_study(
    method: str,
    case: Path,
    changes: list[str] | None,
    parameters: Path | None,
    base_scenario: str | None = None,
    **options: Any,
) -> None:
    """Load a case, call the named method of `Case` with the options given, and print a summary.

    `base_scenario` is applied to the case before the study starts.
    """
    given = {key: value for key, value in options.items() if value is not None}
    with terminal.progress_bar(to_resume="give the same command again") as progress:
        loaded = load_case(case, changes, parameters, base_scenario)
        study = getattr(loaded, method)(progress=progress, **given)
    terminal.summarise_study(study)
    if study.report.get("finished") == 0:
        raise RunError(f"Every run but the base failed. See {study.folder / 'runs.csv'}.")
