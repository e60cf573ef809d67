"""What the command line prints: messages, the progress bar, and the summary of each command."""

import datetime
import math
import re
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box, progress
from rich.console import Console
from rich.table import Table

from valleyflow.common.errors import Problem

if TYPE_CHECKING:
    from valleyflow.postproc.store.demand import Demand
    from valleyflow.postproc.store.study import Study

_MOST_ROWS = 20
# The tables of a study that are printed, and the columns to show. An empty list shows them all.
_STUDY_TABLES = {
    "estimates": ["name", "initial", "value", "lower_95", "upper_95", "verdict"],
    "fit": ["kind", "set", "sites", "bias", "rmse", "rmse_by_site"],
    "summary": [],
    "wells": [],
}
# The least total at which a budget is divided by a number, that number, and the word for it.
_MAGNITUDES = ((1e9, 1e6, "million "), (1e6, 1e3, "thousand "), (0, 1, ""))


def _console(stderr: bool = False) -> Console:
    # Names from users' files may hold brackets and colons, which Rich must not read as markup.
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)


def say(text: str, style: str = "") -> None:
    """Print a line on standard output, in one of Rich's styles."""
    _console().print(text, style=style)


def print_error(text: str) -> None:
    """Print a line in red on standard error."""
    _console(stderr=True).print(text, style="red")


def list_problems(problems: Sequence[Problem]) -> None:
    """Print the problems in the input on standard error, one to a line."""
    # Where a long list is cut short, its last line stands for all the rest.
    rests = (re.search(r"likewise (?:in|for) ([\d,]+) more", each.message) for each in problems)
    count = sum(int(rest[1].replace(",", "")) if rest else 1 for rest in rests)
    print_error(f"The input has {_counted(count, 'problem')}. Nothing was written.")
    _console(stderr=True).print("\n".join(f"- {problem}" for problem in problems))


def list_warnings(warnings: Sequence[str]) -> None:
    """Print warnings on standard output, one to a line."""
    for warning in warnings:
        say(f"Warning: {warning}", "yellow")


def warn_of_unused(options: Mapping[str, object], when: str) -> None:
    """Warn that each of some options, by flag, has no effect `when`. None means not given."""
    given = [flag for flag, value in options.items() if value is not None]
    list_warnings([f"{flag} has no effect {when}." for flag in given])


@contextmanager
def progress_bar(to_resume: str = "") -> Iterator[Callable[[str, int, int], None]]:
    """Show a progress bar if standard error is a terminal, and yield the function that moves it.

    That function takes the name of the stage, the work done, and the total (0 if it is unknown).
    `to_resume` tells the user how to carry on, and is printed if they interrupt the work.
    """
    console = _console(stderr=True)
    bar = progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        console=console,
        transient=True,
        refresh_per_second=4,
        disable=not console.is_terminal,
    )
    try:
        with bar:
            task = bar.add_task("Starting", total=None)
            yield lambda stage, done, total: bar.update(
                task, description=stage, completed=done, total=total or None
            )
    except KeyboardInterrupt:
        if to_resume:
            print_error(f"Interrupted. Any earlier results are whole. To go on, {to_resume}.")
        raise


def summarise_mesh(report: Mapping[str, Any], folder: Path) -> None:
    """Print the size and quality of a mesh, and how much cleaning changed its outlines."""
    verb = "Reused" if report["reused"] else "Made"
    say(f"{verb} a mesh of {report['nodes']:,} nodes and {report['elements']:,} elements.")
    say(
        f"The smallest angle is {report['min_angle']:.1f} degrees, and "
        f"{report['share_under_25_degrees']:.2%} of the elements have one under 25."
    )
    edges = f"{_rounded(report['shortest_edge'])} to {_rounded(report['longest_edge'])}"
    say(f"Edges are {edges} long, in the units of x and y.")
    if cleaning := report.get("cleaning"):
        shift = max(cleaning["largest_line_shift"], cleaning["largest_point_shift"])
        say(
            f"Cleaning changed the area by {cleaning['area_change']:z.3%}, "
            f"and moved no feature by more than {_rounded(round(shift, 3))}."
        )
        if dropped := cleaning.get("features_dropped"):
            say(f"It left out {_counted(dropped, 'feature')}, as too small or off the mesh.")
    list_warnings(report["warnings"])
    say(f"The mesh and its picture are in {folder}")


def summarise_run(report: Mapping[str, Any], folder: Path) -> None:
    """Print a run's size, budget, fit to measured heads and fates of particles."""
    say(report["title"] or "Results", "bold")
    size = f"{report['nodes']:,} nodes, {_counted(report['layers'], 'layer')}"
    periods = f"{_counted(report['periods'], 'period')} from {report['start']} to {report['end']}"
    seconds = sum(report["timings"].values())
    say(f"{size}, {periods if report['start'] else 'steady state'}, in {seconds:.1f} s.")
    _print_table(_budget_table(report))
    when = " in every period" if report["start"] else ""
    say(f"The budget closes to {report['balance_error']:.0e}{when}.")
    if fit := report.get("fit"):
        unit = report["units"]["length"]
        say(
            f"Against {fit['measurements']:,} measured heads in {_counted(fit['wells'], 'well')}, "
            f"the RMSE is {fit['rmse']:.3g} {unit} and the bias {fit['bias']:+.3g} {unit}."
        )
    for group, fates in report.get("fates", {}).items():
        counts = ", ".join(f"{count:,} {fate}" for fate, count in fates.items())
        say(f"Particles of '{group}': {counts}.")
    list_warnings(report["warnings"])
    if "report.html" in report["files"]:
        say(f"The report is {folder / 'report.html'}")
    say(f"To see the results: valleyflow view {shlex.quote(str(folder))}")


