"""What all ranks send in one cycle of the benchmark's `3d-p3`, level by level."""

from testbed.problems import BENCHMARK, cached
from testbed.run import solve

from .report import Row, markdown, publish


def main() -> None:
    system = cached("3d-p3", BENCHMARK["3d-p3"])
    rows: list[Row] = []
    for ranks in (4, 16, 32):
        result = solve(system, "-ksp_view", ranks, timeout=900)
        for level in result.levels():
            counts = {
                key: level[key] for key in ("level", "rows", "ranks", "visits", "messages", "bytes")
            }
            rows.append({"of ranks": ranks, "iterations": result["iterations"], **counts})
    publish("messages.md", markdown(rows))


if __name__ == "__main__":
    main()
