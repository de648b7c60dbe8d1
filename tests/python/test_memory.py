"""Bounds on memory, against what a process really takes."""

import ctypes
import multiprocessing
import re
import resource
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest

import r3mg
from testbed import field, treacherous
from testbed.mesh import box
from testbed.problems import clamped, poisson

MB = 1e6
FACTORISED = {
    "mixed nodes": lambda: treacherous.mixed_nodes(10),
    "cube": lambda: treacherous.grounded_grid(24, 24, 24),
    "square": lambda: treacherous.grounded_grid(300, 300),
    "skewed cube": lambda: treacherous.skewed(treacherous.grounded_grid(22, 22, 22), 0.01),
    "solid": lambda: clamped(box(3, 7), 2),
}
THREADED = {"cubic": lambda: poisson(box(3, 20), 3), "splines": field.splines}


def status(name):
    return 1024 * int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result(600)


def peak(work):
    """What `work` returns, and the most resident memory that it adds."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before, result = status("VmRSS"), work()
    return result, status("VmHWM") - before


def least_limit_and_peak(name):
    matrix = FACTORISED[name]().matrix
    # This loads the code, and touches the scratch that faer keeps, whose size goes by the caches.
    r3mg.preconditioner(matrix, direct="always", threads=1)
    for limit in sorted({round(2 * 1.2**step) for step in range(40)}):
        options = {"factor_memory": limit, "expected_solves": 10**6, "threads": 1}
        M, most = peak(lambda options=options: r3mg.preconditioner(matrix, **options))
        if M.levels == 1:
            return limit * MB, most
        del M


@pytest.mark.parametrize("name", FACTORISED)
def test_a_factorisation_stays_within_the_least_limit_that_admits_it(name):
    limit, most = in_new_process(least_limit_and_peak, name)
    assert limit / 2.5 < most <= 1.05 * limit


def factorise_with_little_room(room):
    system = treacherous.grounded_grid(14, 14, 14)
    limit = status("VmSize") + int(room * MB)
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    try:
        return r3mg.solve(system.matrix, system.rhs, direct="always")[1].converged
    except MemoryError:
        return None


@pytest.mark.parametrize("room", [2, 20, 60])
def test_little_address_space_aborts_nothing(room):
    assert in_new_process(factorise_with_little_room, room) or room == 2


@pytest.mark.parametrize("make", [treacherous.expander, treacherous.normal_equations])
def test_a_graph_that_does_not_coarsen_gets_a_small_hierarchy(make):
    system = make()
    report = r3mg.solve(system.matrix, system.rhs, direct="never")[1]
    complexity = re.search(r"operator complexity:? ([\d.]+)", str(report.preconditioner))
    assert report.converged and float(complexity[1]) <= 8


def peaks_on_threads(name):
    """Each in a child of its own, so that none finds memory that another has left."""
    system, context = THREADED[name](), multiprocessing.get_context("fork")
    queue = context.SimpleQueue()

    def measure(threads):
        arguments = system.matrix, system.rhs, system.points
        queue.put(peak(lambda: r3mg.solve(*arguments, threads=threads))[1])

    for threads in 1, 7, 128:
        child = context.Process(target=measure, args=[threads])
        child.start()
        child.join()
        assert child.exitcode == 0
    return [queue.get() for _ in range(3)]


@pytest.mark.parametrize("name", THREADED)
def test_threads_add_little_memory(name, monkeypatch):
    # Otherwise glibc keeps some freed arrays, and the peaks vary from run to run.
    monkeypatch.setenv("MALLOC_MMAP_THRESHOLD_", "65536")
    one, *more = in_new_process(peaks_on_threads, name)
    assert max(more) <= 1.6 * one
