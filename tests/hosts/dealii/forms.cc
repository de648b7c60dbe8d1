// Each way to give r3mg a mapping, and blocks of a block matrix, must give it the true points.
#include <deal.II/base/quadrature_lib.h>
#include <deal.II/distributed/tria.h>
#include <deal.II/dofs/dof_renumbering.h>
#include <deal.II/fe/fe_dgp.h>
#include <deal.II/fe/fe_q.h>
#include <deal.II/fe/fe_system.h>
#include <deal.II/fe/mapping_q.h>
#include <deal.II/grid/grid_generator.h>
#include <deal.II/lac/affine_constraints.h>
#include <deal.II/lac/block_sparsity_pattern.h>
#include <deal.II/lac/petsc_block_sparse_matrix.h>
#include <deal.II/lac/petsc_solver.h>
#include <deal.II/lac/sparsity_tools.h>

#include <r3mg_dealii.h>

using namespace dealii;
using PETScWrappers::PreconditionR3MG;

static void solve(const char name[], const PETScWrappers::MPI::SparseMatrix &matrix, const PreconditionR3MG &preconditioner)
{
  PETScWrappers::MPI::Vector b(matrix.locally_owned_range_indices(), MPI_COMM_WORLD), x(b);
  b = 1.0;
  SolverControl           control(200, 1e-8 * b.l2_norm());
#if DEAL_II_VERSION_GTE(9, 5, 0)
  PETScWrappers::SolverCG solver(control);
#else
  PETScWrappers::SolverCG solver(control, MPI_COMM_WORLD);
#endif
  solver.solve(matrix, x, b, preconditioner);
  PetscPrintf(PETSC_COMM_WORLD, "case %s: %u\n", name, control.last_step());
  PCView(preconditioner.get_pc(), PETSC_VIEWER_STDOUT_WORLD);
}

// The matrix of (grad u, grad v) + (u, v) for each component, in these blocks.
static void assemble(DoFHandler<2> &dofs, const std::vector<unsigned int> &blocks, PETScWrappers::MPI::BlockSparseMatrix &matrix)
{
  DoFRenumbering::component_wise(dofs, blocks);
  const auto                sizes    = DoFTools::count_dofs_per_fe_block(dofs, blocks);
  const IndexSet            relevant = DoFTools::extract_locally_relevant_dofs(dofs);
#if DEAL_II_VERSION_GTE(9, 6, 0)
  AffineConstraints<double> constraints(dofs.locally_owned_dofs(), relevant);
#else
  AffineConstraints<double> constraints(relevant);
#endif
  DoFTools::make_hanging_node_constraints(dofs, constraints);
  constraints.close();
  BlockDynamicSparsityPattern pattern(relevant.split_by_block(sizes));
  DoFTools::make_sparsity_pattern(dofs, pattern, constraints, false);
  SparsityTools::distribute_sparsity_pattern(pattern, dofs.locally_owned_dofs(), MPI_COMM_WORLD, relevant);
  matrix.reinit(dofs.locally_owned_dofs().split_by_block(sizes), pattern, MPI_COMM_WORLD);

  hp::FEValues<2> all(dofs.get_fe_collection(), hp::QCollection<2>(QGauss<2>(4)), update_values | update_gradients | update_JxW_values);
  for (const auto &cell : dofs.active_cell_iterators()) {
    if (!cell->is_locally_owned()) continue;
    all.reinit(cell);
    const auto                          &values = all.get_present_fe_values();
    std::vector<types::global_dof_index> rows(values.dofs_per_cell);
    FullMatrix<double>                   local(rows.size());
    for (const auto i : values.dof_indices())
      for (const auto j : values.dof_indices())
        if (cell->get_fe().system_to_component_index(i).first == cell->get_fe().system_to_component_index(j).first)
          for (const auto q : values.quadrature_point_indices()) local(i, j) += (values.shape_grad(i, q) * values.shape_grad(j, q) + values.shape_value(i, q) * values.shape_value(j, q)) * values.JxW(q);
    cell->get_dof_indices(rows);
    constraints.distribute_local_to_global(local, rows, matrix);
  }
  matrix.compress(VectorOperation::add);
}

template <typename Call>
static void expect_refusal(const char words[], const Call &call)
{
  try {
    call();
  } catch (const ExceptionBase &error) {
    if (std::string(error.what()).find(words) != std::string::npos) return;
  }
  AssertThrow(false, ExcMessage(std::string("expected a refusal about ") + words));
}

int main(int argc, char **argv)
{
  Utilities::MPI::MPI_InitFinalize        mpi(argc, argv, 1);
  parallel::distributed::Triangulation<2> mesh(MPI_COMM_WORLD);
  GridGenerator::hyper_cube(mesh);
  mesh.refine_global(5);
  const MappingQ<2>              mapping(2);
  const hp::MappingCollection<2> mappings(MappingQ<2>(1), mapping);

  DoFHandler<2>                         hp_dofs(mesh), dofs(mesh);
  PETScWrappers::MPI::BlockSparseMatrix hp_matrix, matrix;
  for (const auto &cell : hp_dofs.active_cell_iterators())
    if (cell->is_locally_owned()) cell->set_active_fe_index(cell->center()[0] > 0.4);
  hp_dofs.distribute_dofs(hp::FECollection<2>(FE_Q<2>(2), FE_Q<2>(3)));
  assemble(hp_dofs, {0}, hp_matrix);
  const auto &whole = hp_matrix.block(0, 0);
  solve("collection", whole, PreconditionR3MG(whole, hp_dofs, mappings));
  solve("unmapped", whole, PreconditionR3MG(whole, hp_dofs));
  solve("braces", whole, PreconditionR3MG(whole, hp_dofs, mapping, {}));

  // The first block has no support points, and the others do not start at zero.
  const FESystem<2>   element(FE_DGP<2>(1), 1, FE_Q<2>(2), 2, FE_Q<2>(3), 1);
  const ComponentMask modal = element.component_mask(FEValuesExtractors::Scalar(0)), vector = element.component_mask(FEValuesExtractors::Vector(1)), scalar = element.component_mask(FEValuesExtractors::Scalar(3));
  dofs.distribute_dofs(element);
  assemble(dofs, {0, 1, 1, 2}, matrix);
  solve("vector", matrix.block(1, 1), PreconditionR3MG(matrix.block(1, 1), dofs, mapping, vector));
  solve("scalar", matrix.block(2, 2), PreconditionR3MG(matrix.block(2, 2), dofs, scalar));
  expect_refusal("support", [&] { PreconditionR3MG(matrix.block(0, 0), dofs, modal); });
  expect_refusal("DoFHandler's", [&] { PreconditionR3MG(matrix.block(1, 1), dofs, scalar); });
}
