"""Which cores r3mg's threads take, beside OpenMP and other ranks."""

import os
import re
import subprocess
import sys

import pytest

from testbed import ROOT

PROGRAM = """
import os, r3mg
from testbed.mesh import box
from testbed.problems import poisson

os.sched_setaffinity(0, range(os.cpu_count()))
cores = os.sched_getaffinity(0)
if "OMP_PROC_BIND" in os.environ:
    os.sched_setaffinity(0, [min(cores)])  # As an OpenMP runtime does.
system, before = poisson(box(3, 14), 2), set(os.listdir("/proc/self/task"))
M = r3mg.preconditioner(system.matrix, system.points)
workers = set(os.listdir("/proc/self/task")) - before
print(f"{len(cores)} cores; workers on", [len(os.sched_getaffinity(int(id))) for id in workers])
"""


def cores_of_workers(**variables):
    """The cores that this process may use, and how many of them each of r3mg's workers may."""
    inherited = {name: text for name, text in os.environ.items() if not name.startswith("OMP")}
    command, environment = [sys.executable, "-c", PROGRAM], inherited | variables
    output = subprocess.check_output(command, cwd=ROOT, env=environment, text=True, timeout=120)
    cores, *workers = map(int, re.findall(r"\d+", output))
    if cores == 1:
        pytest.skip("this machine has one core, so threads cannot be told from their caller")
    return cores, workers


def test_workers_leave_the_core_that_openmp_has_pinned():
    cores, workers = cores_of_workers(OMP_PROC_BIND="true")
    assert workers == [cores]


def test_ranks_on_one_node_share_its_cores():
    cores, workers = cores_of_workers()
    assert len(workers) == 1
    assert cores_of_workers(OMPI_COMM_WORLD_LOCAL_SIZE=str(cores))[1] == []
