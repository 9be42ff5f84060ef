"""Programs that take whole columns, as a running sum and a convolution do."""

from __future__ import annotations

import numpy as np

from .._native import OP, OPERAND_COUNTS, Floats, Members, Program, traits_of

_MOST_MEMBERS = 500  # each costs a convolution of its own in every sweep
# The first operand that each takes as a whole.
_WHOLE_FROM = {OP["cumsum"]: 1, OP["convolve"]: 1, OP["interp"]: 2}


def mixes_rows(program: Program, n_slots: int) -> bool:
    """Whether its value for a row depends on other rows of its columns."""
    return program.has("cumsum", "convolve", "interp") and traits_of(program, n_slots).mixes_rows


def written_out(
    program: Program, columns: Floats, members: Members
) -> tuple[Program, Floats, Members]:
    """A member of a family that is mixed reaches the rows of other labels. So each gets a slot of
    its own, and a new column says which of them a row has."""
    code = np.reshape(program.code, (-1, 4)).tolist()
    is_mixed = [False] * len(code)
    for k, row in reversed(list(enumerate(code))):
        first = 1 if is_mixed[k] else _WHOLE_FROM.get(row[0], 4)
        for operand in row[first : 1 + OPERAND_COUNTS[row[0]]]:
            is_mixed[operand] = True
    other, nodes, bases, more = Program(), list[int](), members.base.tolist(), [columns]
    other.constants = list(program.constants)
    for (operation, *operands), mixed in zip(code, is_mixed, strict=True):
        count = OPERAND_COUNTS[operation]
        if not (mixed and operation == OP["parameter"] and members.indices[operands[0]] >= 0):
            nodes.append(
                other.emit(operation, *[nodes[k] for k in operands[:count]], *operands[count:])
            )
            continue
        found, codes = np.unique(
            members.codes[:, members.indices[operands[0]]], return_inverse=True
        )
        if len(found) > _MOST_MEMBERS:
            raise ValueError(
                f"a family inside cumsum or convolve has {len(found)} members, and the limit is "
                f"{_MOST_MEMBERS}; give each group as a set of its own, in a list of models"
            )
        slots = [other.parameter(len(bases) + k) for k in range(len(found))]
        nodes.append(other.by_plane(other.column(columns.shape[1] + len(more) - 1), slots))
        bases += (members.base[operands[0]] + found).tolist()
        more.append(codes[:, None].astype(float))
    indices = np.append(members.indices, [-1] * (len(bases) - len(members.base))).astype(np.int32)
    members = members._replace(base=np.array(bases, np.int32), indices=indices)
    return other.finish(nodes[-1]), np.asfortranarray(np.hstack(more)), members
