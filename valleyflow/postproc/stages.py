"""stages.nc: the water surface of every river and wadi, to check it against the ground."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np

from valleyflow.arrays import Floats
from valleyflow.errors import InputError, suggest


@dataclass(frozen=True)
class Profile:
    """A boundary's places with the land surface there, and its stage by period: NaN when dry."""

    points: Floats
    ground: Floats
    stage: Floats


class StagesFile:
    """One group for each boundary, named by number since netCDF does not allow every name."""

    def __init__(self, path: Path, places: Mapping[str, Floats], periods: int) -> None:
        """`places` has rows of x, y and the land surface."""
        self._file, self._stages, self._period = netCDF4.Dataset(path, "w"), [], 0
        self._file.createDimension("period", periods)
        for number, (name, rows) in enumerate(places.items(), 1):
            group = self._file.createGroup(f"boundary_{number}")
            group.boundary = name
            group.createDimension("place", len(rows))
            for variable, values in zip(("x", "y", "top"), rows.T, strict=True):
                group.createVariable(variable, "f8", ("place",))[:] = values
            self._stages.append(
                group.createVariable("stage", "f4", ("period", "place"), fill_value=False)
            )

    def append(self, stages: list[Floats]) -> None:
        for variable, stage in zip(self._stages, stages, strict=True):
            variable[self._period] = stage
        self._period += 1

    def close(self) -> None:
        self._file.close()


def read_profile(path: Path, boundary: str) -> Profile:
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        groups = {group.boundary: group for group in file.groups.values()}
        if boundary not in groups:
            raise InputError(f"there is no river or wadi '{boundary}'. {suggest(boundary, groups)}")
        x, y, top, stage = (groups[boundary][name][:] for name in ("x", "y", "top", "stage"))
    return Profile(np.column_stack([x, y]), top, stage)
