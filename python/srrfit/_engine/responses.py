"""Several responses of one formula. Each is a plane of rows, with a sigma and gaps of its own."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._input.columns import stack_columns
from .._input.data import Observations, observe
from .._input.layout import Layout
from .._input.request import Response
from .._native import OP, OPERAND_COUNTS, Floats, Program
from .noise import SigmaRule
from .sigmas import SigmaFormula


def _read(
    name: str, response: Response, layout: Layout, nan_policy: str, others: Sequence[Any]
) -> Observations:
    y, sigma = response
    if isinstance(sigma, SigmaFormula) and sigma.follows_fit:
        others, sigma = [*others, *sigma.gaps(y, layout.shape).values()], np.ones(layout.shape)
    elif isinstance(sigma, SigmaFormula):
        sigma = sigma.values(y)
    try:
        data = observe(y, sigma, nan_policy, others)
        if not (data.y.size and data.sigma.min() >= 0 and math.isfinite(data.y.sum())):
            sigma = np.where(data.sigma == 0, 1.0, data.sigma)  # which may be meant
            data._replace(sigma=sigma, first_row=layout.first_row).check()
    except ValueError as error:
        raise ValueError(f"in the response {name}: {error}") from None
    return data


def joined(
    responses: Mapping[str, Response], layout: Layout, nan_policy: str, others: Sequence[Any]
) -> tuple[Any, Any]:
    """y with the responses along its first axis, and a sigma or a covariance for that."""
    planes = [_read(name, one, layout, nan_policy, others) for name, one in responses.items()]
    shape = (len(planes), *layout.shape)
    y: Any = np.concatenate([data.y for data in planes]).reshape(shape)
    errors = np.empty(shape)
    for own, data in zip(errors.reshape(len(planes), -1), planes, strict=True):
        own[:] = data.sigma
    y = np.ma.array(y, mask=errors == np.inf) if errors.max(initial=0) == np.inf else y
    if all(data.covariance is None for data in planes):
        return y, errors if planes[0].weighted else None
    covariance = np.diag(np.where(errors == np.inf, 1.0, errors).ravel() ** 2)
    for k, data in enumerate(planes):
        rows = slice(k * layout.size, (k + 1) * layout.size)
        if data.covariance is not None:
            covariance[rows, rows] = data.covariance
    return y, covariance


def rule_of(responses: Mapping[str, Response], layout: Layout, sigma: Floats) -> SigmaRule:
    """For responses of which some have a sigma that follows the fit. The others keep theirs."""
    program, single, count = Program(), layout._replace(responses={}), len(responses)
    columns = [np.zeros(count * layout.size), np.arange(float(count)).repeat(layout.size), sigma]
    plane, nodes, names = program.column(1), [], list[str]()
    for y, formula in responses.values():
        if not (isinstance(formula, SigmaFormula) and formula.follows_fit):
            nodes.append(program.column(2))
            continue
        own, first = formula.rule(y, single), len(program.code) // 4
        for operation, *operands in np.reshape(own.program.code, (-1, 4)).tolist():
            if operation == OP["constant"]:
                program.constant(own.program.constants[operands[0]])
            elif operation == OP["parameter"]:
                program.parameter(len(names) + operands[0])
            elif operation == OP["column"]:
                program.column(operands[0] and len(columns) + operands[0] - 1)
            else:
                program.emit(operation, *(first + k for k in operands[: OPERAND_COUNTS[operation]]))
        nodes.append(len(program.code) // 4 - 1)
        names += own.names
        columns += map(layout.in_every_plane, own.columns.T[1:])
    program.finish(program.by_plane(plane, nodes))
    return SigmaRule(program, stack_columns(columns, count * layout.size), 1, tuple(names))
