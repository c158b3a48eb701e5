"""Sets of partial fragments as sparse matrices of logs, and the operations of the search over them.

A row is one partial fragment with the best derivations at its sites. Its entries are its value from each state that
matches it. Whatever fragment it becomes part of, that fragment's value is a sum of these entries with weights that do
not depend on the row. So a row that another equals or exceeds in every entry can be dropped.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.jit import routine, subroutine
from dopgpu.runtime.lanes import bits_float

SUBSTITUTED = 1  # names are even; this is added where a row is substituted as a whole fragment

_BITS_PER_NAT = 1 / math.log(2)
_ROUNDING = 1e-11  # by which a log may exceed another that stands for the same number


Indexes = NDArray[np.uint32]  # without a sign, so that no use of one has to check for it


class Rows(NamedTuple):
    """K rows with X finite entries, in any order within a row."""

    first: Indexes  # [K + 1]
    column: Indexes  # [X]
    value: Floats  # [X]
    name: Ints  # [K] by which the search knows each row


@routine
def room_for(count: int, entries: int) -> Rows:
    rows = Rows(
        np.empty(count + 1, np.uint32), np.empty(entries, np.uint32), np.empty(entries), np.empty(count, np.int64)
    )
    rows.first[0] = 0
    return rows


@routine
def first_rows(rows: Rows, count: int) -> Rows:
    used = rows.first[count]
    return Rows(rows.first[: count + 1], rows.column[:used], rows.value[:used], rows.name[:count])


@subroutine
def put(rows: Rows, entry: int, column: int, value: float) -> int:
    """Write an entry, and give the place of the next."""
    rows.column[np.uint64(entry)] = column
    rows.value[np.uint64(entry)] = value
    return entry + 1


@subroutine
def end_row(rows: Rows, count: int, used: int, name: int) -> int:
    """Make a row of the entries up to `used`, if there are any new ones, and give the number of rows."""
    if used == rows.first[count]:
        return count
    rows.name[count] = name
    rows.first[count + 1] = used
    return count + 1


@routine
def stacked(parts: list[Rows]) -> Rows:
    """A copy of the rows of all `parts`."""
    count = 0
    used = 0
    for part in parts:
        count += len(part.name)
        used += len(part.value)
    rows = room_for(count, used)
    count = 0
    used = 0
    for part in parts:
        for row in range(len(part.name)):
            count = end_row(rows, count, used + part.first[row + 1], part.name[row])
        for entry in range(len(part.value)):
            used = put(rows, used, part.column[entry], part.value[entry])
    return rows


@subroutine
def same_entries(one: Rows, other: Rows) -> bool:
    if len(one.name) != len(other.name) or len(one.value) != len(other.value):
        return False
    same = True
    for row in range(len(one.name)):
        same &= one.first[row] == other.first[row]
    for entry in range(len(one.value)):
        same &= one.column[entry] == other.column[entry] and one.value[entry] == other.value[entry]
    return same


@routine
def linked(
    rows: Rows, source: Ints, columns: int, beta: Floats, variant: Ints, alpha: Floats, best: Floats, best_name: Ints
) -> Rows:
    """How Y states go on to one child, whose `rows` have `columns` for its states and then one for each variant.

    First comes a row for each `variant` [Y] that is substituted, with `alpha` [Y], by its `best` derivation. Then each
    of `rows` is continued: a state sums its `source` [Y] column with `beta` [Y], and its variant's with `alpha`.
    """
    size = len(source)
    interior = False  # whether any row has an entry for a variant
    if len(best) > 1:
        for column in rows.column:
            interior |= column >= columns

    # For each column, a linked list of its *readers*, which ends in 0. Reader `state + 1` goes on in the child's state,
    # and reader `size + state + 1` in its interior variant.
    last_reader = np.zeros(columns + len(best), np.uint32)
    earlier_reader = np.empty(2 * size + 1, np.uint32)
    reader_count = np.zeros(columns + len(best), np.uint32)
    if len(rows.name):
        for index in range(2 * size if interior else size):
            if index < size:
                own = source[index]
                weight = beta[index]
            else:
                own = columns + variant[index - size]
                weight = alpha[index - size]
            if own >= 0 and weight > -np.inf:
                earlier_reader[index + 1] = last_reader[own]
                last_reader[own] = index + 1
                reader_count[own] += 1
    room = size
    for column in rows.column:
        room += reader_count[column]
    made = room_for(len(best) + len(rows.name), room)
    count = 0
    used = 0

    for own in range(len(best)):
        if best[own] == -np.inf:
            continue
        for offset in range(size):
            if variant[offset] == own and alpha[offset] > -np.inf:
                used = put(made, used, offset, alpha[offset] + best[own])
        count = end_row(made, count, used, best_name[own] + SUBSTITUTED)

    entry_of = np.zeros(size if interior else 0, np.uint32)  # each state's latest, counted from 1
    for row in range(len(rows.name)):
        for entry in range(rows.first[row], rows.first[row + 1]):
            reader = last_reader[rows.column[entry]]
            value = rows.value[entry]
            while reader and not interior:  # each state then reads one column, so there is nothing to sum
                used = put(made, used, reader - 1, value + beta[np.uint64(reader - 1)])
                reader = earlier_reader[reader]
            while reader:
                offset = (reader - 1) % size
                term = value + (beta[offset] if reader <= size else alpha[offset])
                reader = earlier_reader[reader]
                if entry_of[offset] > made.first[count]:
                    made.value[entry_of[offset] - 1] = np.logaddexp(made.value[entry_of[offset] - 1], term)
                else:
                    used = put(made, used, offset, term)
                    entry_of[offset] = used
        count = end_row(made, count, used, rows.name[row])
    return first_rows(made, count)


@subroutine
def _rough_sum(rows: Rows, row: int, weight: Floats) -> float:
    """The log of a row's sum under the logs `weight`, or up to 0.06 more. It never falls where an entry rises."""
    top = -np.inf
    total = 0.0
    for entry in range(rows.first[row], rows.first[row + 1]):
        top = max(top, rows.value[entry] + weight[rows.column[entry]])
    if top == -np.inf:
        return top
    shift = np.floor(top * _BITS_PER_NAT)
    for entry in range(rows.first[row], rows.first[row + 1]):
        # The bits of a float interpolate between powers of 2, at a fraction of the cost of exp.
        power = (rows.value[entry] + weight[rows.column[entry]]) * _BITS_PER_NAT - shift
        total += bits_float(np.int64(max(power + 1023, 0.0) * 2.0**52))
    return shift / _BITS_PER_NAT + np.log(total)


