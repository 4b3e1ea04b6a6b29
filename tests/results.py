"""Reading an output folder as other programs do, and killing the job that writes it."""

import csv
import os
import subprocess
import time

import numpy as np
import pytest
from support import ROOT, command
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline
from vtkmodules.vtkIOHDF import vtkHDFReader


def states(folder):
    """{time: arrays} as ParaView would see them."""
    reader = vtkHDFReader()
    reader.SetFileName(str(folder / "solution.vtkhdf"))
    reader.UpdateInformation()
    found = {}
    times = reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS())
    for step, when in enumerate(times or [0]):  # VTK gives a lone state no time
        reader.UpdateTimeStep(when)
        grid = reader.GetOutput()
        arrays = {name: grid.GetCellData().GetArray(name) for name in ("flux", "material", "rank")}
        arrays |= {"u": grid.GetPointData().GetArray("u"), "points": grid.GetPoints().GetData()}
        arrays |= {"offsets": grid.GetCells().GetOffsetsArray(), "corners": grid.GetCells().GetConnectivityArray()}
        found[when] = {name: vtk_to_numpy(array).copy() for name, array in arrays.items()}
        assert len(found) == step + 1 and grid.GetCellType(0) == 7
    return found


def history(folder):
    with (folder / "history.csv").open() as file:
        return [{name: float(value) for name, value in row.items()} for row in csv.DictReader(file)]


def assert_same_results(folder, reference, tolerance=1e-11):
    found, expected = states(folder), states(reference)
    assert list(found) == list(expected)
    for when, arrays in expected.items():
        np.testing.assert_allclose(found[when]["u"], arrays["u"], rtol=0, atol=tolerance, equal_nan=False)
        assert np.array_equal(found[when]["corners"], arrays["corners"])
    assert history(folder) == [pytest.approx(row, rel=100 * tolerance, abs=tolerance) for row in history(reference)]


def launch(*arguments, ranks=1, scripted=False):
    script = [ROOT / "scripts" / "run", "-n", str(ranks), *map(str, arguments)]
    line = script if scripted else command("-m", "pvem.run", *arguments, ranks=ranks)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    return subprocess.Popen(line, env=dict(os.environ), text=True, **pipes)


def count_lines(path):
    """Of a file that may not be there yet, or no longer: an adaptive run can start again."""
    try:
        return path.read_text().count("\n")
    except FileNotFoundError:
        return 0


def wait_for(condition, job):
    deadline = time.monotonic() + 120
    while not condition():
        assert job.poll() is None and time.monotonic() < deadline, kill(job) or job.communicate()
        time.sleep(0.002)


def kill(job):
    def family(pid):
        children = subprocess.run(["pgrep", "-P", str(pid)], capture_output=True, text=True).stdout.split()
        return [pid, *(member for child in children for member in family(int(child)))]

    subprocess.run(["kill", "-9", *map(str, reversed(family(job.pid)))], capture_output=True)
    job.wait(30)
