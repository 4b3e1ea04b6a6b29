"""The stage kernel: product, sources and update in one pass, and several stages in one sweep through memory."""

from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.kernels.cell_matrix import CellMatrix, add_cell_products
from pvem.kernels.compiled import kernel
from pvem.kernels.lanes import WIDTH, gather, load, multiply_add, splat, store, subtract
from pvem.kernels.pointwise import Pointwise, add_pointwise
from pvem.kernels.schedule import Schedule
from pvem.kernels.sell import SellMatrix

_CHUNK = 64  # slices by which a sweep advances


class Stages(NamedTuple):
    """Stage s sets `R[target] = sum(weights[s, r] R[r]) + gain (A R[source] + patches[s])` on the registers R.

    Pointwise rates and M^-1 times the workspace's `rhs`, if there are any, add to `A R[source]`.
    """

    sources: Array
    targets: Array
    gains: Array
    weights: Array
    patches: Array  # the boundary's load, for the few slices that have one
    signals: Array  # for the pointwise rates


class Workspace(NamedTuple):
    """What stays the same from stage to stage."""

    matrix: SellMatrix
    schedule: Schedule
    registers: Array
    patch_starts: Array  # where each slice's patch begins, or -1
    rhs: Array  # takes the products of cells, and the terms that wait; a stage leaves it at 0. Empty without either.
    inverse_mass: Array  # as long as a register, where there is an `rhs`
    operands: Array  # scratch, like the next two
    progress: Array
    tail: Array


@kernel
def sweep(
    work: Workspace, cells: CellMatrix | None, pointwise: Pointwise | None, stages: Stages, first: int, count: int
) -> None:
    """`count` stages as a wavefront: each trails the one before by the band's width, and finds its rows in cache.

    The j-th stage leaves out the slices of depth j or less, which have to wait. The stages can share one `rhs`, since
    each adds to it only behind the stage before, and ahead of the next.
    """
    schedule = work.schedule
    done = work.progress
    end = len(schedule.depth)
    deepest = len(schedule.depth_starts) - 2
    for j in range(count):
        done[j] = 0
    while done[count - 1] < end:
        for j in range(count):
            stop = min(end, done[0] + _CHUNK) if j == 0 else done[j]
            while j > 0 and stop < end and schedule.reach[stop] <= done[j - 1]:
                stop += 1
            if stop == done[j]:
                continue
            stage = first + j
            if cells is not None and stages.gains[stage] != 0:
                x = work.registers[stages.sources[stage]]
                add_cell_products(cells, x, work.rhs, cells.first[done[j]], cells.first[stop], j, deepest)
            _apply_stage(work, pointwise, stages, stage, schedule.in_order[done[j] : stop], j + 1, deepest)
            done[j] = stop


@kernel
def catch_up(
    work: Workspace,
    cells: CellMatrix | None,
    pointwise: Pointwise | None,
    stages: Stages,
    stage: int,
    shallowest: int,
    deepest: int,
) -> None:
    """One stage on the slices whose depth is in this range."""
    schedule = work.schedule
    margin = 0
    if cells is not None and stages.gains[stage] != 0:
        x = work.registers[stages.sources[stage]]
        add_cell_products(cells, x, work.rhs, cells.first[0], len(cells.depth), shallowest - 1, deepest)
        margin = 1  # the cells have also added to the slices on either side, which must be cleared
    first = schedule.depth_starts[max(shallowest - margin, 0)]
    last = schedule.depth_starts[deepest + 1 + margin]
    _apply_stage(work, pointwise, stages, stage, schedule.by_depth[first:last], shallowest, deepest)


@kernel
def _apply_stage(
    work: Workspace,
    pointwise: Pointwise | None,
    stages: Stages,
    stage: int,
    listed: Array,
    shallowest: int,
    deepest: int,
) -> None:
    """On those of the `listed` slices whose depth is in this range. It clears `rhs` on all of them."""
    matrix = work.matrix
    depth = work.schedule.depth
    registers = work.registers
    operands = work.operands
    weights = stages.weights[stage]
    gain = stages.gains[stage]
    x = registers[stages.sources[stage]]
    result = registers[stages.targets[stage]]
    patches = stages.patches[stage]
    count = 0
    for register in range(len(weights)):
        if weights[register] != 0:
            operands[count] = register
            count += 1
    for position in range(len(listed)):
        index = np.uint32(listed[position])
        row = index * WIDTH
        rate = splat(0.0)
        if len(work.rhs):
            rate = multiply_add(load(work.inverse_mass, row), load(work.rhs, row), rate)
            store(work.rhs, row, splat(0.0))
        if not shallowest <= depth[index] <= deepest:
            continue
        total = splat(0.0)
        if gain != 0:
            own = load(x, row)
            rate = multiply_add(load(matrix.diagonal, row), own, rate)
            for group in range(matrix.starts[index], matrix.starts[index + np.uint32(1)]):
                differences = subtract(gather(x, matrix.columns, group * WIDTH), own)
                rate = multiply_add(load(matrix.values, group * WIDTH), differences, rate)
            if work.patch_starts[index] >= 0:
                rate = multiply_add(splat(1.0), load(patches, work.patch_starts[index]), rate)
            total = multiply_add(splat(gain), rate, total)
        for operand in range(count):
            register = operands[operand]
            total = multiply_add(splat(weights[register]), load(registers, register * len(x) + row), total)
        if row + WIDTH <= matrix.rows:
            store(result, row, total)
        else:  # the ghosts follow at once
            store(work.tail, 0, total)
            for lane in range(matrix.rows - row):
                result[row + lane] = work.tail[lane]
    if pointwise is None:
        return
    if gain != 0:
        start = stop = 0  # of a run of slices that follow each other
        for position in range(len(listed)):
            listed_index = listed[position]
            if shallowest <= depth[np.uint32(listed_index)] <= deepest:
                if listed_index != stop:
                    add_pointwise(pointwise, x, stages.signals[stage], gain, result, start, stop)
                    start = listed_index
                stop = listed_index + 1
        add_pointwise(pointwise, x, stages.signals[stage], gain, result, start, stop)
