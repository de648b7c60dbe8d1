// PreconditionSparse as step-22's InverseMatrix holds it, and its handle after initialize() has returned.
#include <deal.II/base/smartpointer.h>
#include <deal.II/lac/solver_cg.h>

#include <r3mg_dealii_sparse.h>

#include <cstdio>

using namespace dealii;

int main()
{
  const unsigned int rows = 5000;
  SparsityPattern    pattern(rows, rows, 3);
  for (unsigned int row = 1; row < rows; ++row) pattern.add(row, row - 1);
  pattern.symmetrize();
  pattern.compress();
  SparseMatrix<double> matrix(pattern);
  for (auto &entry : matrix) entry.value() = entry.row() == entry.column() ? 2.1 : -1;
  Vector<double> exact(rows), load(rows), by_cg(rows), by_handle(rows);
  exact = 1;
  matrix.vmult(load, exact);

  r3mg::PreconditionSparse preconditioner;
  preconditioner.initialize(matrix);
  const SmartPointer<const r3mg::PreconditionSparse> held(&preconditioner);
  SolverControl                                      control(20, 1e-9);
  SolverCG<Vector<double>>(control).solve(matrix, by_cg, load, *held);
  r3mg::check(r3mg_csr_solve(held->get(), 1, load.begin(), by_handle.begin(), 1e-9, 0, 20, nullptr));
  if ((by_cg -= exact).linfty_norm() < 1e-6 && (by_handle -= exact).linfty_norm() < 1e-6) std::puts("all cases passed");
}
