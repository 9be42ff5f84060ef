"""Labels, and the families of parameters that they number."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._errors import listing, suggestion
from .._native import Integers, Members
from .columns import column_keys
from .containers import is_masked, magnitude, mask_of
from .data import Observations
from .formula import parsed, sides_of
from .matching import along_axes_of

_MEMBER = re.compile(r"([^\[\]]+)\[(.*)\]", re.DOTALL)
_LITERAL = re.compile(r"""[-+]?\d+(\.\d+)?|"(.*)"|'(.*)'""")
_STAMP = re.compile(r"(\d{4}-\d\d-\d\d)(?:[T ](\d\d)(:\d\d)?(:\d\d)?(\.\d+)?)?")


class Slot(NamedTuple):
    """A parameter as a model has it: plain, one member of a family, or indexed by labels."""

    name: str
    by: str | None = None  # the name of the labels


class Family(NamedTuple):
    first: int  # the place of its first member among the parameters
    labels: tuple[str, ...]

    @property
    def places(self) -> slice:
        return slice(self.first, self.first + len(self.labels))


class Labelled(NamedTuple):
    """The distinct labels of some rows, in order of first appearance."""

    labels: tuple[str, ...]
    first_rows: Integers
    codes: Integers  # of each row, as a place among the labels; -1 if it has none


def split_member(name: str) -> tuple[str, str | None]:
    """The family and the label in a name such as a[3]."""
    found = _MEMBER.fullmatch(name)
    return (found[1], found[2]) if found else (name, None)


def member_name(name: str) -> str | None:
    """The parameter that a name such as T[0] or T["X"] singles out."""
    family, label = split_member(name)
    found = _LITERAL.fullmatch(label or "")
    return found and f"{family}[{found[2] or found[3] or found[0]}]"


def has_labels(text: str) -> bool:
    """Whether a formula has a family whose members go by the labels in a column."""
    if "[" not in text:
        return False
    formula = parsed(sides_of(text)[1], False)
    names = formula.names_in(max(0, s.result) for s in formula.statements)
    return any(name[-1] == "]" and not member_name(name) for name in names)


def canonical(label: str) -> str:
    """The same text for a date in any resolution. Any other label stays as it is."""
    if not (stamp := _STAMP.fullmatch(label)):
        return label
    day, hour, minute, second, fraction = stamp.groups("")
    time = f"{hour or '00'}{minute or ':00'}{second or ':00'}{fraction.rstrip('0').rstrip('.')}"
    return day if time == "00:00:00" else f"{day}T{time}"


def label_text(label: Any) -> str | None:
    """The same text for 3, 3.0 and "3"; None if the label is missing."""
    if isinstance(label, np.datetime64 | dt.date) and str(label) != "NaT":
        return canonical(str(label))
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    if isinstance(label, str):
        return str(label).strip() or None
    if isinstance(label, Real) and not isinstance(label, bool):
        number: Any = label
        if not abs(number) < np.inf:
            return None
        return str(int(number)) if number == int(number) else str(number)
    return None if label is None or str(label) in ("<NA>", "NaT") else str(label)


def _flat(values: Any, y: Any, shape: tuple[int, ...], name: str) -> Any:
    values = magnitude(along_axes_of(values, y))
    array = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if is_masked(values):
        array = np.where(mask_of(values), None, array.astype(object))  # type: ignore[call-overload]
    if array.size == np.prod(shape) and 1 in (
        array.squeeze().ndim,
        np.count_nonzero(np.subtract(shape, 1)),
    ):
        return array.ravel()
    try:
        return np.broadcast_to(array, shape).ravel()
    except ValueError:
        raise ValueError(
            f"the labels {name} have shape {array.shape}, but the data have {shape}; "
            "give one for each datum"
        ) from None


def read_labels(values: Any, shape: tuple[int, ...], name: str, y: Any = None) -> Labelled:
    array = _flat(values, y, shape, name)
    if array.dtype.kind == "O":
        seen: dict[Any, int] = {}
        try:
            codes = np.array([seen.setdefault(v, len(seen)) for v in array.tolist()], np.int32)
        except TypeError:
            raise TypeError(f"the labels {name} must be text or whole numbers") from None
        distinct, first_rows = list(seen), np.unique(codes, return_index=True)[1]
    else:  # sorting is slow, and most rows repeat the label before them
        heads = np.flatnonzero(np.concatenate([[True], array[1:] != array[:-1]])[: len(array)])
        found, firsts, inverse = np.unique(array[heads], return_index=True, return_inverse=True)
        order = np.argsort(firsts)
        distinct, first_rows = list(found[order]), heads[firsts[order]]
        runs = np.diff(heads, append=len(array))
        codes = np.argsort(order).astype(np.int32)[inverse].repeat(runs)
        if array.dtype.kind in "iu":
            return Labelled(tuple(map(str, found[order].tolist())), first_rows, codes)
    texts: dict[str, int] = {}
    places = np.array(
        [-1 if t is None else texts.setdefault(t, len(texts)) for t in map(label_text, distinct)],
        np.int32,
    )
    kept = np.flatnonzero(places >= 0)[np.unique(places[places >= 0], return_index=True)[1]]
    return Labelled(tuple(texts), first_rows[kept], places[codes])


def _in_order(indices: Sequence[Labelled]) -> Sequence[str]:
    """The labels of several columns, as a reader meets them row by row."""
    if len(indices) == 1:
        return indices[0].labels
    labels = [label for index in indices for label in index.labels]
    rows = np.concatenate([index.first_rows for index in indices])
    return [labels[k] for k in np.argsort(rows, kind="stable")]


def name_parameters(
    sets: Iterable[tuple[Sequence[Slot], Mapping[str, Labelled]]],
) -> tuple[tuple[str, ...], dict[str, Family]]:
    """The parameters of some models, with each family written out where it first appears."""
    members: dict[str, dict[str, None] | None] = {}
    singled_out: list[tuple[str, str]] = []
    for slots, indices in sets:
        used: dict[str, list[Labelled]] = {}
        for slot in slots:
            name, label = split_member(slot.name)
            is_family = slot.by is not None or label is not None
            if (members.setdefault(name, {} if is_family else None) is None) == is_family:
                raise ValueError(
                    f"{name} is used both as one parameter and as a family, {name}[...]; "
                    "give them different names"
                )
            if slot.by is not None:
                used.setdefault(name, []).append(indices[slot.by])
            elif label is not None:
                singled_out.append((name, label))
        for name, columns in used.items():
            members[name] = (members[name] or {}) | dict.fromkeys(_in_order(columns))
    for name, label in singled_out:
        members[name] = (members[name] or {}) | {label: None}
    names: list[str] = []
    families = {}
    for name, labels in members.items():
        if labels == {}:
            raise ValueError(f"no row has a label for {name}; give text or whole numbers")
        if labels is not None:
            families[name] = Family(len(names), tuple(labels))
        names += [name] if labels is None else [f"{name}[{label}]" for label in labels]
    return tuple(names), families


def _codes(name: str, family: Family, index: Labelled) -> Integers:
    if index.labels == family.labels[: len(index.labels)]:
        return index.codes
    known = {label: k for k, label in enumerate(family.labels)}
    if not known.keys() >= set(index.labels):
        by_date = {canonical(label): k for label, k in known.items()}
        known |= {n: by_date[canonical(n)] for n in index.labels if canonical(n) in by_date}
    if unknown := [label for label in index.labels if label not in known]:
        raise ValueError(
            f"the fit has no {listing((f'{name}[{label}]' for label in unknown), 5)}; "
            f"for that label, {suggestion(unknown[0], family.labels)}"
        )
    return np.array([*(known[label] for label in index.labels), -1], np.int32)[index.codes]


def members_of(
    slots: Sequence[Slot],
    indices: Mapping[str, Labelled],
    places: Mapping[str, int],
    families: Mapping[str, Family],
    n_rows: int,
    planes: int = 1,
) -> Members:
    """A row without a label takes the first member, and must be left out of the fit."""
    base, which = [], []
    columns: dict[int, Integers] = {}  # families with the same labels share their codes
    for slot in slots:
        if slot.by is None:
            base.append(places[slot.name])
            which.append(-1)
            continue
        codes = _codes(slot.name, families[slot.name], indices[slot.by])
        if len(indices[slot.by].labels) == 1:
            base.append(families[slot.name].first + int(codes.max()))
            which.append(-1)
            continue
        columns[id(codes)] = codes
        base.append(families[slot.name].first)
        which.append(list(columns).index(id(codes)))
    table = np.empty((planes * n_rows, len(columns)), np.int32, order="F")
    for k, codes in enumerate(columns.values()):
        np.maximum(codes, 0, out=table[:, k].reshape(planes, n_rows))
    return Members(np.array(base, np.int32), np.array(which, np.int32), table)


def without_unlabelled(
    data: Observations, labels: Mapping[str, Labelled], nan_policy: str
) -> Observations:
    for name, index in labels.items():
        missing = np.resize(index.codes < 0, len(data.y)) & data.used()
        if missing.any():
            if nan_policy != "omit":
                raise ValueError(
                    f"the label in {name} is missing for row {data.row(int(missing.argmax()))}; "
                    'give one, or pass nan_policy="omit"'
                )
            data = data.without(missing)
    return data


def labels_per(per: Any, x: Any) -> dict[str, Any]:
    """The labels that per names or holds, by parameter."""
    if not isinstance(per, Mapping):
        raise TypeError('per must map the names of parameters to labels, as {"a": run}')
    keys = column_keys(x) or ()
    return {name: x[v] if isinstance(v, str) and v in keys else v for name, v in per.items()}
