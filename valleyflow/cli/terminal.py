"""What the command line prints."""

import datetime
import math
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
_HEADLINES = {
    "estimates": ["name", "initial", "value", "lower_95", "upper_95", "verdict"],
    "fit": ["kind", "set", "sites", "bias", "rmse", "rmse_by_site"],
    "summary": [],
    "wells": [],
}
_MAGNITUDES = ((1e9, 1e6, "million "), (1e6, 1e3, "thousand "), (0, 1, ""))


def _console(errors: bool = False) -> Console:
    # Names from users' files may hold brackets and colons, which are not ours to interpret.
    return Console(stderr=errors, markup=False, emoji=False, highlight=False, soft_wrap=True)


def say(text: str, style: str = "") -> None:
    _console().print(text, style=style)


def complain(text: str) -> None:
    _console(errors=True).print(text, style="red")


def list_faults(problems: Sequence[Problem]) -> None:
    complain(f"The input has {_count(len(problems), 'problem')}. Nothing was written.")
    _console(errors=True).print("\n".join(f"- {problem}" for problem in problems))


def list_warnings(warnings: Sequence[str]) -> None:
    for warning in warnings:
        say(f"Warning: {warning}", "yellow")


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    console = _console(errors=True)
    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
    )
    options = {"transient": True, "refresh_per_second": 4, "disable": not console.is_terminal}
    with progress.Progress(*columns, console=console, **options) as bar:  # type: ignore[arg-type]
        task = bar.add_task("Starting", total=None)
        yield lambda stage, done, of: bar.update(
            task, description=stage, completed=done, total=of or None
        )


def summarise_mesh(report: Mapping[str, Any], folder: Path) -> None:
    verb = "Reused" if report["reused"] else "Made"
    say(f"{verb} a mesh of {report['nodes']:,} nodes and {report['elements']:,} elements.")
    say(
        f"The smallest angle is {report['min_angle']:.1f} degrees, and "
        f"{report['share_under_25_degrees']:.2%} of the elements have one under 25."
    )
    edges = f"{_figures(report['shortest_edge'])} to {_figures(report['longest_edge'])}"
    say(f"Edges are {edges} long, in the units of x and y.")
    if changes := report.get("cleaning"):
        shift = max(changes["largest_line_shift"], changes["largest_point_shift"])
        say(
            f"Cleaning changed the area by {changes['area_change']:z.3%}, "
            f"and moved no feature by more than {_figures(round(shift, 3))}."
        )
    list_warnings(report["warnings"])
    say(f"The mesh and its picture are in {folder}")


def summarise_run(report: Mapping[str, Any], folder: Path) -> None:
    say(report["title"] or "Results", "bold")
    size = f"{report['nodes']:,} nodes, {_count(report['layers'], 'layer')}"
    periods = f"{_count(report['periods'], 'period')} from {report['start']} to {report['end']}"
    seconds = sum(report["timings"].values())
    say(f"{size}, {periods if report['start'] else 'steady state'}, in {seconds:.1f} s.")
    _show(_budget_table(report))
    always = " in every period" if report["start"] else ""
    say(f"The budget closes to {report['balance_error']:.0e}{always}.")
    if fit := report.get("fit"):
        unit = report["units"]["length"]
        say(
            f"Against {fit['measurements']:,} measured heads in {_count(fit['wells'], 'well')}, "
            f"the RMSE is {fit['rmse']:.3g} {unit} and the bias {fit['bias']:+.3g} {unit}."
        )
    for group, fates in report.get("fates", {}).items():
        say(f"Particles of '{group}': {', '.join(f'{n:,} {fate}' for fate, n in fates.items())}.")
    list_warnings(report["warnings"])
    if "report.html" in report["files"]:
        say(f"The report is {folder / 'report.html'}")
    say(f"To see the results: valleyflow view {shlex.quote(str(folder))}")


