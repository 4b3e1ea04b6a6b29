"""Which arrays of cell data are tags, in any format."""

import re

import numpy as np

from pvem.base.arrays import Array
from pvem.mesh.draft import Groups, is_whole, members_by_value

MAX_TAG_VALUES = 1000
_TAG_NAME = re.compile(r"physical|material|region|marker|tag|label|subdomain|entityid|attribute|:ref|zone", re.I)


def groups_in_data(data: dict[str, Array]) -> Groups:
    """The value 3 in an integer array `material` is the tag "material=3"; and also "3", where that is unambiguous."""
    found = {}
    for name, values in data.items():
        likely = _TAG_NAME.search(name)
        if name.startswith("vtk") or not (values.dtype.kind in "iu" or (likely and is_whole(values).all())):
            continue
        distinct = len(np.unique(values))
        if likely or (distinct <= MAX_TAG_VALUES and (distinct < len(values) or distinct <= 10)):  # not a numbering
            found[name] = members_by_value(values.astype(np.int64))
    main = [name for name in found if _TAG_NAME.search(name)] or list(found)
    return {
        (f"{name}={value}", str(value)) if main == [name] else (f"{name}={value}",): members
        for name, by_value in found.items()
        for value, members in by_value.items()
    }
