"""The file formats of MODFLOW 6: blocks of text, and binary arrays and lists."""

import struct
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from valleyflow.common.arrays import Floats, Integers
from valleyflow.version import VERSION

MODEL_NAME = "model"


def write_blocks(path: Path, blocks: Mapping[str, Iterable[str]], comment: str = "") -> None:
    """Write a text file that has a line of comment, and the lines of each named block."""
    with path.open("w", encoding="ascii", errors="replace", newline="\n") as file:
        file.write(f"# Written by valleyflow {VERSION}. {' '.join(comment.split())}".strip() + "\n")
        for name, lines in blocks.items():
            file.write(f"\nBEGIN {name}\n")
            file.writelines(f"  {line}\n" for line in lines)
            file.write(f"END {name.split()[0]}\n")


def write_package(folder: Path, kind: str, blocks: dict[str, list[str]]) -> str:
    """Write the model's one package of a kind such as "npf". Return its line in the name file."""
    write_blocks(folder / f"{MODEL_NAME}.{kind}", blocks)
    return f"{kind.upper()}6 {MODEL_NAME}.{kind} {kind}"


def array_bytes(values: Floats) -> bytes:
    """Return one layer's values, after a header of step, period, times, label and dimensions."""
    header = struct.pack("<2i2d16s3i", 1, 1, 1.0, 1.0, b"ARRAY".rjust(16), len(values), 1, 1)
    return header + np.asarray(values, "<i4" if values.dtype.kind == "i" else "<f8").tobytes()


def list_records(cells: Integers, layers: int, *columns: Floats) -> np.ndarray:
    """Return the rows of a binary stress list: layer and cell counted from 1, then the values.

    `cells` has valleyflow's numbers, which are node * layers + layer, all counted from 0.
    """
    fields = [("layer", "<i4"), ("cell", "<i4"), ("values", "<f8", (len(columns),))]
    records = np.empty(len(cells), fields)
    records["layer"] = cells % layers + 1
    records["cell"] = cells // layers + 1
    records["values"] = np.column_stack(columns)
    return records


def write_binary(folder: Path, name: str, content: bytes) -> str:
    """Write a binary file, and return the line that refers to it."""
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_bytes(content)
    return f"OPEN/CLOSE {name} (BINARY)"


def write_layered_array(folder: Path, name: str, values: Floats) -> list[str]:
    """Write an array shaped (nodes, layers), and return the lines that refer to it."""
    lines = [f"{name} LAYERED"]
    for layer, column in enumerate(values.T, 1):
        path = f"arrays/{name.lower()}_{layer}.bin"
        lines.append(write_binary(folder, path, array_bytes(column)))
    return lines
