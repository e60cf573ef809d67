"""report.html: one page, complete in itself, on what a run found."""

import base64
import io
import math
import warnings
from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from valleyflow.case.calendar import instants
from valleyflow.case.crs import Frame
from valleyflow.case.units import YEAR
from valleyflow.postproc import charts, results
from valleyflow.postproc.block import Blocks
from valleyflow.postproc.gis import read_boundaries
from valleyflow.postproc.spreadsheet import read_result_table
from valleyflow.postproc.stages import read_profiles
from valleyflow.postproc.ugrid import PUMPING, RECHARGE

_MOST_PANELS, _MOST_ROWS = 9, 60
# Names stay text, in the reader's fonts, and are never taken for mathematics.
_DRAWING: dict[Any, Any] = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "font.size": 9,
    "axes.formatter.useoffset": False,
    "savefig.dpi": 110,
}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 66rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #ccd3dc; margin-top: 2.5rem }
img { display: block; max-width: 100%; margin: auto }
figure { margin: 1.5rem 0; break-inside: avoid; overflow-x: auto }
figcaption { color: #4a5565; margin-bottom: 0.5rem }
table { border-collapse: collapse; overflow-wrap: normal }
th, td { padding: 0.15rem 0.8rem; border-bottom: 1px solid #e3e7ec; text-align: left }
.number { text-align: right; font-variant-numeric: tabular-nums }
"""


def write_page(folder: Path, run: dict[str, Any], mesh: dict[str, Any], frame: Frame) -> None:
    """`run` and `mesh` are the contents of run.json and mesh.json."""
    title = escape(run["title"] or "Groundwater model")
    with matplotlib.rc_context(_DRAWING), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        page = Page(folder, run, mesh, frame)
        sections = {
            "Summary": page.summary(),
            "Water budget": page.budget(),
            "Heads": page.heads(),
            "Observation wells": page.wells(),
            "Recharge and pumping": page.rates(),
            "Streams": page.streams(),
            "Where the water goes": page.paths(),
            "Mesh": page.mesh(),
        }
        bodies = {heading: "\n".join(parts) for heading, parts in sections.items()}
    body = "\n".join(f"<h2>{heading}</h2>\n{text}" for heading, text in bodies.items() if text)
    (folder / results.PAGE).write_text(
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n<h1>{title}</h1>\n{body}\n</html>\n",
        "utf-8",
    )


class Page:
    """Each section gives its pieces of HTML, or none if the run has nothing for it."""

    def __init__(self, folder: Path, run: dict[str, Any], mesh: dict[str, Any], frame: Frame):
        self.folder, self.run, self.quality, self.frame = folder, run, mesh, frame
        self.blocks = Blocks(folder / results.HEADS)
        self.maps = charts.Maps(
            self.blocks.mesh, frame, read_boundaries(folder / results.BOUNDARIES)
        )
        self.length, self.time = run["units"]["length"], run["units"]["time"]
        self.year = YEAR / run["time_unit"]
        self.years, self.per = 1.0, f"per {self.time}"
        if run["start"]:
            years = float(instants(run["end"]) - instants(run["start"])) / YEAR
            self.years, self.per = (years, "a year") if years >= 2 else (1.0, "in all")
        large = sum(total["inflow"] for total in run["totals"].values()) > 1e8 * self.years
        self.million: float = 1e6 if large else 1
        self.volume = f"million {self.length}³" if large else f"{self.length}³"

    def summary(self) -> Iterator[str]:
        run = self.run
        when = f"from {run['start']} to {run['end']}" if run["start"] else "in the steady state"
        yield _text(
            f"Flow {when}, in {run['layers']} layer{'s' * (run['layers'] > 1)} of "
            f"{run['nodes']:,} nodes, by valleyflow {run['versions']['valleyflow']}. Inflow and "
            f"outflow differ by at most {run['balance_error']:.0e} of the flow."
        )
        if run["start"]:
            gain = run["totals"]["storage"]["outflow"] - run["totals"]["storage"]["inflow"]
            size = abs(gain) / self.million
            amount = f"{_spell(size, size)} {self.volume}"
            yield _text(f"The aquifer {'gained' if gain >= 0 else 'lost'} {amount} of storage.")
        if fit := run.get("fit"):
            yield _text(
                f"Against {fit['measurements']:,} measured heads, the root mean square error is "
                f"{fit['rmse']:.3g} {self.length} and the bias {fit['bias']:+.3g} {self.length}."
            )
        items = "".join(f"<li>{escape(warning)}</li>" for warning in run["warnings"])
        yield f"<h3>Warnings</h3><ul>{items}</ul>" if items else _text("There are no warnings.")

    def budget(self) -> Iterator[str]:
        caption = "Flow into and out of the aquifer. Inflow from storage is water that it released"
        yield self._totals(results.BUDGET, ["component"], caption)
        if len(years := self._read("budget_by_year.csv")):
            years[["net", "cumulative_net"]] /= self.million
            figure = charts.budget_by_year(years, self.volume)
            yield _figure(figure, "Net flows by water year. The first and last may be part years.")
        yield self._totals(results.ZONE_BUDGET, ["zoning", "zone", "component"], "Flows by zone")

    def heads(self) -> Iterator[str]:
        block, unit = self.blocks.on(None), self.length
        layers = sorted({0, len(block.head) // 2, len(block.head) - 1})
        head = np.where(block.wet, block.head, np.nan)
        layers = [k for k in layers if block.wet[k].any()]
        fields = [(f"Head in layer {k + 1}", head[k], unit, "viridis") for k in layers]
        fields.append(("Depth to water", block.surfaces[0] - block.water_table, unit, "cividis"))
        if not self.blocks.steady:
            change = head - self.blocks.initial_head
            fields += [(f"Rise in layer {k + 1}", change[k], unit, "RdBu") for k in layers[:2]]
        when = f"On {block.date}. A rise is since the start" if block.date else "Steady state"
        blank = " A layer is blank where it is dry or absent." * (not block.wet.all())
        yield _figure(self.maps.fields(fields), f"{when}.{blank} Coordinates: {self.frame.label}.")

    def wells(self) -> Iterator[str]:
        heads, fit = self._read(results.HYDROGRAPHS), self._read(results.RESIDUALS)
        if len(heads) and self.blocks.steady:
            yield _table(heads[["name", "head"]], f"Heads, in {self.length}.", results.HYDROGRAPHS)
        elif len(heads):
            fit = fit.reindex(columns=["name", "date", "measured", "simulated", "residual"])
            names = pd.concat([heads["name"], fit["name"]]).value_counts().index
            figure = charts.hydrographs(list(names[:_MOST_PANELS]), heads, fit, self.length)
            dots = ", and dots are measured" if len(fit) else ""
            rest = _rest(len(names), _MOST_PANELS, results.HYDROGRAPHS)
            yield _figure(figure, f"Lines are simulated{dots}.{rest}")
        if len(fit):
            yield _figure(charts.agreement(fit, self.length), "The fit to all measured heads.")

    def rates(self) -> Iterator[str]:
        rates, unit = self.blocks.read(RECHARGE, PUMPING) * self.year, f"{self.length} a year"
        both = zip(("Recharge", "Pumping"), rates, (unit, unit), ("Blues", "Oranges"), strict=True)
        if fields := [field for field in both if field[1].any()]:
            caption = (
                "Means over the run, of all the flows that do not depend on the head. "
                "A well's is spread over the area of its node."
            )
            yield _figure(self.maps.fields(fields), caption)

    def streams(self) -> Iterator[str]:
        reaches = [
            (size, (f"{boundary}: {profile.names[reach]}", profile, reach))
            for boundary, profile in read_profiles(self.folder / results.STAGES).items()
            for reach, size in enumerate(np.bincount(profile.reach))
            if size
        ]
        if reaches:
            largest = [reach for _, reach in sorted(reaches, key=lambda r: -r[0])[:_MOST_PANELS]]
            caption = "The ground in brown, and in blue the range of the water surface while wet."
            rest = _rest(len(reaches), _MOST_PANELS, results.STAGES)
            yield _figure(charts.profiles(largest, self.length), caption + rest)
            caption = "Exchange by reach. Inflow is what the stream lost to the aquifer"
            yield self._totals(results.REACH_BUDGET, ["boundary", "name"], caption)
        yield self._sums(results.STREAMFLOW, ["name"], "The balance of each routed stream")
        yield self._sums(results.DIVERSION_BUDGET, ["name"], "Diversions")
        if len(flows := self._read(results.GAUGE_FLOWS)):
            unit = f"{self.length}³/{self.time}"
            if self.blocks.steady:
                table = flows.drop(columns=["start", "end"])
                yield _table(table, f"Flow at the gauges, in {unit}.", results.GAUGE_FLOWS)
            else:
                names = list(flows["name"].unique())
                caption = "Mean flow at the gauges. Lines are simulated, and dots measured."
                rest = _rest(len(names), _MOST_PANELS, results.GAUGE_FLOWS)
                yield _figure(charts.gauges(names[:_MOST_PANELS], flows, unit), caption + rest)

    def paths(self) -> Iterator[str]:
        if len(points := self._read(results.PATHLINES)):
            long = points["travel_time"].max() > 2 * self.year
            figure = self.maps.paths(points, *(("years", self.year) if long else (self.time, 1)))
            yield _figure(figure, "Pathlines from above. The dots are where they start.")
        fates = [(g, f, n) for g, of in self.run.get("fates", {}).items() for f, n in of.items()]
        if fates:
            table = pd.DataFrame(fates, columns=["group", "fate", "particles"])
            yield _table(table, "Where the particles end.", results.ENDPOINTS)
        if len(sources := self._read(results.SOURCES)):
            table = sources[["name", "source"]].assign(
                **{
                    f"flow ({self.length}³/{self.time})": sources["flow"],
                    "share (%)": 100 * sources["share"],
                    "median travel time (years)": sources["time_p50"] / self.year,
                }
            )
            yield _table(table, "Where the water comes from.", results.SOURCES)

    def mesh(self) -> Iterator[str]:
        about, scale = self.quality, self.run["crs_unit"]
        shortest, longest = about["shortest_edge"] * scale, about["longest_edge"] * scale
        caption = (
            f"{about['nodes']:,} nodes and {about['elements']:,} triangles, with edges from "
            f"{_spell(shortest, 100 * shortest)} to {_spell(longest, 100 * longest)} "
            f"{self.length}. The smallest angle is {about['min_angle']:.0f}°, and "
            f"{about['share_under_25_degrees'] * about['elements']:,.0f} triangles have one "
            "under 25°."
        )
        yield _figure(self.maps.mesh_and_quality(self.length, scale), caption)

    def _totals(self, file: str, keys: list[str], caption: str) -> str:
        if not len(budget := self._read(file)):
            return ""
        sums = budget.groupby(keys, sort=False)[["inflow", "outflow"]].sum()
        sums /= self.years * self.million
        sums = sums[sums.any(axis=1)].assign(net=sums["inflow"] - sums["outflow"]).dropna()
        return _table(sums.reset_index(), f"{caption}. In {self.volume} {self.per}.", file)

    def _sums(self, file: str, keys: list[str], caption: str) -> str:
        if not len(budget := self._read(file)):
            return ""
        sums = budget.groupby(keys, sort=False).sum(numeric_only=True) / (self.years * self.million)
        table = sums.rename(columns=lambda name: name.replace("_", " ")).reset_index()
        return _table(table, f"{caption}. In {self.volume} {self.per}.", file)

    def _read(self, name: str) -> pd.DataFrame:
        path = self.folder / name
        return read_result_table(path) if path.exists() else pd.DataFrame()


def _text(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _rest(count: int, shown: int, file: str) -> str:
    return f" These are {shown} of {count:,}; all are in {file}." if count > shown else ""


def _spell(number: float, largest: float) -> str:
    """With as many decimals as give four digits to the largest number beside it."""
    decimals = max(0, 3 - math.floor(math.log10(largest))) if largest > 0 else 0
    return "" if math.isnan(number) else f"{number:z,.{decimals}f}"


def _table(table: pd.DataFrame, caption: str, file: str) -> str:
    columns = []
    for name, cells in table.head(_MOST_ROWS).items():
        kind = ' class="number"' * pd.api.types.is_numeric_dtype(cells)
        largest = cells.abs().max() if pd.api.types.is_float_dtype(cells) else 0
        words = [_spell(cell, largest) if kind else escape(str(cell)) for cell in cells]
        columns.append(
            [f"<th{kind}>{escape(str(name))}</th>", *(f"<td{kind}>{w}</td>" for w in words)]
        )
    rows = "\n".join(f"<tr>{''.join(row)}</tr>" for row in zip(*columns, strict=True))
    caption = escape(caption + _rest(len(table), _MOST_ROWS, file))
    return f"<figure><figcaption>{caption}</figcaption><table>\n{rows}\n</table></figure>"


def _figure(figure: Figure, caption: str) -> str:
    # Left to savefig, the layout would cost a second drawing.
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)
    figure.savefig(drawing := io.BytesIO(), format="svg", metadata={"Date": None, "Creator": None})
    source, words = base64.b64encode(drawing.getvalue()).decode(), escape(caption)
    image = f'<img alt="{words}" src="data:image/svg+xml;base64,{source}">'
    return f"<figure><figcaption>{words}</figcaption>{image}</figure>"
