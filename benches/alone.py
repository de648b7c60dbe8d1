"""Multigrid's iterations on the systems of the field, where no factorisation may rescue it."""

from testbed.field import FIELD
from testbed.misleading import MISLEADING
from testbed.problems import cached
from testbed.run import MANY_SOLVES, MULTIGRID, blocks, solve

from .report import Row, markdown, publish

MOST = 300
CASES = {
    "1 rank": ("-rigid_body_modes", 1),
    "10 solves": (f"-rigid_body_modes {MANY_SOLVES}", 1),
    "3 ranks": ("-rigid_body_modes", 3),
    "without points": ("-no_coordinates", 1),
}


def count(name: str) -> Row:
    system = cached(name, (FIELD | MISLEADING)[name])
    common = f"{MULTIGRID} {blocks(system)} -ksp_max_it {MOST}"
    row: dict[str, object] = {"system": name}
    for title, (options, ranks) in CASES.items():
        result = solve(system, f"{common} {options}", ranks)
        row[title] = result["iterations"] if result["reason"] > 0 else "-"
    print(*row.values(), flush=True)
    return row


if __name__ == "__main__":
    table = markdown([count(name) for name in FIELD | MISLEADING])
    publish("alone.md", f"A dash did not converge in {MOST} iterations.\n\n{table}")
