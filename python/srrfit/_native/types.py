"""The plain values that pass to Fortran and back."""

from __future__ import annotations

from array import array
from collections.abc import MutableSequence, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._errors import Remark
from .codes import FREE, OP, UNDETERMINED
from .matrices import Floats, Integers, Mask, Matrix, Sparse, filled_rows

NOTHING: Floats = np.zeros(0)
_CONSTANT, _PARAMETER, _COLUMN = OP["constant"], OP["parameter"], OP["column"]


class Options(NamedTuple):
    absolute_sigma: bool = False
    confidence: float = 0.95
    robust: int = 0
    method: int = 0
    max_cycles: int = 0  # 0 leaves it to the solver
    progress: bool = False
    search: int = 0  # the effort; 0 searches where a start is missing, and -1 never


class Rounding(NamedTuple):
    method: int
    last_first: bool
    digit: int
    drop_insignificant: bool
    tolerance: float  # negative for none


class Factor(NamedTuple):
    """The triangle of some rows; with stiff weights, a second layer has the unweighted one.

    Where the parameters fall into groups, each layer is sparse, and its last row is the rest.
    """

    triangles: Floats | tuple[Sparse, ...]
    n_rows: int
    lightest: float
    heaviest: float


class Sweep(NamedTuple):
    """What a task wants of data in chunks."""

    columns: Integers
    n_columns: int  # of those that are meant; -1 asks for no factor
    robust: int = 0
    robust_scale: float = 1.0
    counts: int = 0  # the level that the fit of counts has reached
    weighed_at: Floats | None = None  # the values that sigma follows, if it follows any yet


class Share(NamedTuple):
    """The result of a sweep over some of the rows."""

    factor: Factor | None
    norms: Floats  # three norms, and then sums; the last counts failures of a formula for sigma
    n_rows: int
    scattered: Floats = NOTHING  # some standardised residuals, for robust weights
    remarks: tuple[Remark, ...] = ()


class Solution(NamedTuple):
    values: Floats
    stderr: Floats
    uncertainty: Floats
    sensitivity: Floats
    roles: NDArray[np.int32]
    correlation: Floats | None  # until it is asked for
    triangle: Matrix  # the factor of the solved parameters, with its steps measured from values
    root: Matrix  # the covariance is scale**2 * root @ root.T
    null: Matrix  # directions that the data leave open
    n_data: int
    dof: int
    chi2: float
    dse: float
    p_value: float
    scale: float
    coverage: float  # uncertainty / stderr
    robust_scale: float = 1.0
    prior_unit: float = 1.0  # what stood in for sigma beside the priors
    on_kink: bool = False
    searched: bool = False
    is_model_at_fault: bool = False  # the fit is poor, yet many starts of the search agree on it
    last_digits: Floats | None = None  # of the size at which each value was rounded, or 0
    turns: Any = None  # which grow in the order in which the values were rounded

    @property
    def is_grouped(self) -> bool:
        return isinstance(self.root, Sparse)

    @property
    def undetermined(self) -> Mask:
        return filled_rows(self.null)

    @property
    def solved(self) -> Mask:
        """The parameters that have a column in the triangle."""
        return np.isin(self.roles, (FREE, UNDETERMINED))


class Program:
    """The instructions that formulas and traced functions both become.

    Each method adds instructions and returns the number of the one that has the result.
    """

    __slots__ = ("code", "constants")

    def __init__(self) -> None:
        self.code: list[int] = []
        self.constants: MutableSequence[float] = []

    def emit(self, operation: int, a: int, b: int = 0, c: int = 0) -> int:
        self.code += (operation, a, b, c)
        return (len(self.code) >> 2) - 1

    def constant(self, value: float) -> int:
        self.constants.append(value)
        return self.emit(_CONSTANT, len(self.constants) - 1)

    def parameter(self, index: int) -> int:
        return self.emit(_PARAMETER, index)

    def column(self, index: int) -> int:
        return self.emit(_COLUMN, index)

    def table(self, values: Floats) -> int:
        """Numbers that an interpolation or a convolution takes as a whole."""
        self.constants = constants = array("d", self.constants)  # which is quick to hand over
        constants.frombytes(values.tobytes())
        return self.emit(OP["table"], len(self.constants) - len(values), len(values))

    def by_plane(self, plane: int, nodes: Sequence[int]) -> int:
        """One of the nodes, by the number that the node of the plane has in each row."""
        chosen = nodes[-1]
        for k in range(len(nodes) - 2, -1, -1):
            chosen = self.emit(
                OP["where"], self.emit(OP["equal"], plane, self.constant(k)), nodes[k], chosen
            )
        return chosen

    def in_planes(self, count: int) -> Program:
        """The same for rows that are so many copies of the data, each to be mixed by itself."""
        other = Program()
        other.code, other.constants = list(self.code), self.constants[:]
        other.emit(OP["planes"], count)
        return other.finish(len(self.code) // 4 - 1)

    def has(self, *names: str) -> bool:
        """Whether it has any of these operations."""
        return not {OP[name] for name in names}.isdisjoint(self.code[::4])

    def finish(self, result: int) -> Program:
        """Fortran takes the last instruction as the result."""
        if result != (len(self.code) >> 2) - 1:
            self.emit(OP["multiply"], result, self.constant(1.0))
        return self

    def renumbered(self, places: Sequence[int]) -> Program:
        """With each parameter j replaced by parameter places[j]."""
        other = Program()
        other.code, other.constants = list(self.code), self.constants
        for k in range(0, len(self.code), 4):
            if self.code[k] == _PARAMETER:
                other.code[k + 1] = places[self.code[k + 1]]
        return other
