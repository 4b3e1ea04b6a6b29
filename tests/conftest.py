import pytest
from hypothesis import settings

from pvem.parallel.startup import limit_threads, start

limit_threads()

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


LONGEST_FILES = ("test_ranks.py", "test_jobs.py", "test_results.py", "test_studies.py")


def pytest_configure(config):
    # The process that only hands out tests must not start MPI, or its workers would take themselves for its ranks.
    if not getattr(config.option, "numprocesses", None):
        start()


def pytest_collection_modifyitems(items):
    """Longest first, so that the workers end together."""
    items.sort(key=lambda item: item.path.name not in LONGEST_FILES)


@pytest.fixture
def resources():
    from pvem.parallel.petsc import Resources

    with Resources() as kept:
        yield kept
