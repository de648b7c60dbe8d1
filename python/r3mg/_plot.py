"""A picture of a solve: its residuals, and the agglomerates of the finest levels."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ._report import Report

# Beyond this many, dots hide each other.
MOST_DOTS = 40_000


def plot(report: Report, path: Path, made_up: bool) -> None:
    hierarchy = report.preconditioner._hierarchy
    points = hierarchy.points().reshape(-1, 3)
    # Learned coarse spaces need no points, so none may have been made up.
    depths = range(min(2, hierarchy.levels() - 1) if points.any() else 0)
    figure = Figure(figsize=(4.5 * (1 + len(depths)), 4.2), layout="constrained")
    axes = figure.add_subplot(1, 1 + len(depths), 1)
    axes.semilogy(np.maximum(report.history, 1e-20), marker=".")
    axes.set(xlabel="iteration", title="relative residual")

    for depth in depths:
        owners = hierarchy.agglomerates(depth)
        shown = np.flatnonzero(owners >= 0)
        # Of a large problem, one corner is shown whole.
        corner = np.argsort((points[shown] - points[shown].min(axis=0)).max(axis=1))
        shown = shown[corner[:MOST_DOTS]]
        is_solid = bool(np.ptp(points, axis=0).all())
        widest = np.sort(np.argsort(np.ptp(points, axis=0))[0 if is_solid else 1 :])
        axes = figure.add_subplot(
            1, 1 + len(depths), 2 + depth, projection="3d" if is_solid else None
        )
        size = min(30, 60_000 / len(shown))
        colours = 7 * owners[shown] % 20
        axes.scatter(*points[shown][:, widest].T, c=colours, s=size, cmap="tab20", linewidths=0)
        where = " at made-up points" if made_up else ""
        axes.set_title(f"{owners.max() + 1} agglomerates{where}")
    figure.savefig(path, dpi=130)
