"""What every part of a model needs while it is being built.

Each item is worked out when first asked for. If its input is bad it raises the same faults to all
who ask, and they are reported once, beside those that do not depend on it.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import shapely

from valleyflow.case.files import CaseFiles
from valleyflow.case.parameters import FittedParameters
from valleyflow.case.schedule import Schedule, make_schedule
from valleyflow.case.values.checked import CheckedValue
from valleyflow.case.values.reader import NamedValue, Scope, ValueReader
from valleyflow.case.values.rules import Rule
from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Objects
from valleyflow.common.calendar import ALWAYS, Span
from valleyflow.common.errors import InputError, gather_all, once
from valleyflow.common.units import LENGTH, Dimension
from valleyflow.mesh.case_mesh import obtain_mesh
from valleyflow.mesh.domain import clip
from valleyflow.postproc.budgets.zonings import read_zonings
from valleyflow.simulation.state import read_state


class Context:
    def __init__(self, files: CaseFiles, earlier_results: Sequence[Path]) -> None:
        self.files = files
        self.settings = files.settings
        self.basis = [files.basis, self.settings.mesh]
        obtain = partial(obtain_mesh, files, earlier_results)
        self.meshed = once(partial(files.cache.recall, "mesh", self.basis, obtain, 2))
        self.schedule = once(self._schedule)
        self.zonings = once(partial(read_zonings, files))
        self.nodes = once(lambda: Sites(self.meshed().mesh.nodes))
        self.reader = ValueReader(files, self._span())
        self.state = once(lambda: read_state(files, self.reader.span[0]))
        self._fields = self.reader.base_scope(self.settings.fields)
        self.scope: dict[str, Any] = {}
        top = self.named("top", self.settings.aquifer.top, "aquifer.top", LENGTH, self.scope)
        self._fields.setdefault("top", top)
        self.fitted_parameters = FittedParameters(files, self.reader, self._fields)
        self.scope |= self._fields | {"top": top}

    def parameter(
        self, given: Any, key: str, rule: Rule, scope: Scope | None = None
    ) -> CheckedValue:
        return CheckedValue.read(self.reader, given, key, rule, scope or self.scope)

    def parameter_over(self, span: Span, given: Any, key: str, rule: Rule) -> CheckedValue:
        """One whose series, and those of the fields that it names, must cover another span."""
        reader = ValueReader(self.files, span)
        reader.adjust = self.reader.adjust
        scope = reader.base_scope(self.settings.fields)
        scope |= self.fitted_parameters.named
        return CheckedValue.read(reader, given, key, rule, scope)

    def named(
        self, name: str, given: Any, key: str, dimension: Dimension | None, scope: Scope
    ) -> NamedValue:
        """A property that formulas may name. In its own formula, a field of that name is meant."""

        def read(_: Dimension | None) -> Any:
            field = {name: self._fields[name]} if name in self._fields else {}
            return self.reader.read(given, key, dimension, {**scope, **field})

        return NamedValue(key, read, dimension)

    def domain(self) -> shapely.Geometry | None:
        """The domain, without making a mesh. A case for demand alone may have none."""
        if self.settings.mesh.file is not None:
            return self.meshed().overlay.domain
        return None if self.settings.mesh.domain is None else self.files.domain()

    def clip(self, geometry: Objects, dimension: int) -> Objects:
        domain = self.domain()
        return geometry if domain is None else clip(domain, geometry, dimension)

    def check_fields(self) -> None:
        gather_all(*(self._fields[name] for name in self.settings.fields))

    def _schedule(self) -> Schedule | None:
        time = self.settings.time
        return None if time is None else make_schedule(time, self.files.units())

    def _span(self) -> Span:
        try:
            schedule = self.schedule()
        except InputError:
            return ALWAYS
        return schedule.span if schedule else ALWAYS
