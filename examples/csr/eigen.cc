// Poisson's equation on a square grid by Eigen's ConjugateGradient, with r3mg and with Eigen's own.
#include <Eigen/IterativeLinearSolvers>

#include <r3mg_eigen.h>

#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <vector>

using Matrix = Eigen::SparseMatrix<double>;
template <typename Preconditioner>
using Cg = Eigen::ConjugateGradient<Matrix, Eigen::Lower | Eigen::Upper, Preconditioner>;

template <typename Solver>
static void run(const char name[], Solver &&cg, const Matrix &matrix)
{
  const Eigen::VectorXd b     = Eigen::VectorXd::Ones(matrix.rows());
  const auto            start = std::chrono::steady_clock::now();
  const Eigen::VectorXd x     = cg.setTolerance(1e-8).compute(matrix).solve(b);
  const double          time  = std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
  // Eigen does not count its last iteration.
  std::printf("%-20s %4d iterations, relative residual %.1e, %.3f s\n", name, int(cg.iterations()) + 1, (b - matrix * x).norm() / b.norm(), time);
}

int main(int argc, char **argv)
{
  const int                           side = argc > 1 ? std::atoi(argv[1]) : 300, rows = side * side;
  std::vector<Eigen::Triplet<double>> entries;
  Eigen::MatrixXd                     points(rows, 2);
  for (int row = 0; row < rows; ++row) {
    points.row(row) << row % side, row / side;
    entries.emplace_back(row, row, 4);
    for (const int step : {row % side ? 1 : 0, row >= side ? side : 0})
      if (step) entries.emplace_back(row, row - step, -1), entries.emplace_back(row - step, row, -1);
  }
  Matrix matrix(rows, rows);
  matrix.setFromTriplets(entries.begin(), entries.end());

  Cg<r3mg::EigenPreconditioner> cg;
  cg.preconditioner().set_points(points);
  run("r3mg", cg, matrix);

  Eigen::ConjugateGradient<Matrix, Eigen::Lower, r3mg::BasicEigenPreconditioner<Eigen::Lower>> lower;
  lower.preconditioner().set_points(points);
  run("r3mg, lower triangle", lower, matrix);

  run("diagonal", Cg<Eigen::DiagonalPreconditioner<double>>(), matrix);
  run("incomplete Cholesky", Cg<Eigen::IncompleteCholesky<double, Eigen::Lower, Eigen::NaturalOrdering<int>>>(), matrix);
}