def summarise_demand(demand: "Demand") -> None:
    """Print the mean yearly volumes of each district, and of each component of the basin."""
    report = demand.report
    say(report["title"] or "Demand", "bold")
    say(f"Means from {report['start']} to {report['end']}, in {report['unit']} a year.")
    terms = ["applied", "surface_water", "pumping", "et", "recharge"]
    districts = demand.tables["district_by_year"].groupby("district", sort=False)[terms].sum()
    basin = demand.tables["basin_by_year"].groupby("component", sort=False)[["net"]].sum()
    for totals in (districts, basin):
        table = Table(totals.index.name, box=box.SIMPLE_HEAD)
        for column in totals:
            table.add_column(column.replace("_", " "), justify="right")
        for name, *means in (totals / report["years"]).itertuples():
            table.add_row(name, *map(_rounded, means))
        _print_table(table)
    list_warnings(report["warnings"])
    say(f"The tables and maps are in {demand.folder}")


def summarise_study(study: "Study") -> None:
    """Print a study's count of runs, the first rows of its main tables, and where the rest is."""
    report = study.report
    runs = report["runs"]
    say(f"{report['title'] or 'The case'}: {report['study']}", "bold")
    say(
        f"{_counted(runs['done'], 'run')} done, {runs['kept']:,} reused and {runs['failed']:,} "
        f"failed, in {report['seconds']:.1f} s."
    )
    for name, columns in _STUDY_TABLES.items():
        if name in study.tables:
            rows = study.tables[name][columns] if columns else study.tables[name]
            table = Table(*(column.replace("_", " ") for column in rows), box=box.SIMPLE_HEAD)
            for row in rows.head(_MOST_ROWS).itertuples(index=False):
                table.add_row(*(_rounded(c) if isinstance(c, float) else str(c) for c in row))
            table.caption = f"The rest are in {name}.csv" if len(rows) > _MOST_ROWS else ""
            _print_table(table)
    if report.get("factor") is not None:
        say(
            f"The largest factor is {report['factor']:.4g}. '{report['limiting_well']}' is "
            "nearest to its threshold."
        )
    list_warnings(report["warnings"])
    written = "tables and report.html" if "report.html" in report["files"] else "tables"
    say(f"The {written} are in {study.folder}")
    if "parameters" in study.tables:
        path = shlex.quote(str(study.folder / "parameters.csv"))
        say(f"To use the fit: valleyflow run CASE --parameters {path}")


def _print_table(table: Table) -> None:
    """Print a table so that no number or word is cut short, however narrow the terminal."""
    for column in table.columns:
        words = " ".join(map(str, [column.header, *column.cells])).split()
        column.min_width = max(map(len, words), default=0)
    _console().print(table, soft_wrap=False, crop=False)


def _rounded(number: float) -> str:
    """Return a number to three significant figures, or to the nearest whole number from 100 up."""
    return f"{number:,.0f}" if abs(number) >= 100 else f"{number:.3g}"


def _budget_basis(report: Mapping[str, Any]) -> tuple[float, str]:
    """Return the divisor of a run's total flows, and the words that say what the result is.

    A steady run is shown as rates, one of two years or more as yearly means, and others as totals.
    """
    if not report["start"]:
        return 1.0, f"per {report['units']['time']}"
    start, end = (datetime.datetime.fromisoformat(report[key]) for key in ("start", "end"))
    years = (end - start) / datetime.timedelta(days=365.25)
    return (years, "per year") if years >= 2 else (1.0, "in all")


def _budget_table(report: Mapping[str, Any]) -> Table:
    """Return the inflow, outflow and net flow of each component, with five figures in the total."""
    years, basis = _budget_basis(report)
    rows = [
        (name, f["inflow"] / years, f["outflow"] / years) for name, f in report["totals"].items()
    ]
    total_inflow = sum(inflow for _, inflow, _ in rows)
    total_outflow = sum(outflow for _, _, outflow in rows)
    largest = max(total_inflow, total_outflow)
    _, divisor, word = next(magnitude for magnitude in _MAGNITUDES if largest >= magnitude[0])
    decimals = max(0, 4 - math.floor(math.log10(largest / divisor or 1)))
    table = Table(f"{word}{report['units']['length']}3 {basis}", box=box.SIMPLE_HEAD)
    for header in ("into the aquifer", "out of it", "net"):
        table.add_column(header, justify="right")
    for name, inflow, outflow in [*rows, ("total", total_inflow, total_outflow)]:
        flows = (inflow, outflow, inflow - outflow)
        table.add_row(name, *(f"{flow / divisor:z,.{decimals}f}" for flow in flows))
    return table


def _counted(number: int, noun: str) -> str:
    """Return a number with its noun, as in "1 layer" or "3 layers"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"
