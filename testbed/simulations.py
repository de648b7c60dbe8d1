"""Whole runs: time steps, a matrix that drifts, Newton's method, and topology optimisation."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, sparse

from .assemble import Space, diffusion, elasticity, interleaved, mass, scatter
from .element import Array
from .field import loaded, shaped
from .mesh import Mesh, box
from .problems import poisson
from .system import System

Solve = Callable[[sparse.csr_matrix, Array], Array]


class Heat:
    """Implicit Euler steps of 1e-3, under a source that circles once in 200 of them."""

    def __init__(self, mesh: Mesh, degree: int) -> None:
        space = Space(mesh, degree)
        self.points, self._mass = space.points, space.matrix(mass)
        self.matrix = sparse.csr_matrix(self._mass + 1e-3 * space.matrix(diffusion()))

    def load(self, step: int, u: Array) -> Array:
        angle = 2 * np.pi * step / 200
        centre = 0.5 + 0.25 * np.array([np.cos(angle), np.sin(angle), 0])[: self.points.shape[1]]
        source = np.exp(-((self.points - centre) ** 2).sum(axis=1) / 0.02)
        load: Array = self._mass @ (u + 1e-3 * source)
        return load


def drifting(mesh: Mesh, degree: int, count: int) -> list[System]:
    """Diffusion whose coefficient is a wave, which changes it by up to a tenth in each step."""

    def system(phase: float) -> System:
        return poisson(mesh, degree, diffusion(lambda x: np.exp(np.sin(5 * x.sum(axis=1) + phase))))

    return [system(0.1 * step) for step in range(count)]


class Hyperelastic:
    """A neo-Hookean block that is clamped at x = 0, and bends under its weight."""

    def __init__(self, mesh: Mesh, degree: int) -> None:
        self.space = space = Space(shaped(mesh, lambda x, y, z: (2 * x, y, z)), degree)
        self.points, self._rows = space.points, interleaved(space.cells, 3)
        self._weight = np.outer(space.load(lambda x: 1 + 0 * x[..., 0]), [0, 0, -0.08]).ravel()

    def tangent(self, u: Array, share: float) -> System:
        """With the residual under this `share` of the weight as its load."""
        blocks, forces, first = [], [], 0
        for batch in self.space.batches():
            count, points, _, size = batch.gradients.shape
            own, first = (
                u[self._rows[first : first + count]].reshape(count, 1, size, 3),
                first + count,
            )
            F = np.eye(3) + (batch.gradients @ own).swapaxes(2, 3)
            pressure = 1.5 * np.log(np.linalg.det(F))[..., None, None] - 1
            spatial = np.linalg.inv(F).swapaxes(2, 3) @ batch.gradients
            stresses = F @ batch.gradients + pressure * spatial
            forces.append(np.einsum("cq,cqai->cia", batch.weights, stresses))
            flat = spatial.swapaxes(2, 3).reshape(count, points, 1, -1)
            volume, turn = (
                batch.integrate(flat, own * flat).reshape(count, size, 3, size, 3)
                for own in (1.5, pressure)
            )
            stretch = np.einsum(
                "cij,ab->ciajb", batch.integrate(batch.gradients, batch.gradients), np.eye(3)
            )
            blocks.append((volume - turn.swapaxes(2, 4) + stretch).reshape(count, 3 * size, -1))
        residual = share * self._weight - np.bincount(
            self._rows.ravel(), np.concatenate(forces).ravel()
        )
        system = System(scatter(np.concatenate(blocks), self._rows), residual, self.points)
        return system.zeroed(np.repeat(self.points[:, 0] < 1e-9, 3))

    def tangents(self, solve: Solve, increments: int = 3) -> list[System]:
        """Those that Newton's method meets on its way to the whole weight."""
        u, systems = np.zeros(3 * len(self.points)), []
        for share in np.arange(1, increments + 1) / increments:
            while True:
                system = self.tangent(u, share)
                if np.linalg.norm(system.rhs) < 1e-9 * np.linalg.norm(self._weight):
                    break
                systems.append(system)
                u += solve(system.matrix, system.rhs)
        return systems


def designs(cells: tuple[int, int, int], count: int, solve: Solve) -> list[System]:
    """The steps toward a cantilever's stiffest shape in 30 % of the volume, by SIMP."""
    space = Space(box(3, cells).mapped(lambda x: x * cells), 1)
    cube, rows, (x, _, z) = (
        space.cell_matrices(elasticity)[0],
        interleaved(space.cells, 3),
        space.points.T,
    )
    load, density, systems = (
        np.outer((x == cells[0]) & (z == 0), [0, 0, -1.0]).ravel(),
        np.full(len(rows), 0.3),
        [],
    )

    def filtered(values: Array) -> Array:
        smooth: Array = ndimage.gaussian_filter(values.reshape(cells[::-1]), 0.7).ravel()
        return smooth

    for _ in range(count):
        physical = filtered(density)
        matrix = loaded(
            scatter((1e-9 + physical**3)[:, None, None] * cube, rows), space.points, x == 0
        ).matrix
        systems.append(System(matrix, load, space.points))
        u = solve(matrix, load)[rows]
        gain, low, high = filtered(physical**2 * ((u @ cube) * u).sum(axis=1).clip(0)), -30.0, 30.0
        for _ in range(40):
            middle = (low + high) / 2
            new = np.clip(
                density * np.sqrt(gain / np.exp(middle)), density - 0.2, density + 0.2
            ).clip(0, 1)
            low, high = (middle, high) if new.mean() > 0.3 else (low, middle)
        density = new
    return systems
