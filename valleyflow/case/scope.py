"""The reader of a case's physical values, with the names that their formulas may use."""

from typing import Any

from valleyflow.case.files import CaseFiles
from valleyflow.case.parameters import FittedParameters
from valleyflow.case.values.checked import CheckedValue
from valleyflow.case.values.reader import NamedValue, Scope, ValueReader
from valleyflow.case.values.rules import Rule
from valleyflow.common.calendar import Span
from valleyflow.common.errors import gather_all
from valleyflow.common.units import LENGTH, Dimension


class CaseValues:
    """Reads values whose series must cover a `span` of time.

    The `scope` has x, y, top, the [fields] and the `parameters`. Each is read when first used.
    """

    def __init__(self, files: CaseFiles, span: Span) -> None:
        self.files = files
        self.span = span
        self._reader = ValueReader(files, span)
        self._fields = self._reader.base_scope(files.settings.fields)
        self.scope: dict[str, Any] = {}
        top = self.named("top", files.settings.aquifer.top, "aquifer.top", LENGTH, self.scope)
        self._fields.setdefault("top", top)
        self.parameters = FittedParameters(files, self._reader, self._fields)
        self.scope |= self._fields | {"top": top}

    def read(self, given: Any, key: str, rule: Rule, scope: Scope | None = None) -> CheckedValue:
        """Read what case.toml gives at a key. A layer has a wider `scope` than the case."""
        return CheckedValue.read(self._reader, given, key, rule, scope or self.scope)

    def read_over(self, span: Span, given: Any, key: str, rule: Rule) -> CheckedValue:
        """Read a value whose series, and those of the fields it names, must cover another span."""
        reader = ValueReader(self.files, span)
        reader.adjust = self._reader.adjust
        scope = reader.base_scope(self.files.settings.fields)
        scope |= self.parameters.named
        return CheckedValue.read(reader, given, key, rule, scope)

    def named(
        self, name: str, given: Any, key: str, dimension: Dimension | None, scope: Scope
    ) -> NamedValue:
        """Return a property that formulas may name. In its own formula, its name means a field."""

        def read(_: Dimension | None) -> Any:
            field = {name: self._fields[name]} if name in self._fields else {}
            return self._reader.read(given, key, dimension, {**scope, **field})

        return NamedValue(key, read, dimension)

    def land_surface(self) -> CheckedValue:
        """Return aquifer.top, the elevation of the ground."""
        return CheckedValue("aquifer.top", self.scope["top"](), Rule(LENGTH), self.span)

    def check_fields(self) -> None:
        """Read all [fields], so that a problem shows even in one that no formula uses."""
        gather_all(*(self._fields[name] for name in self.files.settings.fields))
