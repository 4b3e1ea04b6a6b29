import os

import pytest
from hypothesis import settings

from pvem.parallel.startup import limit_threads, start

limit_threads()

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


LONGEST_FILES = ("test_ranks.py", "test_jobs.py", "test_results.py", "test_studies.py")
CORES = os.sched_getaffinity(0)


def pytest_configure(config):
    # The process that only hands out tests must not start MPI, or its workers would take themselves for its ranks.
    if not getattr(config.option, "numprocesses", None):
        start()


def pytest_collection_modifyitems(items):
    """Longest first, so that the workers end together."""
    items.sort(key=lambda item: item.path.name not in LONGEST_FILES)


@pytest.fixture(scope="session", autouse=True)
def own_cores(request):
    """Keep each worker, with the jobs that it launches, to its own share of the cores.

    A rank yields its core while it waits. If another worker takes it, every exchange costs a whole time slice.
    """
    if worker := getattr(request.config, "workerinput", None):
        index = int(worker["workerid"].removeprefix("gw"))
        os.sched_setaffinity(0, sorted(CORES)[index :: worker["workercount"]] or CORES)


@pytest.fixture
def all_cores():
    """For a test that counts the cores."""
    own = os.sched_getaffinity(0)
    os.sched_setaffinity(0, CORES)
    yield
    os.sched_setaffinity(0, own)


@pytest.fixture
def resources():
    from pvem.parallel.petsc import Resources

    with Resources() as kept:
        yield kept
