"""Writing a GIF frame by frame. Pillow's own `save` holds all the frames until the last has come."""

from collections.abc import Iterable
from typing import Any, BinaryIO

_TRAILER = b";"


def write_gif(file: BinaryIO, frames: Iterable[Any], milliseconds: int) -> None:
    """An endless loop of Pillow images, which have one size and one palette. Each stores only the box that changed."""
    from PIL import ImageChops
    from PIL.GifImagePlugin import getdata, getheader

    previous = None
    for frame in frames:
        if previous is None:
            file.writelines(getheader(frame, info={"loop": 0, "duration": milliseconds})[0])
            changed = (0, 0, *frame.size)
        else:
            changed = ImageChops.difference(frame, previous).getbbox() or (0, 0, 1, 1)
        file.writelines(getdata(frame.crop(changed), (changed[0], changed[1]), duration=milliseconds))
        previous = frame
    file.write(_TRAILER)
