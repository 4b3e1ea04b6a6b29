"""The kernel cache, seen from separate processes as the ranks of a job see it."""

import json
import os
import subprocess
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from pvem.kernels import cache as kernel_cache
from pvem.kernels import compile_clock
from pvem.kernels.compiled import kernel
from pvem.output import console

KERNELS = """
import numpy as np
from pvem.kernels.compiled import kernel

@kernel
def square(x):
    return x * x

@kernel
def squares(n):
    result = np.empty(n)
    for i in range(n):
        result[i] = square(i)
    return result

@kernel
def hash_of(text):
    return hash(text)
"""
RANK = """
import json, sys
from kernels import square, squares
print("ready", flush=True)
sys.stdin.read()
print(json.dumps({
    "values": squares(4).tolist(),
    "compiled": sum(sum(each.stats.cache_misses.values()) for each in (square, squares)),
    "heavy": "scipy.linalg" in sys.modules,
}))
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    (tmp_path / "package").mkdir()
    (tmp_path / "package/kernels.py").write_text(KERNELS)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    return tmp_path / "package"


@pytest.fixture
def entry(package):
    return kernel_cache.Entry(package, "kernels.square", "source", "variant")


def python(package, code):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-B", "-c", code], cwd=package, env=os.environ, **pipes)


def run_ranks(package, count=1):
    ranks = [python(package, RANK) for _ in range(count)]
    assert [rank.stdout.readline() for rank in ranks] == ["ready\n"] * count
    for rank in ranks:
        rank.stdin.close()
    reports = [json.loads(rank.stdout.read()) for rank in ranks]
    assert [rank.wait() for rank in ranks] == [0] * count
    return reports


@pytest.mark.slow
def test_ranks_compile_once_and_again_only_after_damage_or_an_edit(package):
    cold = run_ranks(package, 4)
    assert all(report["values"] == [0, 1, 4, 9] for report in cold)
    assert sum(report["compiled"] for report in cold) == 2
    assert run_ranks(package) == [{"values": [0, 1, 4, 9], "compiled": 0, "heavy": False}]

    (stored,) = package.glob("__pycache__/kernels.squares-*")
    stored.write_bytes(stored.read_bytes()[:1000])
    assert [(report["values"], report["compiled"]) for report in run_ranks(package)] == [([0, 1, 4, 9], 1)]

    (package / "kernels.py").write_text(KERNELS.replace("x * x", "x + x"))
    assert run_ranks(package)[0]["values"] == [0, 2, 4, 6]
    assert len(list(package.glob("__pycache__/*.kernel*"))) == 2


@pytest.mark.slow
def test_signatures_are_kept_apart_and_text_hashes_from_the_cache(package):
    code = "from kernels import *; print(hash_of('cell') == hash('cell'), square(3), square(0.5), square(2j))"
    for _ in range(2):
        assert python(package, code).communicate(timeout=120)[0] == "True 9 0.25 (-4+0j)\n"


@pytest.mark.parametrize(
    ("change", "compiled_later"),
    [
        ("del numba.core.registry.CPUDispatcher", 0),
        ("numba.core.compiler.CompileResult._rebuild = lambda: None", 2),
    ],
)
@pytest.mark.slow
def test_kernels_work_when_numbas_private_names_change(package, change, compiled_later):
    code = f"""
import numba.core.registry, numba.core.compiler
{change}
from kernels import square, squares
print(squares(4).tolist(), sum(sum(each.stats.cache_misses.values()) for each in (square, squares)))
"""
    for compiled in (2, compiled_later):
        assert python(package, code).communicate(timeout=120)[0] == f"[0.0, 1.0, 4.0, 9.0] {compiled}\n"


@pytest.mark.slow
def test_compiling_is_announced_once_and_loading_is_not(package):
    code = """
