// Poisson's equation and linear elasticity on an adaptively refined L-shape, solved by r3mg and by
// BoomerAMG. Usage: mpiexec -n 2 adaptive [-dim 2|3] [-degree 3] [-cycles 4] [PETSc options]
#include <deal.II/base/quadrature_lib.h>
#include <deal.II/distributed/grid_refinement.h>
#include <deal.II/distributed/tria.h>
#include <deal.II/dofs/dof_tools.h>
#include <deal.II/fe/fe_q.h>
#include <deal.II/fe/fe_system.h>
#include <deal.II/fe/mapping_q1.h>
#include <deal.II/grid/grid_generator.h>
#include <deal.II/lac/affine_constraints.h>
#include <deal.II/lac/dynamic_sparsity_pattern.h>
#include <deal.II/lac/petsc_solver.h>
#include <deal.II/lac/petsc_sparse_matrix.h>
#include <deal.II/lac/petsc_vector.h>
#include <deal.II/lac/sparsity_tools.h>
#include <deal.II/numerics/error_estimator.h>

#include <r3mg_dealii.h>

using namespace dealii;
using PetscVector = PETScWrappers::MPI::Vector;

template <int dim>
class Problem {
public:
  Problem(const unsigned int degree, const bool elastic) : elastic(elastic), mesh(comm), element(FE_Q<dim>(degree), elastic ? dim : 1), dof_handler(mesh)
  {
    GridGenerator::hyper_L(mesh);
    mesh.refine_global(dim == 2 ? 4 : elastic ? 1 : 2);
  }

  void run(const int cycles)
  {
    for (int cycle = 0; cycle < cycles; ++cycle) {
      if (cycle > 0) refine();
      distribute();
      assemble();
      compare();
    }
  }

private:
  void distribute()
  {
    dof_handler.distribute_dofs(element);
    owned = dof_handler.locally_owned_dofs();
    relevant = DoFTools::extract_locally_relevant_dofs(dof_handler);
    constraints.clear();
#if DEAL_II_VERSION_GTE(9, 6, 0)
    constraints.reinit(owned, relevant);
#else
    constraints.reinit(relevant);
#endif
    DoFTools::make_hanging_node_constraints(dof_handler, constraints);
    DoFTools::make_zero_boundary_constraints(dof_handler, constraints);
    constraints.close();
    DynamicSparsityPattern pattern(relevant);
    DoFTools::make_sparsity_pattern(dof_handler, pattern, constraints, false);
    SparsityTools::distribute_sparsity_pattern(pattern, owned, comm, relevant);
    matrix.reinit(owned, owned, pattern, comm);
    rhs.reinit(owned, comm);
    solution.reinit(owned, comm);
  }

  void assemble()
  {
    FEValues<dim>                        values(mapping, element, QGauss<dim>(element.degree + 1), update_values | update_gradients | update_JxW_values);
    const unsigned int                   size = element.n_dofs_per_cell();
    FullMatrix<double>                   cell_matrix(size, size);
    Vector<double>                       cell_rhs(size);
    std::vector<types::global_dof_index> dofs(size);

    for (const auto &cell : dof_handler.active_cell_iterators()) {
      if (!cell->is_locally_owned()) continue;
      values.reinit(cell);
      cell_matrix = 0, cell_rhs = 0;
      for (const auto i : values.dof_indices())
        for (const auto q : values.quadrature_point_indices()) cell_rhs(i) += values.shape_value(i, q) * values.JxW(q);
      for (const auto i : values.dof_indices())
        for (const auto j : values.dof_indices()) {
          const unsigned int a = element.system_to_component_index(i).first, b = element.system_to_component_index(j).first;
          for (const auto q : values.quadrature_point_indices()) {
            const Tensor<1, dim> &u = values.shape_grad(i, q), &v = values.shape_grad(j, q);
            // Both Lamé parameters are one.
            cell_matrix(i, j) += ((a == b ? u * v : 0) + (elastic ? u[a] * v[b] + u[b] * v[a] : 0)) * values.JxW(q);
          }
        }
      cell->get_dof_indices(dofs);
      constraints.distribute_local_to_global(cell_matrix, cell_rhs, dofs, matrix, rhs);
    }
    matrix.compress(VectorOperation::add);
    rhs.compress(VectorOperation::add);
  }

