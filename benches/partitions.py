"""Iterations of the hard systems under every cut: the most, on each number of ranks."""

from testbed.partitions import BLIND, RANKS, SYSTEMS, allowed, count, cuts

from .report import Row, markdown, publish


def main() -> None:
    rows: list[Row] = []
    for names, options in (SYSTEMS, ""), (BLIND, "-no_coordinates"):
        for name in names:
            one = count(name, options)
            row: dict[str, object] = {"system": f"{name} {options}", "1": one}
            for ranks in RANKS:
                most, cut = max((count(name, options, ranks, cut), cut) for cut in cuts(name))
                row[str(ranks)] = most if most <= allowed(one) else f"**{most}** ({cut})"
            print(*row.values(), flush=True)
            rows.append(row)
    publish("partitions.md", f"{markdown(rows)}\n\nBold: more than 3 and a quarter above one rank.")


if __name__ == "__main__":
    main()
