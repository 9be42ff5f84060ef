"""From the arguments of fit_many to its results: by Fortran's batch, or else by a loop."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from .._errors import Remark
from .._input.arguments import numeric, protected, times_in_x
from .._input.columns import column_keys, stack_columns
from .._input.containers import is_masked, mask_of, unwrapped
from .._input.data import UNIT_SIGMA, Observations, as_floats
from .._input.formula import ROW
from .._input.labels import Family, has_labels, name_parameters
from .._input.options import choose
from .._input.parameters import Constraints, named_in, read_parameters
from .._input.request import Given, Request, Response
from .._input.settings import labelled
from .._input.stacks import SIGMA, Curves, Groups, Stack, Y, by_curve, fits_into
from .._input.units import (
    InUnit,
    conversion,
    for_sigma_formula,
    scaled,
    tell_of_mixed_units,
    unit_of,
)
from .._models.curves import Curve
from .._models.formula_curve import FormulaCurve, formula_curve
from .._models.function import FunctionModel, Movable, parameter_names
from .._models.planes import is_complex
from .._models.symbols import Term
from .._models.tables import row_numbers
from .._models.trace import TracedModel, traces_of
from .._native import CONVERGED, DOUBTFUL, FAILED, FITTED, NOTHING, Floats, Program
from .batches import Batch, Results, Rows
from .fitting import fit_sets
from .naming import with_y
from .noise import NOISES
from .noise_columns import with_noise_columns
from .pairing import with_times_counted
from .reading import check_counts
from .record import Record
from .sigmas import named_column, sigma_formula
from .tasks import progress_bar

_NOT_GLOBAL = "fit_many takes one model without families of labels; use fit for a global fit"
_OF_NOISE = "trials", "autocorrelation"


class Many:
    """A batch as it was given. It can fit all the curves, or any one of them again."""

    def __init__(self, given: Given, request: Request, axis: Any, by: Any) -> None:
        choose("nan_policy", request.nan_policy, ("raise", "omit"))
        if isinstance(given.model, list | tuple):
            raise TypeError(_NOT_GLOBAL)
        if isinstance(given.model, str) and has_labels(given.model):
            raise TypeError(_NOT_GLOBAL)
        given = with_y(given)
        if given.noise != "normal":
            check_counts(given, request)
        if isinstance(by, str) and (by := named_column(name := by, given.x)) is None:
            raise ValueError(f"by names {name!r}, which is no column of x")
        self.nan_policy = request.nan_policy
        self.curves = Stack(given.y, axis) if by is None else Groups(given.y, by, self.nan_policy)
        self.noise = NOISES[given.noise](Observations(NOTHING, UNIT_SIGMA, given.sigma is not None))
        absolute = request.options.absolute_sigma or self.noise.is_absolute
        self.options = request.options._replace(progress=False, absolute_sigma=absolute)
        self.program: Program | None = None
        self.tables, self.families = dict[str, Any](), dict[str, Family]()
        self.given = self._read_responses(given) if given.responses else self._read_sigma(given)
        self._read_noise_columns(request)
        curve = self._read_model(labelled(request.p0), request.constraints)
        request = with_times_counted(request, [Given(curve, None, None)])
        p0, starts = by_curve(labelled(request.p0), self.curves, "p0")
        fixed, held = by_curve(request.constraints.fixed, self.curves, "fixed")
        self.request = request._replace(constraints=request.constraints._replace(fixed=fixed))
        names = curve.names or parameter_names(given.model, p0)
        self.parameters = read_parameters(names, self.families, p0, self.request.constraints)
        self.varying = {self.parameters.index(k, "p0"): v for k, v in (starts | held).items()}
        self._check_starts()
        self.remarks: tuple[Remark, ...] = ()  # on the data

    def _read_responses(self, given: Given) -> Given:
        responses = {}
        for name, (y, sigma) in given.responses.items():
            self.curves.add(f"{Y} of {name}", y)
            one = self._read_sigma(given._replace(y=y, sigma=sigma), f"{SIGMA} of {name}")
            responses[name] = Response(y, one.sigma)
        return given._replace(responses=responses)

    def _read_sigma(self, given: Given, key: str = SIGMA) -> Given:
        sigma = unwrapped(given.sigma)
        if isinstance(sigma, str) and (column := named_column(sigma, given.x)) is not None:
            sigma = column
        if isinstance(sigma, str):
            formula = sigma_formula(sigma, given.x, ())
            if any(labels is not None for labels in formula.unknowns.values()):
                raise TypeError(_NOT_GLOBAL)
            columns = formula.columns
            for name, values in columns.items():
                if values is not None:
                    self.curves.add((name,), for_sigma_formula(values, given.y, name))
        elif key == SIGMA and self.curves.is_covariance(sigma):
            factor = conversion(sigma, given.y, "sigma", 2)
            self.curves.add_covariance(factor * as_floats(sigma, "sigma"))
        elif sigma is not None:
            factor = conversion(sigma, given.y, "sigma")
            self.curves.add(key, scaled(sigma, factor))
        return given._replace(sigma=sigma)

    def _read_noise_columns(self, request: Request) -> None:
        self.given = with_noise_columns(self.given, request)
        for key in _OF_NOISE:
            if (values := getattr(self.given, key)) is not None and values is not True:
                self.curves.add(key, values)

    def _read_model(self, p0: Any, constraints: Constraints) -> Curve:
        """variables gets the keys of the arrays that it takes from x. All the curves have one
        origin for their dates, so that their parameters can be compared."""
        model, x = self.given.model, self.given.x
        curve = Curve()
        if isinstance(model, str):
            curve = formula_curve(self.given, named_in(p0, *constraints), self.nan_policy)
            variables = self._read_formula(curve)
        elif callable(model):
            with suppress(ValueError):  # text that the function may never use
                x, curve.clocks = times_in_x(x, {})
            variables = self._variables_of_function(x)
        else:
            raise TypeError("model must be a formula or a function")
        self.variables, self.clocks = [(key,) for key in variables], curve.clocks
        self.units = {key: unit_of(a) for key, a in variables.items() if unit_of(a) is not None}
        for key, values in variables.items():
            self.curves.add((key,), values)
        return curve

    def _read_formula(self, curve: FormulaCurve) -> dict[Any, Any]:
        """A table that has the shape of all the data is each curve's own."""
        variables, whole = dict(curve.x), self.curves.given_shape
        tell_of_mixed_units(variables)
        if ROW in variables and self.curves.labels is None:
            variables[ROW] = row_numbers(self.curves.curve_shape)
        are_own = whole != self.curves.curve_shape
        own = {n: a for n, a in curve.tables.items() if are_own and a.shape == whole and n != ROW}
        self.tables = {n: a for n, a in curve.tables.items() if n not in own and n != ROW}
        in_text, (curve.names, self.families) = curve.names, name_parameters([(curve.slots, {})])
        if not (own or self.given.responses or is_complex(self.given.y)):
            self.program = curve.program(variables).renumbered([*map(curve.names.index, in_text)])
        return own | variables

    def _variables_of_function(self, x: Any) -> dict[Any, Any]:
        """None are needed of an x that has nothing in the shape of the data."""
        found: dict[Any, Any] = {None: x}
        whole, one = self.curves.given_shape, self.curves.curve_shape
        if (keys := column_keys(x)) is not None:
            found = {
                key: x[key]
                for key in keys
                if np.asarray(x[key][:1] if np.ndim(x[key]) else x[key]).dtype.kind in "fiub"
            }
        elif isinstance(x, tuple) and x and np.ndim(x[0]):
            found = dict(enumerate(x))
        elif not np.ndim(x):
            return {}
        elif not (fits_into(np.shape(x), whole) or fits_into(np.shape(x), one)):
            if np.shape(x)[1:] not in (whole, one):
                return found if np.ndim(x) == 1 or self.curves.labels is not None else {}
            found = dict(enumerate(x))
        if any(
            unit_of(a) is not None and not isinstance(unit_of(a), str)
            for a in (self.given.y, *found.values())
        ):
            raise TypeError("fit_many takes no quantities with a function; give their magnitudes")
        return found

    def _check_starts(self) -> None:
        for j, values in self.varying.items():
            low, high = self.parameters.limits[1:3, j]
            is_bad = (values < low) | (values > high) | np.isinf(values)
            for k in np.flatnonzero(is_bad | (np.isnan(values) & (self.parameters.fixed[j] != 0)))[
                :1
            ]:
                raise ValueError(
                    f"{self.parameters.names[j]} is {values[k]:g} for curve {k}; give a finite "
                    "value within its bounds"
                )

    def _x_of(self, arrays: Mapping[Any, Any]) -> Any:
        """One curve's x, in the form that the model takes."""
        x, parts = self.given.x, {key[0]: a for key, a in arrays.items() if isinstance(key, tuple)}
        if isinstance(self.given.model, str):
            return (self.tables | parts) or None
        if column_keys(x) is not None:
            is_frame = hasattr(x, "iloc") and all(type(a) is np.ndarray for a in parts.values())
            return type(x)(parts) if is_frame else parts
        own = [parts[key[0]] for key in self.variables]
        if len(own) < 2 and not isinstance(x, tuple):
            return own[0] if own else x
        return tuple(own) if isinstance(x, tuple) or type(own[0]) is Term else np.stack(own)

    def _starts(self, places: Any) -> Floats:
        lacking = self.parameters.lacks_start() & (self.options.search >= 0)
        starts = np.where(lacking, np.nan, self.parameters.start)[None]
        starts = starts.repeat(len(places), axis=0) if self.varying else starts
        for j, values in self.varying.items():
            starts[:, j] = values[places]
        return starts

    def fit_one(
        self, place: int, arrays: Mapping[Any, Any], values: Floats | None = None
    ) -> Record:
        """From its start, or from these values."""
        parameters, options = self.parameters, self.options
        start = self._starts([place])[0] if values is None else values
        p0: Any = {n: v for n, v in zip(parameters.names, start.tolist(), strict=True) if v == v}
        fixed = {parameters.names[j]: start[j] for j in np.flatnonzero(parameters.fixed)}
        if values is not None:
            options = options._replace(search=-1)
        elif parameters.ranges is not None:
            ranges = zip(parameters.names, parameters.ranges.T.tolist(), strict=True)
            p0 |= {
                name: tuple(ends) for name, ends in ranges if ends[0] < ends[1] and name not in p0
            }
        if (
            callable(self.given.model)
            and len(p0) == len(start)
            and parameters.ranges is None
            and not parameters.ties
        ):
            p0 = start  # which says how many arguments of the function are parameters
        sigma = arrays.get(SIGMA, self.given.sigma)
        if self.curves.covariance is not None:
            sigma = self.curves.covariance_of(place)
        given = Given(self.given.model, self._x_of(arrays), arrays[Y], sigma)
        constraints = self.request.constraints._replace(fixed=fixed or None)
        request = self.request._replace(p0=p0, constraints=constraints, options=options)
        responses = {
            name: Response(arrays[f"{Y} of {name}"], arrays.get(f"{SIGMA} of {name}", one.sigma))
            for name, one in self.given.responses.items()
        }
        same = {key: getattr(self.given, key) for key in ("noise", "jac", "observed", "ends_bare")}
        same |= {key: arrays.get(key, getattr(self.given, key)) for key in _OF_NOISE}
        given = given._replace(**same, clocks=self.clocks, responses=responses)
        fit = fit_sets([given], request)
        (part,) = fit.problem.parts
        part.curve.units = self.units
        if (unit := unit_of(self.given.y)) is None:
            return fit
        layout = part.layout._replace(like=InUnit(unit))
        return fit._replace(problem=fit.problem.with_parts(layout=[layout]))

    def trouble_of(self, place: int) -> Remark:
        """What a fit of this curve by itself has to say first."""
        try:
            remarks = self.fit_one(place, self.curves.one(place)).outcome.remarks
        except (ValueError, ArithmeticError, RuntimeError) as error:
            return Remark("", str(error))
        return remarks[0] if remarks else Remark("", "")

    def _loop(self, curves: Curves, count: Callable[[int], Any]) -> Results:
        results = Results.pending(len(curves.places), len(self.parameters.names))
        results.verdicts[:] = FAILED
        for k, place in enumerate(curves.places.tolist()):
            count(1)
            try:
                fit = self.fit_one(place, curves.one(k))
            except (ValueError, ArithmeticError, RuntimeError):
                continue
            if fit.outcome.status == CONVERGED and not fit.solution.null.shape[1]:
                found = fit.solution
                results.table[k, :-2] = *found.values, *found.stderr, found.chi2, found.dof
                results.verdicts[k] = DOUBTFUL if fit.outcome.remarks else FITTED
        return results

    def _rows(self, curves: Curves, more: Floats | None) -> Rows:
        """more has the columns of a trace beyond the variables, for one curve."""
        n, arrays = len(curves.places), curves.shared | curves.own

        def whole(key: Any, values: Any) -> Any:
            return values if key in curves.own or not values.ndim else np.tile(values, n)

        floats = {
            key: as_floats(values, "x" if isinstance(key, tuple) else key)
            for key, values in arrays.items()
        }
        sigma, missing = floats.get(SIGMA, UNIT_SIGMA), []
        for key, values in arrays.items():
            is_nan = (
                np.isnan(floats[key]) if self.nan_policy == "omit" or key in curves.shared else None
            )
            flags = mask_of(values) if is_masked(values) and self.nan_policy != "omit" else is_nan
            if flags is not None and flags.any():
                if self.nan_policy != "omit" and not is_masked(values):
                    raise ValueError('x or sigma has NaN for every curve; pass nan_policy="omit"')
                missing.append(whole(key, flags))
        if SIGMA in curves.shared and not (sigma > 0).all(where=~np.isnan(sigma)):
            raise ValueError("sigma must be positive, or inf to leave a datum out")
        if missing:
            sigma = whole(SIGMA, sigma) if sigma.size > 1 else sigma
            sigma = np.where(
                np.any(np.broadcast_arrays(floats[Y], *missing)[1:], axis=0), np.inf, sigma
            )
        keys = self.variables if more is None else self._moving_variables()
        columns = [floats[key] for key in keys] + ([] if more is None else list(more.T))
        length = int(curves.ends[1])
        if any(key in curves.own for key in self.variables) or self.curves.labels is not None:
            length = len(floats[Y])
            columns = [c if len(c) == length else np.tile(c, n) for c in columns]
        return Rows(
            stack_columns(columns, length),
            floats[Y],
            sigma.ravel(),
            curves.ends,
            self._starts(curves.places),
        )

    def _function(self, arrays: Mapping[Any, Any]) -> FunctionModel:
        """For one curve. Variables that all the curves share need not be movable."""
        plain = {key: protected(as_floats(np.asarray(a), "x")) for key, a in arrays.items()}
        model = FunctionModel(
            self.given.model, protected(numeric(self._x_of(plain))), plain[Y], None
        )
        if keys := self._moving_variables():
            columns = stack_columns([plain[key].ravel() for key in keys], model.n_rows)
            model.movable = Movable(
                columns, model.shape, lambda x: self._x_of(dict(zip(keys, x, strict=True)))
            )
        return model

    def _trace(self, curves: Curves) -> tuple[Program, Floats] | None:
        """A program, and its columns beyond the variables."""
        function = self._function(curves.one(int(np.diff(curves.ends).argmax())))
        for traced in traces_of(function, self.parameters):
            more = traced.columns[:, len(self._moving_variables()) :]
            if self.curves.labels is None or not more.shape[1]:
                return traced.program, more
        return None

    def _moving_variables(self) -> list[Any]:
        return self.variables if any(key in self.curves.own for key in self.variables) else []

    def _holds(self, program: Program, curves: Curves, rows: Rows, results: Results) -> bool:
        """Whether a trace agrees with its function at the extremes of the results."""
        m, good = len(self.parameters.names), np.flatnonzero(results.converged)
        values = (
            results.table[:, :m] if len(good) == len(curves.places) else results.table[good, :m]
        )
        for k in (
            np.unique(good[[*values.argmin(axis=0), *values.argmax(axis=0)]]) if len(good) else ()
        ):
            x = rows.x if len(rows.x) < len(rows.y) else rows.x[rows.ends[k] : rows.ends[k + 1]]
            traced = TracedModel(program, x, m)
            traced.function = self._function(curves.one(k))
            if not traced.agrees_at(results.table[k, :m]):
                return False
        return bool(len(good))

    def _suits_fortran(self) -> bool:
        is_plain = not (self.parameters.ties or self.parameters.n_priors or self.options.robust)
        is_plain = is_plain and not (
            isinstance(self.given.sigma, str)
            or is_complex(self.curves.own[Y])
            or self.curves.covariance is not None
            or any(getattr(self.given, key) is not None for key in _OF_NOISE)
        )
        may_trace = callable(self.given.model) and self.request.may_trace and self.given.jac is None
        return is_plain and (self.program is not None or may_trace)

    @np.errstate(all="ignore")
    def fit_all(self, progress: bool | None) -> Results:
        total = math.prod(self.curves.shape)
        results = Results.pending(total, len(self.parameters.names))
        batch, more, by_loop = None, None, not self._suits_fortran()
        with progress_bar("fitting", " curves", total, progress) as bar:
            for curves in self.curves.parts():
                if not (by_loop or batch):
                    program, more = (
                        (self.program, None)
                        if self.program
                        else self._trace(curves) or (None, None)
                    )
                    batch = program and Batch(program, self.parameters, self.options, self.noise)
                    by_loop = batch is None
                if not (by_loop or self.remarks) and self.noise.is_absolute:
                    self.remarks = Observations(
                        as_floats(curves.own[Y], "y"), UNIT_SIGMA
                    ).fractions()
                found, done = None, bar.n
                if batch and not by_loop:
                    found = batch.fit(rows := self._rows(curves, more), bar.update)
                    if not (self.program or self._holds(batch.program, curves, rows, found)):
                        by_loop = bool(found.converged.any())
                        found = None if by_loop else found
                        bar.update((done - bar.n) * by_loop)
                found = found or self._loop(curves, bar.update)
                places = curves.places
                is_run = places[-1] - places[0] == len(places) - 1
                at = slice(places[0], places[-1] + 1) if is_run else places
                results.table[at], results.verdicts[at] = found
        return results
