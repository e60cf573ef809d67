"""Build HTML pages of text, tables and figures that need no other file and no network."""

import base64
import io
import math
import warnings
from collections.abc import Iterable, Mapping
from html import escape
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

MAX_PANELS = 9
_MAX_ROWS = 60
# Names stay text, in the reader's fonts, and are never taken for mathematics.
_FIGURE_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "font.size": 9,
    "axes.formatter.useoffset": False,
    "savefig.dpi": 110,
}
_CSS = """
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


def write_document(path: Path, title: str, sections: Mapping[str, Iterable[str]]) -> None:
    """Write a page from the pieces of HTML under each heading, leaving out empty sections.

    A section with figures should be a generator, so that they are drawn here, in the page's style.
    """
    with matplotlib.rc_context(_FIGURE_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        texts = {heading: "\n".join(parts) for heading, parts in sections.items()}
    body = "\n".join(f"<h2>{name}</h2>\n{text}" for name, text in texts.items() if text.strip())
    title = escape(title)
    path.write_text(
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title>\n<style>{_CSS}</style>\n<h1>{title}</h1>\n{body}\n</html>\n",
        "utf-8",
    )


def warnings_list(messages: list[str]) -> str:
    """Return the HTML for a list of warnings, or for a sentence saying that there are none."""
    items = "".join(f"<li>{escape(message)}</li>" for message in messages)
    return f"<h3>Warnings</h3><ul>{items}</ul>" if items else paragraph("There are no warnings.")


def paragraph(text: str) -> str:
    """Return the HTML for a paragraph of plain text."""
    return f"<p>{escape(text)}</p>"


def omission_note(count: int, file: str, shown: int = MAX_PANELS) -> str:
    """Return a sentence for a caption that names the file with all the items, if some are cut."""
    return f" These are {shown} of {count:,}; all are in {file}." if count > shown else ""


def format_number(number: float, largest: float) -> str:
    """Return a number with as many decimals as give four digits to `largest`. NaN is blank."""
    decimals = max(0, 3 - math.floor(math.log10(largest))) if largest > 0 else 0
    return "" if math.isnan(number) else f"{number:z,.{decimals}f}"


def table(data: pd.DataFrame, caption: str, file: str, digits: int | None = None) -> str:
    """Return the HTML for the first rows of a table. `file` is where a reader finds all of them.

    The numbers in a column have the same decimals, unless each is to have so many `digits`.
    """
    columns = []
    for name, cells in data.head(_MAX_ROWS).items():
        style = ' class="number"' if pd.api.types.is_numeric_dtype(cells) else ""
        header = f"<th{style}>{escape(str(name).replace('_', ' '))}</th>"
        texts = _format_cells(cells, digits)
        columns.append([header, *(f"<td{style}>{text}</td>" for text in texts)])
    rows = "\n".join(f"<tr>{''.join(row)}</tr>" for row in zip(*columns, strict=True))
    caption = escape(caption + omission_note(len(data), file, _MAX_ROWS))
    return f"<figure><figcaption>{caption}</figcaption><table>\n{rows}\n</table></figure>"


def _format_cells(cells: pd.Series, digits: int | None) -> list[str]:
    if not pd.api.types.is_numeric_dtype(cells):
        return [escape(str(cell)) for cell in cells]
    is_float = pd.api.types.is_float_dtype(cells)
    if is_float and digits:
        return [f"{cell:,.{digits}g}" for cell in cells]
    largest = cells.abs().replace(math.inf, 0).max() if is_float else 0
    return [format_number(cell, largest) for cell in cells]


def figure(chart: Figure, caption: str) -> str:
    """Return the HTML for a figure, which is embedded as SVG."""
    # If it were left to savefig, the layout would cost a second drawing.
    if engine := chart.get_layout_engine():
        engine.execute(chart)
    chart.set_layout_engine(None)
    svg = io.BytesIO()
    chart.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    encoded = base64.b64encode(svg.getvalue()).decode()
    caption = escape(caption)
    image = f'<img alt="{caption}" src="data:image/svg+xml;base64,{encoded}">'
    return f"<figure><figcaption>{caption}</figcaption>{image}</figure>"
