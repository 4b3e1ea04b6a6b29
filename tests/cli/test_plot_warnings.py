"""Awkward figures are drawn with no word from Matplotlib, and an animation keeps no frames."""

import io
import warnings
import weakref

import numpy as np
import pytest
from PIL import Image, ImageSequence
from support import solve

from pvem.cli.main import main
from pvem.output.plots.gif import write_gif
from pvem.output.plots.notices import plain_warnings

CASES = {
    "constant": {"equation": {"initial": 300}},
    "steady": {"boundary": [{"dirichlet": 1}], "time": {"scheme": "steady"}},
    "long names": {"material": [{"name": "a" * 300}, {"name": "two\nlines\t", "where": "x > 0.5"}]},
    "many probes": {"output": {"probes": [[0.0123456 + 0.04 * index, 0.512345] for index in range(21)]}},
    "chinese": {"material": [{"name": "铜"}, {"name": "钢", "where": "x > 0.5"}]},
}


@pytest.fixture
def plot(tmp_path, monkeypatch, capsys):
    """Draws one of the cases, and returns the status and what was said on stderr."""
    monkeypatch.chdir(tmp_path)

    def plot(name, command):
        case = {"mesh": {"source": "quad:2x2"}, "time": {"end": 0.1, "scheme": "ssprk3"}, "output": {}} | CASES[name]
        solve(case | {"output": case["output"] | {"directory": "out"}})
        capsys.readouterr()
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            warnings.simplefilter("error", RuntimeWarning)
            status = main(["plot", *command.split(), "--dpi", "30"])
        return status, capsys.readouterr().err

    return plot


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("constant", "solution out a.png --contours --flux"),
        ("constant", "mesh quad:230x230 a.png --zoom 0 1e6 0 1e6"),
        ("steady", "history out a.png"),
        ("long names", "mesh out a.png"),
        ("many probes", "history out a.png"),
    ],
)
def test_an_awkward_figure_is_drawn_in_silence(plot, name, command):
    assert plot(name, command) == (0, "")


@pytest.mark.parametrize(
    ("name", "command", "status", "message"),
    [
        ("chinese", "mesh out a.pdf", 0, "pvem: warning: the figure's font lacks the character U+94DC"),
        ("constant", "solution out a.png --range 0 1.7e308", 2, "pvem: error: --range is too large"),
        ("constant", "profile out a.png --from 0.5 0.5 --to 0.50000000001 0.5", 2, "pvem: error: --from and --to"),
    ],
)
def test_a_flaw_gets_one_plain_line(plot, name, command, status, message):
    returned, said = plot(name, command)
    assert (returned, said.count("\n")) == (status, 1)
    assert said.startswith(message)


def test_an_unforeseen_warning_is_not_lost(capsys):
    with plain_warnings():
        warnings.warn("something odd", stacklevel=1)
    assert capsys.readouterr().err.startswith("pvem: warning: the figure may be flawed (something odd)")


def test_pillow_reads_back_a_gif_whose_frames_were_not_kept():
    random = np.random.default_rng(0)
    palette = random.integers(256, size=(256, 3), dtype=np.uint8)
    pixels = np.repeat(random.integers(256, size=(1, 20, 30), dtype=np.uint8), 5, axis=0)
    pixels[1:3, 4:9, 7:20] += 1  # the next frame is the same as this one
    pixels[4] += 7
    alive = weakref.WeakValueDictionary()

    def frames():
        for index, values in enumerate(pixels):
            assert len(alive) <= 1
            alive[index] = frame = Image.frombytes("P", (30, 20), values.tobytes())
            frame.putpalette(palette.tobytes())
            yield frame

    file = io.BytesIO()
    write_gif(file, frames(), milliseconds=40)
    with Image.open(file) as film:
        assert film.info["loop"] == 0
        read = [(np.asarray(frame.convert("RGB")), frame.info["duration"]) for frame in ImageSequence.Iterator(film)]
    assert np.array_equal([colors for colors, _ in read], palette[pixels])
    assert [duration for _, duration in read] == [40] * 5
