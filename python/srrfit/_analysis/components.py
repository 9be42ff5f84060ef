"""The terms that a model adds up, each with its errors."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._engine.problem import Part
from .._engine.record import Record
from .._models.formula_curve import FormulaCurve
from .._models.sources import DesignModel, Model, ProgramModel
from .._native import OP, OPERAND_COUNTS, Members, Program, Sparse, as_dense, require_room
from .derived import Propagated, as_estimate, from_gradients, from_model, in_best_form, narrowed
from .estimate import Estimate, of_planes
from .mixing import grid_for
from .predictions import as_asked, for_each_part, placed_at, planes_of


def _added(code: list[int]) -> Iterator[tuple[int, int]]:
    """The node and the sign of each term of a program's result."""
    pending = [(len(code) // 4 - 1, 1)]
    while pending:
        node, sign = pending.pop()
        operation, first, second, _ = code[4 * node : 4 * node + 4]
        if operation in (OP["add"], OP["subtract"]):
            pending += [(second, sign if operation == OP["add"] else -sign), (first, sign)]
        else:
            yield node, sign


def _slots_in(code: list[int]) -> list[frozenset[int]]:
    """Those that each node depends on."""
    found: list[frozenset[int]] = []
    for k in range(0, len(code), 4):
        operands = code[k + 1 : k + 1 + OPERAND_COUNTS[code[k]]]
        own = frozenset([code[k + 1]] if code[k] == OP["parameter"] else ())
        found.append(own.union(*(found[node] for node in operands)))
    return found


def _terms_of_trace(whole: Program, names: tuple[str, ...]) -> dict[str, Program]:
    """Each is named by its parameters."""
    used, terms = _slots_in(whole.code), dict[str, Program]()
    for node, sign in _added(whole.code):
        name = ", ".join(names[j] for j in sorted(used[node])) or "known"
        if name not in terms:
            terms[name] = program = Program()
            program.code, program.constants = list(whole.code), list(whole.constants)
            program.constant(0.0)
        so_far = len(terms[name].code) // 4 - 1
        terms[name].emit(OP["add" if sign > 0 else "subtract"], so_far, node)
    return terms


def _of_program(fit: Record, whole: ProgramModel, program: Program) -> Propagated:
    """The cost follows the term's own parameters, and not the fit's."""
    slots = sorted(_slots_in(program.code)[-1])
    renumbered = program.renumbered(
        [slots.index(j) if j in slots else 0 for j in range(whole.n_slots)]
    )
    term = ProgramModel(renumbered, whole.columns, max(1, len(slots)))
    members, slots = whole.members or Members.plain(range(whole.n_slots), 0), slots or [0]
    if members.vary:
        own = members._replace(base=members.base[slots], indices=members.indices[slots])
        term.take_members(own, len(slots))
        return from_model(fit, term)
    solution = narrowed(fit.solution, members.base[slots])
    return from_gradients(solution, *term.table(solution.values, True))


def _of_design(fit: Record, model: DesignModel) -> Iterator[tuple[str, Propagated]]:
    n_rows, count = model.design.shape
    require_room(0, n_rows, count * (4 + (not fit.solution.is_grouped) * count))
    design = as_dense(model.design) if isinstance(model.design, Sparse) else model.design
    for j in range(count):
        column, solution = design[:, j : j + 1], narrowed(fit.solution, [j])
        yield fit.names[j], from_gradients(solution, column[:, 0] * solution.values, column)


def _terms(fit: Record, part: Part, model: Model) -> dict[str, Propagated]:
    curve, model = part.curve, in_best_form(fit, model)
    if isinstance(model, DesignModel):
        return dict(_of_design(fit, model))
    if not isinstance(model, ProgramModel):
        raise ValueError(
            "components cannot find the terms of fit_rows, or of a function that cannot be traced; "
            "give the model as a formula"
        )
    if isinstance(curve, FormulaCurve):
        programs = curve.terms(part.layout.is_complex)
    else:
        programs = _terms_of_trace(model.program, curve.names)
    return {name: _of_program(fit, model, program) for name, program in programs.items()}


def components_of_part(
    fit: Record, part: Part, x: Any, sigma: Any = None, per: Any = None
) -> dict[str, Any]:
    grid, planes = grid_for(fit, part, x), []
    for plane, own in planes_of(part, x):
        placed = placed_at(fit, own, x if grid is None else grid.x, per, plane)
        terms = _terms(fit, own, placed.model)
        planes.append({name: as_asked(found, placed, grid, x) for name, found in terms.items()})
    if part.layout.responses:
        pairs = zip(part.layout.responses, planes, strict=True)
        return {response: _as_estimates(fit, [terms]) for response, terms in pairs}
    return _as_estimates(fit, planes)


def _as_estimates(fit: Record, planes: list[dict[str, Propagated]]) -> dict[str, Estimate]:
    some = next(iter(planes[0].values()))
    nothing = Propagated(
        np.zeros_like(some.values), np.zeros((some.stderr.size, 1)), 0 * some.stderr
    )
    return {
        name: of_planes([as_estimate(fit.solution, *terms.get(name, nothing)) for terms in planes])
        for name in planes[0] | planes[-1]
    }


def components(fit: Record, x: Any) -> Any:
    return for_each_part(fit, "components", lambda *at: components_of_part(fit, *at), x, None)