  unsigned int solve(const PETScWrappers::PreconditionBase &preconditioner, PetscVector &x) const
  {
    SolverControl control(1000, 1e-8 * rhs.l2_norm());
#if DEAL_II_VERSION_GTE(9, 5, 0)
    PETScWrappers::SolverCG solver(control);
#else
    PETScWrappers::SolverCG solver(control, comm);
#endif
    solver.solve(matrix, x, rhs, preconditioner);
    return control.last_step();
  }

  void compare()
  {
    PetscVector                                          other(solution);
    PETScWrappers::PreconditionBoomerAMG::AdditionalData settings(true, dim == 3 ? 0.5 : 0.25);

    const double       start  = MPI_Wtime();
    const unsigned int ours   = solve(PETScWrappers::PreconditionR3MG(matrix, dof_handler, mapping), solution);
    const double       middle = MPI_Wtime();
    const unsigned int theirs = solve(PETScWrappers::PreconditionBoomerAMG(matrix, settings), other);
    const double       end    = MPI_Wtime();
    other -= solution;
    const double difference = other.l2_norm() / solution.l2_norm();
    if (Utilities::MPI::this_mpi_process(comm) == 0)
      std::printf("%-10s %7lu unknowns  r3mg %3u iterations %6.2f s  BoomerAMG %3u iterations %6.2f s  difference %.1e\n", elastic ? "elasticity" : "Poisson", static_cast<unsigned long>(dof_handler.n_dofs()), ours, middle - start, theirs, end - middle, difference);
  }

  void refine()
  {
    constraints.distribute(solution);
    PetscVector ghosted(owned, relevant, comm);
    ghosted = solution;
    Vector<float> errors(mesh.n_active_cells());
    KellyErrorEstimator<dim>::estimate(mapping, dof_handler, QGauss<dim - 1>(element.degree + 1), std::map<types::boundary_id, const Function<dim> *>(), ghosted, errors);
    parallel::distributed::GridRefinement::refine_and_coarsen_fixed_number(mesh, errors, 0.15, 0);
    mesh.execute_coarsening_and_refinement();
  }

  const MPI_Comm                            comm = MPI_COMM_WORLD;
  const bool                                elastic;
  parallel::distributed::Triangulation<dim> mesh;
  const MappingQ1<dim>                      mapping;
  const FESystem<dim>                       element;
  DoFHandler<dim>                           dof_handler;
  IndexSet                                  owned, relevant;
  AffineConstraints<double>                 constraints;
  PETScWrappers::MPI::SparseMatrix          matrix;
  PetscVector                               rhs, solution;
};

int main(int argc, char **argv)
{
  Utilities::MPI::MPI_InitFinalize mpi(argc, argv, 1);
  PetscInt                         dim = 2, degree = 3, cycles = 4;

  PetscOptionsGetInt(nullptr, nullptr, "-dim", &dim, nullptr);
  PetscOptionsGetInt(nullptr, nullptr, "-degree", &degree, nullptr);
  PetscOptionsGetInt(nullptr, nullptr, "-cycles", &cycles, nullptr);
  // BoomerAMG is several times faster with these than with deal.II's defaults.
  PetscOptionsInsertString(nullptr, "-pc_hypre_boomeramg_coarsen_type HMIS -pc_hypre_boomeramg_interp_type ext+i -pc_hypre_boomeramg_P_max 4");
  for (const bool elastic : {false, true}) {
    if (dim == 2) Problem<2>(degree, elastic).run(cycles);
    else Problem<3>(degree, elastic).run(cycles);
  }
}
