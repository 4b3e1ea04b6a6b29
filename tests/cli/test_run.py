import json
import os
import pty
import subprocess

import pytest
from support import command, python, run, solve

from pvem.cli.main import main


def messages(stderr):
    assert "Traceback" not in stderr
    return [line for line in stderr.splitlines() if line.startswith("pvem: error")]


def test_the_default_run_prints_a_summary_and_writes_nothing(tmp_path):
    done = run(cwd=tmp_path)
    assert done.returncode == 0 and done.stderr == "" and not list(tmp_path.iterdir())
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
        (["--restart"], 1, 2, "name a folder with --output"),
        (["--set", "equation.initial=log(x + y - 0.01)"], 3, 2, "not finite"),
        (["--scheme", "implicit-euler", "--", "-pc_type", "none", "-ksp_max_it", "1"], 2, 1, "did not converge"),
        (["--scheme", "steady", "--", "-pc_type", "nonesuch"], 1, 1, "PETSc failed"),
    ],
)
def test_a_failure_is_one_message(arguments, ranks, status, message):
    done = run(*arguments, ranks=ranks)
    (line,) = messages(done.stderr)
    assert done.returncode == status and message in line and done.stdout == ""


@pytest.mark.parametrize("failing", ["[1]", "[1, 2]"])
def test_an_unforeseen_error_on_some_ranks_ends_them_all(failing):
    script = f"""
import sys
from pvem.cli.main import main
from pvem.parallel.startup import start
rank = start().rank
from pvem.stepping.engine import Engine
if rank in {failing}:
    Engine.run = lambda *arguments: 1 / 0
sys.exit(main(["run"]))
"""
    done = python("-c", script, ranks=3, limit=90)
    (line,) = messages(done.stderr)
    assert done.returncode == 1 and "on rank 1: ZeroDivisionError" in line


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
