"""One set of data with its curves and residuals, in a colour for each group or part."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._analysis.components import components_of_part
from .._analysis.mixing import mixes_rows
from .._analysis.predictions import predict_part
from .._engine.problem import Part
from .._engine.record import Record
from .._native import Floats, Integers
from .abscissas import Abscissa
from .marks import DATA, MODEL, Rows, literal, points
from .scales import Across, set_log_y

_MOST_GROUPS, _MOST_NAMED = 100, 10  # beyond which some are picked, or not named
_LONGEST_LABEL = 40
_PEAK, _CANCELLING = 2, 3  # times a term's own ends, and times the whole model


def spaced(count: int, most: int) -> Integers:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def on_background(terms: dict[str, Floats]) -> dict[str, Floats]:
    """Peaks stand on the sum of the other terms. With no peak, terms that cancel are summed."""
    sizes = {name: np.nanmax(abs(values), initial=0) for name, values in terms.items()}
    peaks = [name for name, a in terms.items() if sizes[name] > _PEAK * abs(a[[0, -1]]).max()]
    whole = np.nanmax(abs(sum(terms.values(), np.zeros(1))))
    under = [n for n in terms if (n not in peaks if peaks else sizes[n] > _CANCELLING * whole)]
    if not under:
        return terms
    background = sum((terms[name] for name in under), np.zeros(1))
    others = {n: a + background * bool(peaks) for n, a in terms.items() if n not in under}
    return {"background" if len(under) > 1 else under[0]: background} | others


class Panel(NamedTuple):
    fit: Record
    part: Part
    rows: Rows
    x: Abscissa | None
    log: str
    with_components: bool

    @property
    def residual_name(self) -> str:
        if self.part.noise.is_absolute:
            return "deviance residual"
        return "residual / σ" if self.fit.problem.is_weighted else "residual"

    def _planes(self) -> Integers:
        return np.arange(len(self.rows.y)) // self.part.layout.size

    def _levels(self) -> dict[str, tuple[Floats, Integers]]:
        """Of each other column that varies: its values, and which of them each row has."""
        others = self.x.others if self.x else {}
        found = {name: np.unique(values, return_inverse=True) for name, values in others.items()}
        return {name: (v, codes) for name, (v, codes) in found.items() if np.isfinite(v).sum() > 1}

    def _groups(self) -> tuple[list[tuple[str, Integers]], int]:
        """The name and the rows of some combinations of labels, and how many there are."""
        rows = np.flatnonzero(self.rows.used)
        layout = self.part.layout
        indices: list[tuple[Any, Any]] = [
            (i.labels, layout.in_every_plane(i.codes)) for i in layout.labels.values() if self.x
        ]
        indices += [([f"{v:.6g}" for v in some], codes) for some, codes in self._levels().values()]
        if self.x and self.x.series is not None:
            numbers = np.indices(layout.shape)[self.x.series].ravel()
            indices.append(([*map(str, range(numbers.max() + 1))], layout.in_every_plane(numbers)))
        if len(layout.planes) > 1:
            indices.append((layout.planes, self._planes()))
        if not indices:
            return [("data", rows)], 1
        codes = np.column_stack([codes[rows] for _, codes in indices])
        found, cells = np.unique(codes, axis=0, return_inverse=True)
        groups = []
        for k in spaced(len(found), _MOST_GROUPS):
            labels = (names[c] for (names, _), c in zip(indices, found[k], strict=True))
            groups.append((", ".join(labels), rows[cells.ravel() == k]))
        return groups, len(found)

    def _places(self) -> tuple[str, Floats]:
        labels = self.fit.labels
        if self.x:
            return labels.x_name or self.x[0], self.x[1]
        row = np.arange(len(self.rows.y)) % np.count_nonzero(self._planes() == 0)
        return ("row", row.astype(float)) if labels.lines is None else ("line", labels.lines[row])

    def draw(self, pyplot: Any, above: Any, below: Any, among: int | None = None) -> None:
        """Either of the axes may be None. among is the set's number, if others share them."""
        (name, x), (groups, count), top = self._places(), self._groups(), above or below
        clock = self.part.curve.clocks.get(self.x.name) if self.x else None
        across = Across(x[self.rows.used], "x" in self.log, clock)
        if below:
            below.axhline(0, color="0.5", linewidth=1)
            below.set_ylabel(self.residual_name)
        levels = self._levels()
        shades = self._shades(pyplot, groups, levels, top, below) if count > _MOST_NAMED else []
        for k, (label, some) in enumerate(groups):
            colour = shades[k] if shades else f"C{k}"
            is_alone, rows = count == 1 and among is None, self.rows.picked(some)
            if among is not None:
                colour, label = f"C{among}", f"set {among}" if k == 0 else "_"
            if below:
                points(
                    below, across(x[some]), rows.standardised, DATA if is_alone else colour, label
                )
            if above and len(some):
                errors = rows.sigma, rows.sigma_x
                points(above, across(x[some]), rows.y, DATA if is_alone else colour, label, *errors)
                self._draw_curves(above, across, x[some], some, None if is_alone else colour)
        if above:
            above.set_ylabel(literal(self.fit.labels.y_name))
        (below or above).set_xlabel(literal(self.x.name if self.x and across.is_date else name))
        for axes in filter(None, (above, below)):
            across.set_up(axes)
        if above and "y" in self.log:
            set_log_y(above, across(x), self.rows.y, DATA)
        if count > len(groups):
            top.set_title(f"{len(groups)} of {count} groups", loc="right", fontsize="small")
        elif count <= _MOST_NAMED and (above or count > 1 or among is not None):
            names = [index for index in self.part.layout.labels if not index.startswith("per[")]
            title = ", ".join([*names, *levels])
            place = "upper right" if len(x) > 10**5 else "best"
            top.legend(frameon=False, title=literal(title), fontsize="small", loc=place)

    def _shades(
        self, pyplot: Any, groups: list[tuple[str, Integers]], levels: Any, *axes: Any
    ) -> list[Any]:
        """For many curves. If one column of numbers tells them apart, a bar explains them."""
        if len(levels) != 1 or self.x is None:
            return [pyplot.cm.viridis(k / len(groups)) for k in range(len(groups))]
        (name,) = levels
        values = [self.x.others[name][some[0]] for _, some in groups]
        scale = pyplot.cm.ScalarMappable(pyplot.Normalize(min(values), max(values)), "viridis")
        axes[0].figure.colorbar(scale, ax=[*{*axes} - {None}], label=literal(name))
        return [scale.to_rgba(value) for value in values]

    def _grid(self, across: Across, x: Floats) -> Floats:
        is_log = across.is_log and not across.has_negatives and x.max() > 0
        at_data = np.unique(x[x > 0] if is_log else x)
        between = (np.geomspace if is_log else np.linspace)(at_data[0], at_data[-1], 400)
        return np.union1d(between, [*at_data[:: 1 + len(at_data) // 2000], x.min()])

    def _draw_curves(
        self, axes: Any, across: Across, x: Floats, some: Integers, colour: Any
    ) -> None:
        """With no colour it is the only curve, and gets its band and a name."""
        assert self.x is not None
        curve, layout, grid = self.part.curve, self.part.layout, self._grid(across, x)
        labels: dict[str, Any] = {
            key: index.labels[index.codes[some[0] % layout.size]]
            for key, index in layout.labels.items()
        }
        labels |= {name: values[some[0]] for name, values in self.x.others.items()}
        at: Any = {self.x[0]: grid, **labels} if isinstance(curve.shown_x, dict) else grid
        per, is_at_data = None, False
        if not curve.text:
            per = {name: [labels[by]] * len(grid) for name, by in curve.indices.items()} or None
        number = self._planes()[some[0]]
        plane = np.imag if number and layout.is_complex else np.real

        def own(found: Any) -> Any:
            return found[layout.planes[number]] if layout.responses else found

        def of_series(values: Any) -> Any:
            if self.x is None or (axis := self.x.series) is None:
                return np.reshape(values, grid.shape)
            place = np.unravel_index(some[0] % layout.size, layout.shape)[axis]
            return np.take(values, place, axis).reshape(grid.shape)

        try:
            is_unchecked = per or len(layout.shape) > 1 or layout.is_complex or curve.text
            if is_unchecked and mixes_rows(self.fit, self.part):
                raise ValueError("no grid can be checked against the fit")
            band = own(predict_part(self.fit, self.part, at, per=per))
            value, width = (plane(of_series(a)) for a in (band.value, band.uncertainty))
        except Exception:  # a function that works at its own x alone
            order = np.argsort(x)
            grid, value, width = x[order], self.rows.fitted[some][order], np.array(np.nan)
            at, per = curve.own_x(layout)[0] if curve.text else curve.x, None
            is_at_data = True
        terms = (
            own(components_of_part(self.fit, self.part, at, None, per))
            if self.with_components
            else {}
        )
        terms = {term: plane(np.ravel(estimate.value)) for term, estimate in terms.items()}
        if is_at_data:
            terms = {term: a[some % layout.size][np.argsort(x)] for term, a in terms.items()}
        if across.zero_at and grid[0] == 0:  # where the model is a mark by itself
            at_zero = {"color": colour or MODEL, "markersize": 14, "zorder": 3}
            axes.plot(across(grid[:1]), value[:1], "_", **at_zero)
            grid = np.where(grid == 0, np.nan, grid)
        grid = across(grid)
        for k, (term, values) in enumerate(on_background(terms).items()):
            label = term if len(term) <= _LONGEST_LABEL else term[: _LONGEST_LABEL - 4] + " ..."
            style = {"color": colour or f"C{(1, 2, 4, 5, 6, 8, 9)[k % 7]}", "linewidth": 1}
            axes.plot(grid, values, "--", label=None if colour else literal(label), **style)
        label = "" if colour else "fit"
        axes.plot(grid, value, color=colour or MODEL, linewidth=1.2, label=label, zorder=3)
        if not colour and np.isfinite(width).any():
            label = f"{100 * self.fit.problem.options.confidence:.6g}% confidence band"
            axes.fill_between(
                grid, value - width, value + width, color=MODEL, alpha=0.25, lw=0, label=label
            )