import sys
from pvem.kernels import compile_clock
from pvem.output.console import Console
from kernels import square, squares
compile_clock._SECONDS_WORTH_A_NOTE = 1e-9
sys.stderr = sys.stdout
Console(rank=0, verbose=True)
square(0.5), squares(4)
"""
    cold = python(package, code).communicate(timeout=120)[0]
    warm = python(package, code).communicate(timeout=120)[0]
    assert (cold.count("pvem: compiling kernels"), warm) == (1, "")


@pytest.mark.parametrize("batch", [1, 3])
def test_the_time_remaining_leaves_out_compiling(monkeypatch, capsys, batch):
    """A hundred batches of a second each, and a minute of compiling in one of them."""
    now = [0.0]
    clock = compile_clock.CompileClock()
    monkeypatch.setattr(compile_clock, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(console, "COMPILE_CLOCK", clock)
    monkeypatch.setattr(console, "_on_terminal", lambda: False)
    with console.Console(rank=0, verbose=True).progress(0, 100) as show:
        for step in range(1, 6):
            with clock.running():
                now[0] += 60 if step == batch else 0
            now[0] += 1
            show(step, step)
    note, progress = capsys.readouterr().err.splitlines()
    assert "compiling" in note
    assert progress == "pvem: t = 5 of 100 (5%), step 5, 0:01:35 remaining"


def test_arithmetic_is_numpys(package, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(package))

    @kernel
    def divide_and_cancel(a, b):
        return a / (b - b), (a + b) - b

    assert divide_and_cancel(1.0, 1e20) == (np.inf, 0.0)


def test_any_damaged_entry_is_a_miss(entry):
    random = np.random.default_rng(1)
    payload = random.bytes(200)
    entry.write(payload)
    assert entry.read() == payload
    path = entry.package / "__pycache__" / entry.name
    whole = path.read_bytes()
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            assert entry.read() is None


@pytest.mark.parametrize("blocked", range(4))
@pytest.mark.parametrize("chosen", [False, True])
def test_unwritable_folders_are_passed_over(entry, tmp_path, monkeypatch, blocked, chosen):
    if chosen:
        monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "chosen"))
    first = tmp_path / "chosen" if chosen else entry.package / "__pycache__"
    order = [first, tmp_path / "home", tmp_path / f"pvem-{os.getuid()}"]
    for folder in order[:blocked]:
        folder.touch()  # a file in the folder's place stops root too
    with entry.turn():
        entry.write(b"code")
    assert [folder for folder in order if list(folder.glob("**/*.kernel"))] == order[blocked : blocked + 1]
    assert entry.read() == (b"code" if blocked < 3 else None)


def test_reading_writes_nothing(entry, tmp_path):
    entry.write(b"code")
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    assert entry.read() == b"code"
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")} == before


def test_a_temporary_folder_that_others_can_write_is_not_used(package, tmp_path):
    *_, private = kernel_cache.folders(package)
    assert private.parent.parent == tmp_path
    private.parent.chmod(0o777)
    assert private not in kernel_cache.folders(package)


@pytest.mark.parametrize("fate", ["killed", "suspended"])
def test_a_process_that_never_finishes_compiling_does_not_hang_the_rest(entry, monkeypatch, fate):
    monkeypatch.setattr(kernel_cache, "_PATIENCE_SECONDS", 1 if fate == "suspended" else 600)
    holder = python(
        entry.package,
        "from pathlib import Path; from pvem.kernels.cache import Entry\n"
        "with Entry(Path.cwd(), 'kernels.square', '', '').turn(): print(flush=True); input()",
    )
    holder.stdout.readline()
    reached = threading.Event()

    def wait_for_turn():
        with entry.turn():
            reached.set()

    try:
        threading.Thread(target=wait_for_turn, daemon=True).start()
        if fate == "killed":
            assert not reached.wait(0.2)
            holder.kill()
        assert reached.wait(60)
    finally:
        holder.kill()
        holder.communicate()


def test_a_change_to_the_shared_kernels_outdates_one_in_another_folder(monkeypatch):
    """A kernel anywhere may have the code of `lanes.py` compiled into it."""
    from pvem.kernels import dispatcher

    def entry_digest():
        return dispatcher._Cache(np.polynomial.polyutils.trimseq, {}, None)._source_digest

    before = entry_digest()
    monkeypatch.setattr(dispatcher, "_folder_digest", lambda: "changed")
    assert entry_digest() != before
