"""Tables and files of results."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

from testbed.run import BUILD

Row = Mapping[str, object]


def output(name: str) -> Path:
    (BUILD / "results").mkdir(parents=True, exist_ok=True)
    return BUILD / "results" / name


def markdown(rows: Sequence[Row]) -> str:
    table = [list(rows[0]), *([str(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in table)


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def publish(name: str, text: str) -> None:
    output(name).write_text(text + "\n")
    print(f"\n{text}\n\nThe results are in {output(name).parent}")
