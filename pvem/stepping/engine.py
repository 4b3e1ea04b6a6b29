"""Running the stages of any explicit scheme, with their loads and halo exchanges."""

from time import perf_counter
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix, hstack

from pvem.arrays import Array
from pvem.lanes import WIDTH, aligned_zeros
from pvem.parallel.halo import Ghosted
from pvem.stepping.kernels import Stages, Workspace, apply_stage, sweep
from pvem.stepping.moving import MovingSource
from pvem.stepping.slices import DEEPEST, slice_operator
from pvem.system.assembly import System
from pvem.system.boundary import PointData

REGISTERS = 4

_CACHE_BYTES = 8e6  # what a sweep may keep in flight
_PATCH_VALUES = 2**19  # of boundary load prepared at a time


class Program(NamedTuple):
    """Stage s sets `R[target] = sum(weights[s, r] R[r]) + gain * du/dt(time, R[source])`, with target != source."""

    sources: Array
    targets: Array
    gains: Array
    weights: Array
    times: Array


class Engine:
    """Holds `REGISTERS` states. The loads, divided by the mass, sit in further registers and add like any other."""

    def __init__(self, system: System) -> None:
        self._system, numbering = system, system.numbering
        self._slices = slice_operator(numbering, system.stiffness, system.lumped_mass)
        self._inverse_mass = 1 / system.lumped_mass[: numbering.rows]
        self.applications, self.halo_seconds = 0, 0.0

        depth = self._slices.depth
        self._everything = np.arange(len(depth), dtype=np.int32)
        self._by_depth = np.argsort(depth, kind="stable").astype(np.int32)
        self._within = np.cumsum(np.bincount(depth, minlength=DEEPEST)).tolist()
        band = (
            (self._slices.reach - self._everything).max(initial=1) * 12 * len(self._slices.values) / (len(depth) or 1)
        )
        self._sweep_length = int(np.clip(_CACHE_BYTES / (band + 1), 2, WIDTH if system.moving_source else DEEPEST))

        # A moving source is integrated for a whole sweep ahead. A term in u has to wait for each stage.
        live = 1 if system.nonlinear else self._sweep_length if system.moving_source else 0
        count, length = REGISTERS + len(system.separable) + live, (numbering.size // WIDTH + 1) * WIDTH
        registers = aligned_zeros(count * length).reshape(count, length)
        for register, (_, vector) in zip(registers[REGISTERS:], system.separable):
            register[: numbering.rows] = vector[: numbering.rows] * self._inverse_mass
        self._live_loads = registers[count - live :]
        self._moving = [MovingSource(term, numbering.size) for term in system.moving_source if not system.nonlinear]
        self.states = [Ghosted(numbering, system.resources, row[: numbering.size]) for row in registers[:REGISTERS]]

        self._boundary_data, self._patch_matrix, patch_starts = self._boundary_patches()
        scratch = np.zeros(count, np.uint32), np.zeros(DEEPEST, np.int64), np.zeros(WIDTH)
        self._work = Workspace(registers, patch_starts, *scratch)

    def run(self, program: Program) -> None:
        """Collective, through the halo exchanges alone."""
        self.applications += np.count_nonzero(program.gains)
        weights, length = self._weights(program), self._sweep_length
        size = length * max(1, _PATCH_VALUES // (self._patch_matrix.shape[0] + 1) // length)
        for start in range(0, len(program.times), size):
            sources, targets, gains, _, times = (column[start : start + size] for column in program)
            patches = np.ascontiguousarray((self._patch_matrix @ self._boundary_data.at(times)).T)
            stages = Stages(sources, targets, gains, weights[start : start + size], patches)
            if self._system.nonlinear:
                for stage, time in enumerate(times):
                    self._nonlinear_stage(stages, stage, time)
                continue
            for first in range(0, len(times), length):
                self._sweep(stages, first, times[first : first + length])

    def _weights(self, program: Program) -> Array:
        """Of the states, then the separable loads, then the live ones."""
        gains, live = program.gains[:, None], len(self._live_loads)
        factors = [gains * factor(t=program.times[:, None]) for factor, _ in self._system.separable]
        turn = np.arange(len(gains))[:, None] % max(live, 1) == np.arange(live)
        return np.hstack([program.weights, *factors, gains * turn])

    def _sweep(self, stages: Stages, first: int, times: Array) -> None:
        """The interior runs ahead by a sweep while the first exchange is under way; then the rim catches up."""
        data, length = (self._slices, self._work, stages), len(times)
        for moving in self._moving:
            moving.fill(self._live_loads[:length], times, self._inverse_mass)
        if self._system.comm.size == 1:
            return sweep(*data, first, length, self._everything)
        for j in range(length):
            source = self.states[stages.sources[first + j]]
            source.begin()
            if j == 0:
                sweep(*data, first, length, self._everything)
            else:
                apply_stage(*data, first + j, self._by_depth, self._within[0], self._within[j], 0)
            self._wait_for(source)
            apply_stage(*data, first + j, self._by_depth, 0, self._within[0], 0)

    def _nonlinear_stage(self, stages: Stages, stage: int, time: float) -> None:
        source, load = self.states[stages.sources[stage]], self._live_loads[0]
        if stages.gains[stage]:
            source.begin()
            load.fill(0)
            self._system.space.dirichlet.impose(source.array, time)
            self._wait_for(source)
            for term in self._system.live:
                term.add_to(load, time, source.array)
            load[: self._slices.rows] *= self._inverse_mass
        apply_stage(self._slices, self._work, stages, stage, self._everything, 0, len(self._everything), 0)

    def _wait_for(self, source: Ghosted) -> None:
        start = perf_counter()
        source.end()
        self.halo_seconds += perf_counter() - start

    def _boundary_patches(self) -> tuple[PointData, csr_matrix, Array]:
        """The boundary's data; the matrix from those to rates, on the slices they touch; where each slice's start."""
        system, dirichlet = self._system, self._system.space.dirichlet
        acting = [index for index, boundary in enumerate(system.physics.boundaries) if boundary.value]
        coupling = -system.stiffness[dirichlet.places[np.isin(dirichlet.entries, acting)]].T
        data = PointData(system.edge_data.parts + [part for part in dirichlet.data.parts if part[0]])
        load = hstack([system.edge_integrals, coupling.tocoo()], format="coo")
        own = load.row < self._slices.rows
        rows, columns, values = load.row[own], load.col[own], load.data[own]
        touched = np.unique(rows // WIDTH)
        starts = np.full(len(self._slices.depth), -1, np.int32)
        starts[touched] = WIDTH * np.arange(len(touched))
        entries = values * self._inverse_mass[rows], (starts[rows // WIDTH] + rows % WIDTH, columns)
        return data, csr_matrix(entries, shape=(WIDTH * len(touched), load.shape[1])), starts