@subroutine
def _exceeds(rows: Rows, row: int, dense: Floats) -> bool:
    """Whether any entry of a row is above that of `dense`."""
    for entry in range(rows.first[row], rows.first[row + 1]):  # noqa: SIM110 (numba compiles no generator here)
        if rows.value[entry] > dense[rows.column[entry]]:
            return True
    return False


@routine
def undominated(rows: Rows, columns: int, beam: int) -> tuple[Rows, bool]:
    """At most `beam` of the rows that no other dominates, the heaviest first, and whether that is all."""
    remaining = len(rows.name)
    kept = room_for(remaining, len(rows.value))
    dense = np.zeros(columns)
    mass = np.empty(remaining)
    candidates = np.empty(remaining, np.int64)
    heaviest = 0
    for row in range(remaining):
        mass[row] = _rough_sum(rows, row, dense)
        candidates[row] = row
        if mass[row] > mass[heaviest]:
            heaviest = row
        beam += rows.name[row] & SUBSTITUTED  # these are not what a beam is to save, and each variant has one

    # Nothing dominates the heaviest candidate. Each round keeps it, and drops those that exceed it in no entry.
    dense[:] = -np.inf
    count = 0
    used = 0
    while remaining and count < beam:
        row = heaviest
        for entry in range(rows.first[row], rows.first[row + 1]):
            used = put(kept, used, rows.column[entry], rows.value[entry])
            dense[rows.column[entry]] = rows.value[entry] + _ROUNDING
        count = end_row(kept, count, used, rows.name[row])
        survivors = 0
        for index in range(remaining):
            other = candidates[index]
            if other != row and _exceeds(rows, other, dense):
                if not survivors or mass[other] > mass[heaviest]:
                    heaviest = other
                candidates[survivors] = other
                survivors += 1
        remaining = survivors
        for entry in range(rows.first[row], rows.first[row + 1]):
            dense[rows.column[entry]] = -np.inf
    return first_rows(kept, count), remaining == 0


