"""Draws the agglomerates that r3mg makes on a mesh, for docs/method.md."""

import meshio
import numpy as np
from matplotlib.figure import Figure

from testbed.mesh import unstructured
from testbed.problems import cached, poisson
from testbed.run import solve

from .report import output


def main() -> None:
    system = cached("picture", lambda: poisson(unstructured("square", 1 / 14), 3))
    figure = Figure(figsize=(10, 2.9), layout="constrained")
    panels = iter(figure.subplots(1, 4))
    for preset in ("fast", "reference"):
        path = output(f"{preset}.vtu")
        drawing = f"-pc_r3mg_levels 3 -pc_r3mg_view_agglomerates {path}"
        solve(system, f"-pc_r3mg_preset {preset} {drawing}")
        grid = meshio.read(path)
        points, boxes = grid.cells_dict["vertex"].ravel(), grid.cells_dict["hexahedron"]
        for level in (1, 0):
            axes, owners = next(panels), grid.point_data[f"agglomerate_{level}"][points]
            colours = np.where(owners < 0, np.nan, 7 * owners % 10)
            axes.scatter(*grid.points[points, :2].T, c=colours, s=3, cmap="tab10")
            for corners in boxes[grid.cell_data_dict["level"]["hexahedron"] == level]:
                axes.plot(*grid.points[corners[[0, 1, 2, 3, 0]], :2].T, "k", linewidth=0.5)
            axes.set(title=f"{preset}, level {level}", aspect="equal")
            axes.set_axis_off()
    figure.savefig(output("agglomerates.png"), dpi=100)


if __name__ == "__main__":
    main()
