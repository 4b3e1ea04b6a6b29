"""The saved states one after another, as a GIF."""

import gc
import gzip
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np

from pvem.base.files import replacing
from pvem.output.plots.gif import write_gif
from pvem.output.plots.solution import COLORMAP, Look, SolutionPlot
from pvem.output.plots.style import SHEET, sheet_of
from pvem.output.snapshot import Snapshot

_MARGIN = 0.06  # inches


def write_animation(path: Path, snapshots: Sequence[Snapshot], look: Look, dpi: int, per_second: float) -> None:
    """The margins to trim are known only after the last frame. Until then the frames wait in a file, not in memory."""
    from PIL import Image, ImageChops

    palette = _palette()
    boxes = []
    with replacing(path) as unfinished, TemporaryFile(dir=path.parent) as waiting:
        with gzip.GzipFile(fileobj=waiting, mode="wb", compresslevel=1) as packed:
            for picture in _pictures(snapshots, look, dpi):
                boxes.append(ImageChops.invert(picture).getbbox())
                packed.write(picture.quantize(palette=palette, dither=Image.Dither.NONE).tobytes())
        margin = round(_MARGIN * dpi)
        left, top = np.maximum(np.min(np.array(boxes), axis=0)[:2] - margin, 0).tolist()
        right, bottom = np.minimum(np.max(np.array(boxes), axis=0)[2:] + margin, picture.size).tolist()

        def next_frame(packed: gzip.GzipFile) -> Any:
            frame = Image.frombytes("P", picture.size, packed.read(picture.width * picture.height))
            frame.putpalette(palette.getpalette())
            return frame.crop((left, top, right, bottom))

        waiting.seek(0)
        with gzip.GzipFile(fileobj=waiting, mode="rb") as packed, unfinished.open("wb") as file:
            write_gif(file, (next_frame(packed) for _ in snapshots), milliseconds=10 * round(100 / per_second))


def _pictures(snapshots: Sequence[Snapshot], look: Look, dpi: int) -> Iterator[Any]:
    """The whole sheet for each state, as a Pillow image."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    with sheet_of(size=SHEET, dpi=dpi) as (axes,), _quick_collection() as collect_garbage:
        screen = FigureCanvasAgg(axes.figure)
        plot = SolutionPlot(axes, snapshots, look)
        for index, snapshot in enumerate(snapshots):
            plot.draw(snapshot)
            if index == 0:
                axes.figure.get_layout_engine().set(rect=(0.03, 0.03, 0.94, 0.94))
                screen.draw()  # the layout needs two passes, and then must not move
                screen.draw()
                axes.figure.set_layout_engine("none")
            screen.draw()
            yield Image.fromarray(np.asarray(screen.buffer_rgba())).convert("RGB")
            collect_garbage()  # the artists of earlier frames are in cycles, and hold their images


@contextmanager
def _quick_collection() -> Iterator[Callable[[], int]]:
    """It passes over the objects that exist beforehand, which would take as long to visit as a frame takes to draw."""
    gc.freeze()
    try:
        yield gc.collect
    finally:
        gc.unfreeze()


def _palette() -> Any:
    """One for all frames, so that nothing flickers: the colours, the same under pale and dark lines, and greys."""
    from matplotlib import colormaps
    from PIL import Image

    def colors(count: int) -> Any:
        return colormaps[COLORMAP](np.linspace(0, 1, count))[:, :3]

    greys = np.linspace([0, 0, 0], [1, 1, 1], 16)
    table = np.vstack([greys, colors(160), 0.8 * colors(32) + 0.2, 0.5 * colors(24) + 0.5, 0.55 * colors(24)])
    palette = Image.new("P", (1, 1))
    palette.putpalette(np.rint(255 * table).astype(np.uint8).tobytes())
    return palette
