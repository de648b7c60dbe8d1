// Poisson's equation and elasticity with hanging nodes, on deal.II's own matrices: r3mg beside SSOR.
#include <deal.II/base/quadrature_lib.h>
#include <deal.II/base/timer.h>
#include <deal.II/fe/fe_q.h>
#include <deal.II/fe/fe_system.h>
#include <deal.II/fe/fe_values.h>
#include <deal.II/grid/grid_generator.h>
#include <deal.II/lac/affine_constraints.h>
#include <deal.II/lac/dynamic_sparsity_pattern.h>
#include <deal.II/lac/precondition.h>
#include <deal.II/lac/solver_cg.h>

#include <r3mg_dealii_sparse.h>

#include <cstdio>

using namespace dealii;

// One component gives the Laplacian, and two give plane elasticity.
static void assemble(const DoFHandler<2> &dofs, const AffineConstraints<double> &constraints, SparseMatrix<double> &matrix, Vector<double> &load)
{
  const auto                          &element = dofs.get_fe();
  FEValues<2>                          values(element, QGauss<2>(element.degree + 1), update_values | update_gradients | update_JxW_values);
  std::vector<types::global_dof_index> rows(element.n_dofs_per_cell());
  for (const auto &cell : dofs.active_cell_iterators()) {
    FullMatrix<double> local(rows.size());
    Vector<double>     local_load(rows.size());
    values.reinit(cell);
    for (const auto i : values.dof_indices())
      for (const auto q : values.quadrature_point_indices()) {
        local_load(i) += values.shape_value(i, q) * values.JxW(q);
        for (const auto j : values.dof_indices()) {
          const unsigned int a = element.system_to_component_index(i).first, b = element.system_to_component_index(j).first;
          const auto        &u = values.shape_grad(i, q), &v = values.shape_grad(j, q);
          local(i, j) += ((a == b ? u * v : 0) + (element.n_components() > 1 ? u[a] * v[b] + u[b] * v[a] : 0)) * values.JxW(q);
        }
      }
    cell->get_dof_indices(rows);
    constraints.distribute_local_to_global(local, local_load, rows, matrix, load);
  }
}

template <typename Preconditioner, typename With>
static Vector<double> solve(const char name[], const SparseMatrix<double> &matrix, const Vector<double> &load, const With &with)
{
  Timer          timer;
  Vector<double> solution(load.size());
  SolverControl  control(10000, 1e-8 * load.l2_norm());
  Preconditioner preconditioner;
  preconditioner.initialize(matrix, with);
  SolverCG<Vector<double>>(control).solve(matrix, solution, load, preconditioner);
  std::printf("%s %4u iterations, %.3f s; ", name, control.last_step(), timer.wall_time());
  return solution;
}

int main(int argc, char **argv)
{
  Triangulation<2> mesh;
  GridGenerator::hyper_L(mesh);
  mesh.refine_global(argc > 1 ? std::atoi(argv[1]) : 4);
  for (const double radius : {0.5, 0.2, 0.1}) {
    for (const auto &cell : mesh.active_cell_iterators())
      if (cell->center().norm() < radius) cell->set_refine_flag();
    mesh.execute_coarsening_and_refinement();
  }
  for (const unsigned int components : {1, 2}) {
    const FESystem<2> element(FE_Q<2>(3), components);
    DoFHandler<2>     dofs(mesh);
    dofs.distribute_dofs(element);
    AffineConstraints<double> constraints;
    DoFTools::make_hanging_node_constraints(dofs, constraints);
    DoFTools::make_zero_boundary_constraints(dofs, constraints);
    constraints.close();
    DynamicSparsityPattern couplings(dofs.n_dofs());
    DoFTools::make_sparsity_pattern(dofs, couplings, constraints, false);
    SparsityPattern pattern;
    pattern.copy_from(couplings);
    SparseMatrix<double> matrix(pattern);
    Vector<double>       load(dofs.n_dofs());
    assemble(dofs, constraints, matrix, load);

    std::printf("%u components, %7u unknowns: ", components, unsigned(dofs.n_dofs()));
    Vector<double>       ours   = solve<r3mg::PreconditionSparse>("r3mg", matrix, load, dofs);
    const Vector<double> theirs = solve<PreconditionSSOR<SparseMatrix<double>>>("SSOR", matrix, load, 1.2);
    ours -= theirs;
    std::printf("difference %.1e\n", ours.l2_norm() / theirs.l2_norm());
  }
}
