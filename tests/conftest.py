import itertools
import os
import shutil

import pytest


def pytest_configure():
    """Gives each worker its own cores: a rank that yields to another test waits a whole slice."""
    if worker := os.environ.get("PYTEST_XDIST_WORKER"):
        cores, workers = (
            sorted(os.sched_getaffinity(0)),
            int(os.environ["PYTEST_XDIST_WORKER_COUNT"]),
        )
        os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) :: workers] or cores)


@pytest.fixture
def store(tmp_path):
    """Writes a system for the driver, and removes it after the test."""
    numbers = itertools.count()
    yield lambda system: system.write(tmp_path / "systems" / str(next(numbers)))
    shutil.rmtree(tmp_path / "systems", ignore_errors=True)
