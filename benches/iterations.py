"""Iterations for every element and kind of mesh, at a million unknowns or 100 million entries."""

import tempfile
from pathlib import Path

from testbed.problems import smooth_family
from testbed.run import describe, solve

from .report import Row, markdown, publish


def main() -> None:
    rows: list[Row] = []
    for name, make in smooth_family(1e6).items():
        # Together they would fill tens of gigabytes.
        with tempfile.TemporaryDirectory() as directory:
            system = make().write(Path(directory))
            result, shape = solve(system), describe(system)
        count = result["iterations"] if result.converged else "did not converge"
        print(f"{name}: {shape['rows']} unknowns, {count} iterations", flush=True)
        sizes = {"unknowns": shape["rows"], "entries": shape["entries"]}
        rows.append({"system": name, **sizes, "iterations": count})
    publish("iterations.md", markdown(rows))


if __name__ == "__main__":
    main()
