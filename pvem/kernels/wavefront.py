"""The stage kernel: product, sources and update in one pass, and several stages in one sweep through memory."""

from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.kernels.compiled import kernel
from pvem.kernels.lanes import WIDTH, gather, load, multiply_add, splat, store, subtract
from pvem.kernels.pointwise import Pointwise, add_pointwise
from pvem.kernels.sell import SellMatrix

_CHUNK = 64  # slices by which a sweep advances


class Stages(NamedTuple):
    """Stage s sets `R[target] = sum(weights[s, r] R[r]) + gain (A R[source] + patches[s])` on the registers R.

    Pointwise rates, if there are any, add to `A R[source]`.
    """

    sources: Array
    targets: Array
    gains: Array
    weights: Array
    patches: Array  # the boundary's load, for the few slices that have one
    signals: Array  # for the pointwise rates


class Workspace(NamedTuple):
    registers: Array
    patch_starts: Array  # where each slice's patch begins, or -1
    operands: Array  # scratch, like the next two
    progress: Array
    tail: Array


@kernel
def apply_stage(
    matrix: SellMatrix,
    work: Workspace,
    stages: Stages,
    pointwise: Pointwise | None,
    stage: int,
    listed: Array,
    first: int,
    last: int,
    shallowest: int,
) -> None:
    """One stage on the slices `listed[first:last]`, but for those of a depth under `shallowest`."""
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
    for position in range(first, last):
        index = np.uint32(listed[np.uint64(position)])
        if matrix.depth[index] < shallowest:
            continue
        row = index * WIDTH
        total = splat(0.0)
        if gain != 0:
            own = load(x, row)
            rate = multiply_add(load(matrix.diagonal, row), own, splat(0.0))
            for group in range(matrix.starts[index], matrix.starts[index + np.uint32(1)]):
                differences = subtract(gather(x, matrix.columns, group * (WIDTH // 2)), own)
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
        for position in range(first, last):
            listed_index = listed[np.uint64(position)]
            if matrix.depth[np.uint32(listed_index)] >= shallowest:
                if listed_index != stop:
                    add_pointwise(pointwise, x, stages.signals[stage], gain, result, start, stop)
                    start = listed_index
                stop = listed_index + 1
        add_pointwise(pointwise, x, stages.signals[stage], gain, result, start, stop)


@kernel
def sweep(
    matrix: SellMatrix,
    work: Workspace,
    stages: Stages,
    pointwise: Pointwise | None,
    first: int,
    count: int,
    everything: Array,
) -> None:
    """`count` stages as a wavefront: each trails the one before by the band's width, and finds its rows in cache.

    The j-th stage leaves out the slices of depth j or less, which have to wait.
    """
    done = work.progress
    end = len(everything)
    for j in range(count):
        done[j] = 0
    while done[count - 1] < end:
        for j in range(count):
            stop = min(end, done[0] + _CHUNK) if j == 0 else done[j]
            while j > 0 and stop < end and matrix.reach[stop] <= done[j - 1]:
                stop += 1
            if stop > done[j]:
                apply_stage(matrix, work, stages, pointwise, first + j, everything, done[j], stop, j + 1)
                done[j] = stop


@kernel
def add_rate(target: Array, gain: float, rhs: Array, inverse_mass: Array, dofs: Array) -> None:
    """target += gain M^-1 rhs at those of `dofs` that are own rows. `rhs` is left at zero, ready for the next stage."""
    for position in range(len(dofs)):
        dof = np.uint32(dofs[position])
        if dof < len(inverse_mass):
            target[dof] += gain * inverse_mass[dof] * rhs[dof]
        rhs[dof] = 0
