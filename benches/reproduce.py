"""The paper's experiments again, with the published figures beside the measured ones."""

import argparse
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from testbed.mesh import Mesh, box, read, unstructured
from testbed.published import ML, STOPPING, Experiment, experiments, ml_iterations, sine_problem
from testbed.run import describe, solve

from .report import markdown, output, publish, write_csv

Measured = dict[str, Any]
QUADS = "square-91-quads"

# What stands for each of the paper's meshes, before refinement. Only the boxes are the same.
MESHES: dict[str, tuple[str, Callable[[], Mesh]]] = {
    "square": ("exact", lambda: box(2, 1)),
    "cube": ("exact", lambda: box(3, 1)),
    QUADS: ("similar", lambda: unstructured("square-quads", 1 / 8)),
    "square-triangles": ("similar", lambda: unstructured("square", 1 / 20)),
    "ideal-ventricle": ("similar", lambda: unstructured("ventricle", 0.055)),
    "liver": ("similar", lambda: unstructured("organ", 0.0215)),
}


def measure(experiment: Experiment, system: Path, cell_diameter: float) -> Measured:
    result = experiment.run(system)
    return {
        "unknowns": describe(system)["rows"],
        "H/h": round(float(result.levels()[-1]["box diagonal"]) / cell_diameter, 2),
        "iterations": result["iterations"],
        "condition": round(result["condition"], 2),
        "matches": "yes" if experiment.matches(result) else "no",
    }


def line(experiment: Experiment, source: str, measured: Measured) -> Measured:
    published = {
        "unknowns": experiment.dofs,
        "H/h": experiment.H_over_h,
        "iterations": experiment.iterations,
        "condition": experiment.condition,
    }
    row: Measured = {
        "mesh": experiment.mesh,
        "run on": source,
        "p": experiment.degree,
        "agglomeration": experiment.agglomeration,
        "p'": experiment.coarse_degree,
        "m": experiment.m,
        "levels": experiment.levels,
    }
    for name, value in published.items():
        row |= {f"published {name}": value, name: measured.get(name, "")}
    return row | {"matches": measured.get("matches", "")}


def cases(most_rows: int) -> Iterator[tuple[tuple[str, int, int], list[Experiment], bool]]:
    """Each system of the paper, its experiments, and whether it is small enough."""
    groups: dict[tuple[str, int, int], list[Experiment]] = defaultdict(list)
    for experiment in experiments():
        groups[experiment.mesh, experiment.degree, experiment.refinements].append(experiment)
    for key in sorted(groups.keys() | ml_iterations().keys()):
        # The tables of ML have more sizes; the nearest row of the others tells how large they are.
        near = min(
            (rows[0] for (name, p, _), rows in groups.items() if (name, p) == key[:2] and rows),
            key=lambda row: abs(row.refinements - key[2]),
        )
        size = near.dofs * (4 if "square" in key[0] else 8) ** (key[2] - near.refinements)
        yield key, groups[key], size <= most_rows


def plot(rows: list[Measured], ml_rows: list[Measured]) -> None:
    figure = Figure(figsize=(12, 4), layout="constrained")
    panels = [(rows, "iterations"), (rows, "condition"), (ml_rows, "ML iterations")]
    for axes, (table, name) in zip(figure.subplots(1, 3), panels, strict=True):
        for source, marker in (("similar", "x"), ("exact", "o")):
            chosen = [row for row in table if row["run on"] == source]
            published = [row[f"published {name}"] for row in chosen]
            measured = [row[name] for row in chosen]
            axes.loglog(published, measured, marker, fillstyle="none", label=f"{source} mesh")
        axes.axline((1, 1), (2, 2), color="grey", linewidth=0.5)
        axes.set(xlabel="published", ylabel="measured", title=name)
        axes.legend()
    figure.savefig(output("reproduce.png"), dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mesh", type=Path, help="a Gmsh file, for the rows of " + QUADS)
    parser.add_argument("--max-rows", type=int, default=1_100_000)
    arguments = parser.parse_args()
    meshes = dict(MESHES)
    if arguments.mesh:
        given = read(arguments.mesh)
        is_papers = (len(given.cells), given.dimension, given.simplex) == (91, 2, False)
        meshes[QUADS] = ("exact" if is_papers else "given", lambda: given)
    rows: list[Measured] = []
    ml_rows: list[Measured] = []
    for (name, degree, refinements), group, fits in cases(arguments.max_rows):
        if not fits or name not in meshes:
            reason = "too large" if name in meshes else "no mesh"
            rows += [line(experiment, f"not run: {reason}", {}) for experiment in group]
            continue
        if name == QUADS and not arguments.mesh:
            rows += [line(experiment, "not run: needs MESH", {}) for experiment in group]
        source, make = meshes[name]
        mesh = make().refined(refinements)
        title = f"{name} ({source}), degree {degree}, {refinements} refinements"
        with tempfile.TemporaryDirectory() as directory:
            system = sine_problem(mesh, degree).write(Path(directory))
            diameter = mesh.longest_diameter()
            for experiment in group:
                rows.append(line(experiment, source, measure(experiment, system, diameter)))
                shown = [f"{key} {value}" for key, value in list(rows[-1].items())[3:]]
                print(f"{title}: {', '.join(shown)}", flush=True)
            if published := ml_iterations().get((name, degree, refinements)):
                count = solve(system, f"{STOPPING} {ML}", timeout=3600)["iterations"]
                place = {"mesh": name, "run on": source, "p": degree, "refinements": refinements}
                counts = {"published ML iterations": published, "ML iterations": count}
                ml_rows.append(place | counts)
                print(f"{title}: ML takes {count}, published {published}", flush=True)
    write_csv(output("reproduce.csv"), rows)
    plot(rows, ml_rows)
    exact = [row["matches"] for row in rows if row["run on"] == "exact"]
    verdict = (
        f"On the paper's exact meshes, {exact.count('yes')} of {len(exact)} rows match within "
        "2 iterations and 15 % of the condition number."
    )
    publish("reproduce.md", "\n\n".join([*(markdown(t) for t in (rows, ml_rows) if t), verdict]))


if __name__ == "__main__":
    main()