@routine
def products(left: Rows, right: Rows, columns: int, most_entries: int) -> tuple[Rows, bool]:
    """The elementwise product of each pair of rows, named `left row * rows on the right + right row`.

    Empty products are left out. With them comes whether they fit in `most_entries`; if not, there are none.
    """
    on_left = np.zeros(columns, np.uint32)
    room = 0
    dense = np.empty(columns)
    for own in left.column:
        on_left[own] += 1
    for own in right.column:
        room += on_left[own]
    if room > most_entries:
        return room_for(0, 0), False
    made = room_for(min(len(left.name) * len(right.name), room), room + 1)
    count = 0
    used = 0
    dense[:] = -np.inf
    for row in range(len(left.name)):
        for entry in range(left.first[row], left.first[row + 1]):
            dense[left.column[entry]] = left.value[entry]
        for other in range(len(right.name)):
            for entry in range(right.first[other], right.first[other + 1]):
                value = dense[right.column[entry]] + right.value[entry]
                put(made, used, right.column[entry], value)
                used += value > -np.inf  # or else the next entry overwrites it
            count = end_row(made, count, used, row * len(right.name) + other)
        for entry in range(left.first[row], left.first[row + 1]):
            dense[left.column[entry]] = -np.inf
    return first_rows(made, count), True


@routine
def completed(
    rows: Rows, gamma: Floats, variant: Ints, slot: Ints, interior: int, best: Floats, best_name: Ints
) -> tuple[Rows, bool]:
    """Start a fragment with each row over Y states. Raise `best` and `best_name` [variants], and say if any rose.

    The rows come back with their entries moved to the columns `slot` [Y], or dropped where that is -1. If `interior`
    is not negative, the sum for a variant above 0 starts no fragment, but is an entry in column `interior + variant`.
    """
    most_entries = 2 * len(rows.column) if interior >= 0 else len(rows.column)
    made = room_for(len(rows.name), most_entries + 1)
    # By variant, for the row at hand: the greatest term, and the sum of all terms over that.
    top = np.empty(len(best))
    total = np.zeros(len(best))
    count = 0
    used = 0
    raised = False
    top[:] = -np.inf
    for row in range(len(rows.name)):
        first = rows.first[row]
        last = rows.first[row + 1]
        for entry in range(first, last):
            put(made, used, slot[rows.column[entry]], rows.value[entry])
            used += slot[rows.column[entry]] >= 0
        if len(best) == 1 and _rough_sum(rows, row, gamma) <= best[0]:
            last = first  # it cannot win, so its exact sum is not needed
        for entry in range(first, last):
            state = rows.column[entry]
            top[variant[state]] = max(top[variant[state]], rows.value[entry] + gamma[state])
        for entry in range(first, last):
            state = rows.column[entry]
            if gamma[state] > -np.inf:
                total[variant[state]] += np.exp(rows.value[entry] + gamma[state] - top[variant[state]])
        if len(best) == 1:  # any one entry then names the only variant
            last = min(first + 1, last)
        for entry in range(first, last):
            own = variant[rows.column[entry]]
            if total[own] > 0:
                whole = top[own] + np.log(total[own])
                top[own] = -np.inf
                total[own] = 0.0
                if own > 0 and interior >= 0:
                    used = put(made, used, interior + own, whole)
                elif whole > best[own] + _ROUNDING:
                    best[own] = whole
                    best_name[own] = rows.name[row]
                    raised = True
        count = end_row(made, count, used, rows.name[row])
    return stacked([first_rows(made, count)]), raised  # a copy, without the spare room
