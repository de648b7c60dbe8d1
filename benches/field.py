"""The systems of the field, beside GAMG, BoomerAMG and MUMPS. Each keeps its best of three runs."""

from testbed.field import FIELD, stored, true_residual
from testbed.run import Result, describe, solve

from .contenders import FIELD_PEERS, MUMPS, OURS
from .report import Row, markdown, publish

MOST_ITERATIONS = 500


def best_run(name: str, options: list[str]) -> Result | None:
    """The fastest of these settings, or `None` if none of them solves the system."""
    system = stored(name)
    common = f"-ksp_max_it {MOST_ITERATIONS} -block_size {describe(system)['block_size']}"

    def run(settings: str) -> tuple[float, str, Result | None]:
        try:
            result = solve(system, f"{settings} {common} -rigid_body_modes")
        except RuntimeError:
            return float("inf"), settings, None
        solved = result["reason"] > 0 and result["residual"] < true_residual(name)
        return (result.seconds, settings, result) if solved else (float("inf"), settings, None)

    first = min(map(run, options), key=lambda outcome: outcome[0])
    further = [run(first[1]) for _ in range(2 if first[2] else 0)]
    return min([first, *further], key=lambda outcome: outcome[0])[2]


def main() -> None:
    contenders = {
        "r3mg": [OURS["r3mg"]],
        "GAMG": [options for peer, options in FIELD_PEERS.items() if "gamg" in peer],
        "BoomerAMG": [options for peer, options in FIELD_PEERS.items() if "boomeramg" in peer],
        "MUMPS": MUMPS,
    }
    rows: list[Row] = []
    for name in FIELD:
        row: dict[str, object] = {"system": name, "unknowns": describe(stored(name))["rows"]}
        for title, options in contenders.items():
            run = best_run(name, options)
            row[title] = f"{run.seconds:.2f} ({run['iterations']})" if run else "fails"
        print(*row.values(), flush=True)
        rows.append(row)
    publish("field.md", f"Seconds for setup plus solve, and iterations:\n\n{markdown(rows)}")


if __name__ == "__main__":
    main()
