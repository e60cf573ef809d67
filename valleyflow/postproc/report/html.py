"""Pages that are complete in themselves, of text, tables and figures."""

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

MOST_PANELS, _MOST_ROWS = 9, 60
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


def write_page(path: Path, title: str, sections: Mapping[str, Iterable[str]]) -> None:
    """A section draws its figures as it is gone through. One with nothing in it is left out."""
    with matplotlib.rc_context(_DRAWING), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        bodies = {heading: "\n".join(parts) for heading, parts in sections.items()}
    body = "\n".join(f"<h2>{heading}</h2>\n{of}" for heading, of in bodies.items() if of.strip())
    title = escape(title)
    path.write_text(
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n<h1>{title}</h1>\n{body}\n</html>\n",
        "utf-8",
    )


def warnings_list(messages: list[str]) -> str:
    items = "".join(f"<li>{escape(message)}</li>" for message in messages)
    return f"<h3>Warnings</h3><ul>{items}</ul>" if items else text("There are no warnings.")


def text(words: str) -> str:
    return f"<p>{escape(words)}</p>"


def rest(count: int, shown: int, file: str) -> str:
    return f" These are {shown} of {count:,}; all are in {file}." if count > shown else ""


def spell(number: float, largest: float) -> str:
    """With as many decimals as give four digits to the largest number beside it."""
    decimals = max(0, 3 - math.floor(math.log10(largest))) if largest > 0 else 0
    return "" if math.isnan(number) else f"{number:z,.{decimals}f}"


def table(rows_of: pd.DataFrame, caption: str, file: str, digits: int | None = None) -> str:
    """Numbers line up, unless each is to have so many `digits`."""
    columns = []
    for name, cells in rows_of.head(_MOST_ROWS).items():
        kind = ' class="number"' * pd.api.types.is_numeric_dtype(cells)
        largest = (
            cells.abs().replace(math.inf, 0).max() if pd.api.types.is_float_dtype(cells) else 0
        )
        words = [spell(cell, largest) if kind else escape(str(cell)) for cell in cells]
        if digits and pd.api.types.is_float_dtype(cells):
            words = [f"{cell:,.{digits}g}" for cell in cells]
        columns.append(
            [
                f"<th{kind}>{escape(str(name).replace('_', ' '))}</th>",
                *(f"<td{kind}>{w}</td>" for w in words),
            ]
        )
    rows = "\n".join(f"<tr>{''.join(row)}</tr>" for row in zip(*columns, strict=True))
    caption = escape(caption + rest(len(rows_of), _MOST_ROWS, file))
    return f"<figure><figcaption>{caption}</figcaption><table>\n{rows}\n</table></figure>"


def figure(chart: Figure, caption: str) -> str:
    # Left to savefig, the layout would cost a second drawing.
    if engine := chart.get_layout_engine():
        engine.execute(chart)
    chart.set_layout_engine(None)
    chart.savefig(drawing := io.BytesIO(), format="svg", metadata={"Date": None, "Creator": None})
    source, words = base64.b64encode(drawing.getvalue()).decode(), escape(caption)
    image = f'<img alt="{words}" src="data:image/svg+xml;base64,{source}">'
    return f"<figure><figcaption>{words}</figcaption>{image}</figure>"
