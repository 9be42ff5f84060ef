"""What the caller asks of a report's table."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from .._engine.record import Record
from .._errors import suggestion
from .._input.options import choose

NOTATIONS, ERROR_KINDS = ("plusminus", "parentheses"), ("uncertainty", "stderr")
COLUMNS = "name", "value", "uncertainty", "stderr", "sensitivity", "unit", "remark"


class Style(NamedTuple):
    notation: str = NOTATIONS[0]
    errors: str = ERROR_KINDS[0]
    columns: tuple[str, ...] = ()  # by default, those that have something to say
    labels: Mapping[str, str] = {}
    units: Mapping[str, str] = {}
    derived: Mapping[str, Any] = {}

    @property
    def is_short(self) -> bool:
        return self.notation == "parentheses"

    @property
    def has_error_apart(self) -> bool:
        """Whether the error has a column of its own, and so is not shown with the value."""
        return self.errors in self.columns

    def unit_of(self, name: str) -> str:
        return self.units.get(name, self.units.get(name.partition("[")[0], ""))

    def label_of(self, name: str) -> tuple[str, str]:
        """The caller's own markup, and the plain text that follows it."""
        family, bracket, rest = name.partition("[")
        if name in self.labels:
            return self.labels[name], ""
        return (self.labels[family], bracket + rest) if family in self.labels else ("", name)


def _by_name(argument: str, given: Any, known: Collection[str] | None = None) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be a mapping by name, not {given!r}")
    if known is None:
        return {str(name): value for name, value in (given or {}).items()}
    for name in (name for name in given or () if name not in known):
        raise ValueError(
            f"{argument} names {name!r}, which is not in the table; {suggestion(name, known)}"
        )
    return {name: str(text) for name, text in (given or {}).items()}


def style_for(
    fit: Record, notation: str, errors: str, columns: Any, labels: Any, units: Any, derived: Any
) -> Style:
    choose("notation", notation, NOTATIONS)
    choose("errors", errors, ERROR_KINDS)
    columns = [columns] if isinstance(columns, str) else list(columns or ())
    columns = [
        COLUMNS[choose("columns", {"parameter": "name"}.get(c, c), COLUMNS)] for c in columns
    ]
    columns = ["name"] * bool(columns and "name" not in columns) + columns
    derived = _by_name("derived", derived)
    own = [*fit.names, *fit.outcome.noise.names]
    own += [name.partition("[")[0] for name in own]
    for name in derived.keys() & set(own):
        raise ValueError(f"derived names {name!r}, which is a parameter; give it another name")
    known = dict.fromkeys([*own, *derived])
    labels, units = _by_name("labels", labels, known), _by_name("units", units, known)
    return Style(notation, errors, tuple(columns), labels, units, derived)
