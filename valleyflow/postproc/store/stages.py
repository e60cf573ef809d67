"""stages.nc: the water surface of every river, wadi and stream, and its exchange."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np

from valleyflow.common.arrays import Floats, Integers, Objects
from valleyflow.common.errors import InputError, suggest

_BY_PERIOD = ("stage", "inflow")


@dataclass(frozen=True)
class Course:
    """A boundary's places: the land surface, the `reach` among `names`, and how far along it."""

    points: Floats
    ground: Floats
    distance: Floats
    reach: Integers
    names: Objects


@dataclass(frozen=True)
class Profile(Course):
    """With a row for each period: the stage, NaN when dry, and the flow into the aquifer."""

    stage: Floats
    inflow: Floats


class StagesFile:
    """One group for each boundary, named by number since netCDF does not allow every name."""

    def __init__(self, path: Path, courses: Mapping[str, Course], periods: int) -> None:
        self._file, self._period = netCDF4.Dataset(path, "w"), 0
        self._file.createDimension("period", periods)
        for number, (name, course) in enumerate(courses.items(), 1):
            group = self._file.createGroup(f"boundary_{number}")
            group.boundary = name
            group.createDimension("place", len(course.reach))
            group.createDimension("name", len(course.names))
            group.createVariable("name", str, ("name",))[:] = course.names
            columns = (*course.points.T, course.ground, course.distance, course.reach)
            for key, values in zip(("x", "y", "top", "distance", "reach"), columns, strict=True):
                group.createVariable(key, "i4" if key == "reach" else "f8", ("place",))[:] = values
            for key in _BY_PERIOD:
                group.createVariable(key, "f4", ("period", "place"), fill_value=False)

    def append(self, stages_and_inflows: list[tuple[Floats, Floats]]) -> None:
        for group, pair in zip(self._file.groups.values(), stages_and_inflows, strict=True):
            for key, values in zip(_BY_PERIOD, pair, strict=True):
                group[key][self._period] = values
        self._period += 1

    def close(self) -> None:
        self._file.close()


def read_profiles(path: Path, periods: slice = slice(None)) -> dict[str, Profile]:
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        return {
            group.boundary: Profile(
                np.column_stack([group["x"][:], group["y"][:]]),
                *(group[key][:] for key in ("top", "distance", "reach", "name")),
                *(group[key][periods] for key in _BY_PERIOD),
            )
            for group in file.groups.values()
        }


def read_profile(path: Path, boundary: str) -> Profile:
    if boundary not in (profiles := read_profiles(path)):
        raise InputError(
            f"there is no river, wadi or stream '{boundary}'. {suggest(boundary, profiles)}"
        )
    return profiles[boundary]
