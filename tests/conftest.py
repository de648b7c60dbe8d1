import itertools
import shutil

import pytest


@pytest.fixture
def store(tmp_path):
    """Writes a system for the driver, and removes it after the test."""
    numbers = itertools.count()
    yield lambda system: system.write(tmp_path / "systems" / str(next(numbers)))
    shutil.rmtree(tmp_path / "systems", ignore_errors=True)
