import json
import os
import pty
import subprocess
import sys

import pytest
from support import DATA, command, python, run, said, solve

import pvem
from pvem.cli.main import main


def messages(stderr):
    assert "Traceback" not in stderr
    return [line for line in stderr.splitlines() if line.startswith("pvem: error")]


def test_the_default_run_prints_a_summary_and_writes_nothing(tmp_path):
    done = run(cwd=tmp_path)
    assert done.returncode == 0 and not said(done) and not list(tmp_path.iterdir())
    assert f"L2 error    {solve().summary['errors']['l2']:.4e}" in done.stdout


def test_json_is_alone_on_standard_output_and_petsc_options_are_honoured():
    done = run(
        "--scheme", "implicit-euler", "--dt", 0.5, "--json", "--", "-pc_type", "jacobi", "-ksp_view", "-log_view"
    )
    summary, direct = json.loads(done.stdout), solve(time__scheme="implicit-euler", time__dt=0.5).summary
    assert "type: jacobi" in done.stderr and summary["errors"] == pytest.approx(direct["errors"], rel=1e-8)
    assert summary["lambda_max"] is None and summary["steps"] == 2
    assert {"mesh", "partition", "assemble", "spectrum", "integrate", "output", "total"} <= summary["seconds"].keys()


@pytest.mark.parametrize(
    ("arguments", "ranks", "status", "message"),
    [
        (["--dt", "0.1"], 3, 2, "past the stability limit"),
        (["--mesh", "absent.msh"], 2, 2, "absent.msh"),
        (["--ordre", "2"], 2, 2, "unrecognized arguments"),
        (["-n", "2"], 1, 2, "write mpiexec -n RANKS pvem run"),
        (["patch", "-np", "2"], 1, 2, "-np is for the launcher"),
        (["--restart"], 1, 2, "name a folder with --output"),
        (["--set", "equation.initial=log(x + y - 0.01)"], 3, 2, "not finite"),
        (["--scheme", "implicit-euler", "--", "-pc_type", "none", "-ksp_max_it", "1"], 2, 1, "did not converge"),
        (["--scheme", "steady", "--", "-pc_type", "nonesuch"], 1, 1, "PETSc failed"),
    ],
)
@pytest.mark.slow
def test_a_failure_is_one_message(arguments, ranks, status, message):
    done = run(*arguments, ranks=ranks)
    (line,) = messages(done.stderr)
    assert done.returncode == status and message in line and done.stdout == ""


@pytest.mark.parametrize(
    ("failing", "ranks", "entry"),
    [([1], 3, "sys.exit(main(['run']))"), ([1, 2, 4], 5, "sys.exit(main(['run']))"), ([1], 2, "pvem.solve()")],
)
@pytest.mark.slow
def test_an_error_that_strikes_some_ranks_unawares_ends_them_all(failing, ranks, entry):
    script = f"""
import sys
import pvem
from pvem.cli.main import main
from pvem.parallel.startup import start
rank = start().rank
from pvem.stepping.stages import StageRunner
def fail(*arguments):
    raise pvem.RunError("lone")
if rank in {failing}:
    StageRunner.run = fail
{entry}
"""
    done = python("-c", script, ranks=ranks, limit=90)
    assert done.returncode == 1 and messages(done.stderr) == ["pvem: error on rank 1: lone"]


def test_an_ascii_locale_spells_names_and_paths(tmp_path):
    text = (DATA / "faults" / "ascii-locale.toml").read_text(encoding="utf-8")
    (tmp_path / "é.toml").write_text(text + 'directory = "résultats"', encoding="utf-8")
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    arguments = ["é.toml", "--set", "boundary.côté chaud.dirichlet=50", "--set", "boundary.air.name=ü"]
    done = run(*arguments, cwd=tmp_path, env=os.environ | locale)
    assert done.returncode == 0, done.stderr
    assert "boundary c\\xf4t\\xe9 chaud" in done.stdout and "ParaView 5.12" in done.stderr
    saved = pvem.read_result(tmp_path / "résultats")
    assert list(saved.summary["boundary_flows"]) == ["côté chaud", "ü"] and saved.solution().max() == 50


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_terminal_gets_a_progress_bar(ranks):
    screen, terminal = pty.openpty()
    line = ["timeout", "120", *command("-m", "pvem.run", ranks=ranks)]
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": terminal}
    assert subprocess.run(line, env={**os.environ, "TERM": "xterm"}, **streams).returncode == 0
    os.write(terminal, b"end")
    assert b"remaining" in os.read(screen, 2**16)
    os.close(screen), os.close(terminal)


def test_an_example_runs_as_printed(tmp_path, capsys):
    assert main(["example", "patch"]) == 0
    (tmp_path / "case.toml").write_text(capsys.readouterr().out)
    assert solve(tmp_path / "case.toml").summary["errors"]["l2"] < 1e-13
    assert main(["example"]) == 0 and "nafems-t3" in capsys.readouterr().out
    assert main(["example", "pach"]) == 2 and "did you mean 'patch'" in capsys.readouterr().err


def test_no_line_is_written_in_pieces_for_a_launcher_to_interleave(monkeypatch, tmp_path):
    writes = []
    for stream in (sys.stdout, sys.stderr):
        monkeypatch.setattr(stream, "write", writes.append)
    assert main(["run", "--mesh", "quad:2x2", "--output", str(tmp_path)]) == 0
    assert main(["run", "--mesh", "quad:0x0"]) == 2
    assert len(writes) >= 3 and all(text.endswith("\n") for text in writes if text)
