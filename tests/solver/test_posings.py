"""A case gives the same answer however it is posed, and its steady state is where a long run ends."""

import posings
import pytest


@pytest.mark.parametrize("seed", [*range(8), 117, 394, 791])
def test_a_case_that_is_posed_otherwise(seed):
    assert posings.difference(seed) < posings.ALLOWED
