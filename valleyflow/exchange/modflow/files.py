"""The file formats of MODFLOW 6: blocks of text, and binary arrays and lists."""

import struct
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from valleyflow.common.arrays import Floats, Integers
from valleyflow.version import VERSION


def write_blocks(path: Path, blocks: Mapping[str, Iterable[str]], about: str = "") -> None:
    with path.open("w", encoding="ascii", errors="replace", newline="\n") as file:
        file.write(f"# Written by valleyflow {VERSION}. {' '.join(about.split())}".strip() + "\n")
        for name, lines in blocks.items():
            file.write(f"\nBEGIN {name}\n")
            file.writelines(f"  {line}\n" for line in lines)
            file.write(f"END {name.split()[0]}\n")


def array_bytes(values: Floats) -> bytes:
    """One layer's values, after a header of step, period, times, label and dimensions."""
    header = struct.pack("<2i2d16s3i", 1, 1, 1.0, 1.0, b"ARRAY".rjust(16), len(values), 1, 1)
    return header + np.asarray(values, "<i4" if values.dtype.kind == "i" else "<f8").tobytes()


def list_type(columns: int) -> np.dtype:
    return np.dtype([("layer", "<i4"), ("cell", "<i4"), ("values", "<f8", (columns,))])


def list_records(cells: Integers, layers: int, *columns: Floats) -> np.ndarray:
    """The rows of a stress list: layer and cell counted from 1, then the values."""
    records = np.empty(len(cells), list_type(len(columns)))
    records["cell"], records["layer"] = cells // layers + 1, cells % layers + 1
    for index, column in enumerate(columns):
        records["values"][:, index] = column
    return records


def write_binary(folder: Path, name: str, content: bytes) -> str:
    """Write a file, and return the line that refers to it."""
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_bytes(content)
    return f"OPEN/CLOSE {name} (BINARY)"


def layered_array(folder: Path, name: str, values: Floats) -> list[str]:
    """Write an array with a column for each layer, and return the lines that refer to it."""
    files = (
        write_binary(folder, f"arrays/{name.lower()}_{layer}.bin", array_bytes(column))
        for layer, column in enumerate(values.T, 1)
    )
    return [f"{name} LAYERED", *files]
