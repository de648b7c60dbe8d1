"""One preconditioner under updates, threads, signals and `fork`."""

import faulthandler
import itertools
import multiprocessing
import pickle
import signal
import threading
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import r3mg
from testbed.mesh import box
from testbed.misleading import rescaled
from testbed.problems import poisson

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::DeprecationWarning")
SYSTEM, LARGE = poisson(box(2, 30), 3), poisson(box(3, 16), 2)
A, B, POINTS = SYSTEM.matrix, SYSTEM.rhs, SYSTEM.points


@pytest.fixture(autouse=True)
def a_deadlock_ends_the_run():
    faulthandler.dump_traceback_later(300, exit=True)
    yield
    faulthandler.cancel_dump_traceback_later()


def factor(x, system=SYSTEM):
    """The multiple of the system's matrix that `x` solves."""
    image = system.matrix @ x
    multiple = (system.rhs @ system.rhs) / (system.rhs @ image)
    assert np.linalg.norm(multiple * image - system.rhs) < 1e-7 * np.linalg.norm(system.rhs)
    return round(multiple, 5)


def test_a_callback_may_update_and_read_while_another_thread_updates():
    M, levels = r3mg.preconditioner(A, POINTS, direct="never"), []

    def callback(*_):
        M.update(2 * A)
        with ThreadPoolExecutor(1) as pool:
            update = pool.submit(M.update, 3 * A)
            levels.append(M.levels)
            update.result()

    assert factor(M.solve(B, callback=callback)[0]) == 1 and min(levels) > 1
    assert factor(M.solve(B)[0]) == 3


def test_each_solve_has_one_matrix_while_another_thread_updates():
    M, done = r3mg.preconditioner(A, POINTS, direct="never"), threading.Event()

    def update():
        while not done.is_set():
            M.update(1000 * A)
            M.update(A)

    with ThreadPoolExecutor(1) as pool:
        updates = pool.submit(update)
        try:
            factors = {factor(M.solve(B)[0]) for _ in range(100)}
            while len(factors) == 1 and not updates.done():
                factors.add(factor(M.solve(B)[0]))
        finally:
            done.set()
        updates.result()
    assert factors == {1, 1000}


def test_a_repair_does_not_change_what_the_callers_own_cg_applies():
    M = r3mg.preconditioner(A, POINTS)
    before, levels = M @ B, M.levels
    # A tolerance out of reach looks like a slow solve, and so many loads pay for a factor.
    with pytest.warns(RuntimeWarning):
        M.solve(np.tile(B, (200, 1)).T, rtol=1e-300, maxiter=22)
    assert levels > M.levels == 1 and np.array_equal(M @ B, before)


@contextmanager
def interrupted_in(function):
    """Expects a signal to end the work from within one of the calls that `function` makes.

    Python alone would run the handler once only, after that call, however many alarms it took.
    """
    looks = defaultdict(lambda: itertools.count(1))

    def handler(_, frame):
        # The next alarm may interrupt this handler, so it counts and reads in one step.
        if frame.f_code is function.__code__ and next(looks[frame.f_lasti]) == 3:
            raise KeyboardInterrupt

    previous = signal.signal(signal.SIGALRM, handler)
    signal.setitimer(signal.ITIMER_REAL, 0.001, 0.001)
    try:
        with pytest.raises(KeyboardInterrupt):
            yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


@pytest.fixture(scope="module")
def lengthy():
    """Its setup spans many of the intervals at which r3mg looks for signals."""
    return rescaled(cells=300)


@pytest.mark.parametrize("threads", [1, 3])
def test_a_signal_ends_setup_from_within(lengthy, threads):
    with interrupted_in(r3mg.Preconditioner._set_up):
        r3mg.preconditioner(lengthy.matrix, direct="never", threads=threads, learn="always")


def test_an_interrupted_update_changes_nothing(lengthy):
    M = r3mg.preconditioner(sparse.eye(len(lengthy.rhs)), direct="never", learn="always")
    with interrupted_in(r3mg.Preconditioner.update):
        M.update(lengthy.matrix)
    assert np.allclose(M.solve(lengthy.rhs)[0], lengthy.rhs)


def test_children_forked_during_setups_and_solves_can_solve():
    M, done = r3mg.preconditioner(LARGE.matrix, LARGE.points, threads=3), threading.Event()

    def work():
        while not done.is_set():
            pickle.loads(pickle.dumps(M)).solve(LARGE.rhs)
            M.solve(LARGE.rhs)

    def child():
        assert factor(M.solve(LARGE.rhs)[0], LARGE) == 1
        assert factor(pickle.loads(pickle.dumps(M)).solve(LARGE.rhs)[0], LARGE) == 1

    with ThreadPoolExecutor(1) as pool:
        busy = pool.submit(work)
        try:
            for wait in 0.01, 0.03, 0.07, 0.11, 0.05:
                done.wait(wait)
                process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
                process.start()
                process.join(60)
                assert process.exitcode == 0
        finally:
            done.set()
        busy.result()


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr"])
def test_values_changed_in_place_are_those_of_the_next_solve(form):
    matrix = A.asformat(form, copy=True)
    M = r3mg.preconditioner(matrix, POINTS)
    matrix.data *= 2
    assert factor(M.solve(B)[0]) == 2


def test_pickles_of_the_first_format_still_load():
    """`first.pickle` has a chain's preconditioner, a report and the reports of two loads."""
    M, report, reports = pickle.loads(Path(__file__).with_name("first.pickle").read_bytes())
    assert report.converged and report.iterations == len(report.history) - 1 > 0
    assert reports.converged and len(reports) == 2 and "2 loads" in str(reports)
    assert np.isnan(report.error) and "converged" in str(report)
    parabola = np.arange(1, 301) * np.arange(300, 0, -1)
    for loaded in M, report.preconditioner, reports.preconditioner:
        assert np.allclose(loaded.solve(np.full(300, 2))[0], parabola)
        assert "cycle_type v" in str(loaded) and "from: the caller" in str(loaded)
