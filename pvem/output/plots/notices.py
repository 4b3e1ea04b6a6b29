"""What Matplotlib warns of while it draws, said once and in plain words."""

import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from pvem.base.errors import name_character
from pvem.base.streams import print_whole

_MISSING_GLYPH = re.compile(r"Glyph (\d+) .*missing from")
_MISSING_SCRIPT = "does not support"  # comes beside a missing glyph

# Its log tells of its caches, which change nothing in a figure. With no handler, Python would print that log.
logging.getLogger("matplotlib").addHandler(logging.NullHandler())


@contextmanager
def plain_warnings() -> Iterator[None]:
    """A block that fails prints none of them, since its error says more."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", UserWarning)
        warnings.simplefilter("default", RuntimeWarning)
        yield
    texts = [str(each.message) for each in caught if issubclass(each.category, UserWarning | RuntimeWarning)]
    missing = dict.fromkeys(chr(int(match[1])) for text in texts if (match := _MISSING_GLYPH.match(text)))
    if missing:
        first, *others = missing
        more = f", and {len(others)} more" if others else ""
        _warn(f"the figure's font lacks {name_character(first)}{more}, so boxes show; use names in Latin letters")
    others = [text for text in texts if not _MISSING_GLYPH.match(text) and _MISSING_SCRIPT not in text]
    if any("layout not applied" in text for text in others):
        _warn("the labels do not fit, so they may overlap; give shorter names")
    elif others:
        _warn(f"the figure may be flawed ({others[0].splitlines()[0]}); check it, and try other limits or units")


def _warn(message: str) -> None:
    print_whole(f"pvem: warning: {message}", sys.stderr)
