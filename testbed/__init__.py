"""Finite element systems, and a driver that solves them with PETSc, for tests and benchmarks."""

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
CACHE = Path(os.environ.get("R3MG_CACHE", ROOT / "build" / "cache"))