def summarise_demand(demand: "Demand") -> None:
    report, districts = demand.report, demand.tables["district_by_year"]
    say(report["title"] or "Demand", "bold")
    say(f"Means from {report['start']} to {report['end']}, in {report['unit']} a year.")
    terms = ["applied", "surface_water", "pumping", "et", "recharge"]
    means = districts.groupby("district", sort=False)[terms].sum() / report["years"]
    basin = demand.tables["basin_by_year"].groupby("component", sort=False)[["net"]].sum()
    for frame in (means, basin / report["years"]):
        table = Table(frame.index.name, box=box.SIMPLE_HEAD)
        for column in frame:
            table.add_column(column.replace("_", " "), justify="right")
        for name, *values in frame.itertuples():
            table.add_row(name, *map(_figures, values))
        _show(table)
    list_warnings(report["warnings"])
    say(f"The tables and maps are in {demand.folder}")


def summarise_study(study: "Study") -> None:
    report, runs = study.report, study.report["runs"]
    say(f"{report['title'] or 'The case'}: {report['study']}", "bold")
    say(
        f"{_count(runs['done'], 'run')} done, {runs['kept']:,} reused and {runs['failed']:,} "
        f"failed, in {report['seconds']:.1f} s."
    )
    for name, columns in _HEADLINES.items():
        if name in study.tables:
            rows = study.tables[name][columns or slice(None)]
            table = Table(*(column.replace("_", " ") for column in rows), box=box.SIMPLE_HEAD)
            for row in rows.head(_MOST_ROWS).itertuples(index=False):
                table.add_row(*(_figures(c) if isinstance(c, float) else str(c) for c in row))
            table.caption = f"The rest are in {name}.csv" * (len(rows) > _MOST_ROWS)
            _show(table)
    if report.get("factor") is not None:
        say(
            f"The largest factor is {report['factor']:.4g}. '{report['limiting_well']}' is "
            "nearest to its threshold."
        )
    list_warnings(report["warnings"])
    say(
        f"The tables{' and report.html' * ('report.html' in report['files'])} are in {study.folder}"
    )
    if "parameters" in study.tables:
        say(
            "To use the fit: valleyflow run CASE --parameters "
            f"{shlex.quote(str(study.folder / 'parameters.csv'))}"
        )


def _show(table: Table) -> None:
    """However narrow the terminal, no number or word is cut short."""
    for column in table.columns:
        words = " ".join(map(str, [column.header, *column.cells])).split()
        column.min_width = max(map(len, words), default=0)
    _console().print(table, soft_wrap=False, crop=False)


def _figures(number: float) -> str:
    return f"{number:,.0f}" if abs(number) >= 100 else f"{number:.3g}"


def _budget_table(report: Mapping[str, Any]) -> Table:
    """The budget as rates if steady, as yearly means if the run is that long, or else as totals."""
    years, per = 1.0, f" per {report['units']['time']}"
    if report["start"]:
        start, end = (datetime.datetime.fromisoformat(report[key]) for key in ("start", "end"))
        years = (end - start) / datetime.timedelta(days=365.25)
        years, per = (years, " per year") if years >= 2 else (1.0, " in all")
    rows = {
        name: (v["inflow"] / years, v["outflow"] / years) for name, v in report["totals"].items()
    }
    total = tuple(sum(column) for column in zip(*rows.values(), strict=True))
    divisor, word = next((d, word) for least, d, word in _MAGNITUDES if max(total) >= least)
    decimals = max(0, 4 - math.floor(math.log10(max(total) / divisor or 1)))
    table = Table(f"{word}{report['units']['length']}3{per}", box=box.SIMPLE_HEAD)
    for header in ("into the aquifer", "out of it", "net"):
        table.add_column(header, justify="right")
    for name, (inflow, outflow) in [*rows.items(), ("total", total)]:
        cells = (
            f"{value / divisor:z,.{decimals}f}" for value in (inflow, outflow, inflow - outflow)
        )
        table.add_row(name, *cells)
    return table


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
