"""The saved states one after another, as a GIF."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pvem.base.files import replacing
from pvem.output.plots.solution import COLORMAP, Look, SolutionPlot
from pvem.output.plots.style import SHEET, sheet_of
from pvem.output.snapshot import Snapshot

_MARGIN = 0.06  # inches


def write_animation(path: Path, snapshots: Sequence[Snapshot], look: Look, dpi: int, per_second: float) -> None:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image, ImageChops

    palette = _palette()
    frames: list[Any] = []
    boxes = []
    with sheet_of(size=SHEET, dpi=dpi) as (axes,):
        screen = FigureCanvasAgg(axes.figure)
        plot = SolutionPlot(axes, snapshots, look)
        for snapshot in snapshots:
            plot.draw(snapshot)
            if not frames:
                axes.figure.get_layout_engine().set(rect=(0.03, 0.03, 0.94, 0.94))
                screen.draw()  # the layout needs two passes, and then must not move
                screen.draw()
                axes.figure.set_layout_engine("none")
            screen.draw()
            frame = Image.fromarray(np.asarray(screen.buffer_rgba())).convert("RGB")
            boxes.append(ImageChops.invert(frame).getbbox())
            frames.append(frame.quantize(palette=palette, dither=Image.Dither.NONE))
    margin = round(_MARGIN * dpi)
    left, top = np.maximum(np.min(np.array(boxes), axis=0)[:2] - margin, 0)
    right, bottom = np.minimum(np.max(np.array(boxes), axis=0)[2:] + margin, frames[0].size)
    first, *rest = (frame.crop((left, top, right, bottom)) for frame in frames)
    with replacing(path) as unfinished:
        first.save(unfinished, "GIF", save_all=True, append_images=rest, duration=10 * round(100 / per_second), loop=0)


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
