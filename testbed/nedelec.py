"""curl (k curl u) + c u in Nédélec's elements of any degree, as Debian's DOLFINx assembles it."""

from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem, mesh
from mpi4py import MPI
from scipy import sparse

from .edges import Maxwell
from .element import Array
from .mesh import Mesh
from .system import System


def _to_scipy(matrix: Any) -> sparse.csr_matrix:
    matrix.assemble()
    return sparse.csr_matrix(matrix.getValuesCSR()[::-1], shape=matrix.getSize())


def _transfer(matrix: Any) -> sparse.csr_matrix:
    own = _to_scipy(matrix)
    own.data[abs(own.data) < 1e-11 * abs(own.data).max()] = 0
    own.eliminate_zeros()
    return own


def nedelec(
    grid: Mesh, degree: int, reluctivity: Array | float = 1.0, conductivity: Array | complex = 1.0
) -> tuple[Maxwell, sparse.csr_matrix]:
    """As `edges.maxwell`, with the nodes' points; and the interpolation from vector fields."""
    names = [["quadrilateral", "triangle"], ["hexahedron", "tetrahedron"]]
    cell = names[grid.dimension - 2][grid.simplex]
    shape = ufl.Mesh(ufl.VectorElement("Lagrange", cell, 1))
    domain = mesh.create_mesh(MPI.COMM_SELF, grid.cells.astype(np.int64), grid.vertices, shape)
    edges = fem.FunctionSpace(domain, ("N1curl" if grid.simplex else "NCE", degree))
    nodes = fem.FunctionSpace(domain, ("Lagrange", degree))
    fields = fem.VectorFunctionSpace(domain, ("Lagrange", degree))
    u, v, k = (
        ufl.TrialFunction(edges),
        ufl.TestFunction(edges),
        fem.Function(fem.FunctionSpace(domain, ("DG", 0))),
    )

    def assembled(integrand: Any, coefficient: Any) -> sparse.csr_matrix:
        k.x.array[:] = np.broadcast_to(coefficient, len(grid.cells))[
            domain.topology.original_cell_index
        ]
        return _to_scipy(fem.petsc.assemble_matrix(fem.form(k * integrand * ufl.dx)))

    unit = 1j if np.iscomplexobj(conductivity) else 1
    matrix = assembled(ufl.inner(ufl.curl(u), ufl.curl(v)), reluctivity)
    matrix = matrix + unit * assembled(ufl.inner(u, v), np.real(conductivity / unit))
    domain.topology.create_connectivity(grid.dimension - 1, grid.dimension)
    facets = mesh.exterior_facet_indices(domain.topology)
    boundary = np.zeros(matrix.shape[0], bool)
    boundary[fem.locate_dofs_topological(edges, grid.dimension - 1, facets)] = True
    load = matrix @ np.random.default_rng(0).standard_normal(len(boundary))
    system = System(matrix, load, nodes.tabulate_dof_coordinates()[:, : grid.dimension])
    gradient = cpp.fem.petsc.discrete_gradient(nodes._cpp_object, edges._cpp_object)
    interpolation = cpp.fem.petsc.interpolation_matrix(fields._cpp_object, edges._cpp_object)
    return Maxwell(system, _transfer(gradient), boundary), _transfer(interpolation)
