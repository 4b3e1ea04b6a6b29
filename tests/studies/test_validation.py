import csv

import numpy as np
import pytest
from mpi4py import MPI

from pvem.cli.main import main
from pvem.studies.bench import Bench
from pvem.studies.validation.problems import PROBLEMS
from pvem.studies.validation.study import solve_problem

# The largest error allowed on a problem's second mesh, in its own units.
TOLERANCES = {
    "nafems-t2": 5e-5,
    "radiating-wall": 5e-4,
    "cooling-slab": 2e-5,
    "wilson": 1e-3,
    "barenblatt": 5e-3,
    "fire": 1,
    "casting": 0.5,
    "freezing-corner": 3e-3,
    "cylinder": 1e-4,
    "theis": 0.03,
    "heated-wall": 0.05,
    "half-spaces": 1e-3,
    "disc": 1e-3,
    "disc-contact": 4e-4,
}
# Their solutions are linear, so only the rounding of the reference is left.
EXACT_ON_ANY_MESH = {"nafems-t2", "radiating-wall"}


@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: problem.name)
@pytest.mark.slow
def test_a_problem_converges_to_its_reference_without_a_warning(problem, tmp_path, capsys):
    bench = Bench(MPI.COMM_SELF, tmp_path, overwrite=False)
    errors = []
    for mesh in problem.meshes[:2]:
        summaries = solve_problem(bench, problem, mesh)
        errors.append(np.abs([each.found_in(summaries[each.time]) - each.value for each in problem.references]).max())
    coarse, fine = errors
    assert fine < TOLERANCES[problem.name]
    assert fine < 0.6 * coarse or problem.name in EXACT_ON_ANY_MESH
    assert "warning" not in capsys.readouterr().err


def test_the_command_prints_and_keeps_its_table(tmp_path, capsys):
    command = ["study", "validation", "nafems-t2", "radiating-wall", "--output", str(tmp_path)]
    assert main(command) == 0
    assert (tmp_path / "validation.md").read_text() in capsys.readouterr().out
    rows = list(csv.DictReader((tmp_path / "validation.csv").read_text().splitlines()))
    assert [float(row["value"]) for row in rows] == pytest.approx([927.0076, 179.747, 155.747], abs=5e-4)
    assert [float(row["error_2"]) for row in rows] == [float(row["value"]) - float(row["reference"]) for row in rows]

    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main([*command, "--overwrite"]) == 0


def test_an_unknown_problem_is_refused(tmp_path, capsys):
    assert main(["study", "validation", "fier", "--output", str(tmp_path)]) == 2
    assert "did you mean 'fire'?" in capsys.readouterr().err
