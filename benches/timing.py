"""What the races from Python share."""

import time
from collections.abc import Callable, Mapping
from typing import Any

from testbed.problems import BENCHMARK, HARD, cached
from testbed.system import System


def system(name: str) -> System:
    return System.read(cached(name, BENCHMARK[name] if name in BENCHMARK else HARD[name][0]))


def best_times(contenders: Mapping[str, Callable[[], Any]], repeats: int = 3) -> dict[str, float]:
    """They take turns, and each keeps its best."""
    best = dict.fromkeys(contenders, float("inf"))
    for title in repeats * list(contenders):
        start = time.perf_counter()
        contenders[title]()
        best[title] = min(best[title], time.perf_counter() - start)
    return best
