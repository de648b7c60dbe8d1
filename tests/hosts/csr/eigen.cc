// The Eigen adapter where a program departs from the example.
#define EIGEN_DEFAULT_TO_ROW_MAJOR
#include <Eigen/IterativeLinearSolvers>
#include <Eigen/SparseCholesky>

#include <r3mg_eigen.h>

#include <cstdio>
#include <vector>

#define EXPECT(condition) ((condition) ? (void)0 : (std::fprintf(stderr, "line %d: %s\n", __LINE__, #condition), std::exit(1)))

using Sparse = Eigen::SparseMatrix<double>;

int main()
{
  const int                           side = 80, rows = side * side;
  std::vector<Eigen::Triplet<double>> entries;
  Eigen::MatrixXd                     points(rows, 2);
  for (int row = 0; row < rows; ++row) {
    points.row(row) << row % side, row / side;
    entries.emplace_back(row, row, 4);
    if (row % side) entries.emplace_back(row, row - 1, -1);
    if (row >= side) entries.emplace_back(row, row - side, -1);
  }
  Sparse lower(rows, rows);
  lower.setFromTriplets(entries.begin(), entries.end());
  const Eigen::VectorXd load = Eigen::VectorXd::Ones(rows), exact = Eigen::SimplicialLDLT<Sparse>(lower).solve(load);
  const auto            is_exact = [&](const Eigen::VectorXd &x) { return (x - exact).norm() < 1e-6 * exact.norm(); };

  for (const bool is_compressed : {true, false}) {
    if (!is_compressed) lower.uncompress();
    Eigen::ConjugateGradient<Sparse, Eigen::Lower, r3mg::EigenPreconditioner> cg;
    r3mg::EigenPreconditioner                                                &preconditioner = cg.preconditioner();
    preconditioner.set_option("direct", "never");
    preconditioner.set_points(points);
    EXPECT(is_exact(cg.setTolerance(1e-8).compute(lower).solve(load)) && cg.iterations() <= 9);
    EXPECT(preconditioner.view().find("look wrong") == std::string::npos);

    Eigen::VectorXd x = Eigen::VectorXd::Zero(rows);
    EXPECT(r3mg_csr_solve(preconditioner.get(), 1, load.data(), x.data(), 1e-8, 0, 10, nullptr) == 0 && is_exact(x));
    try {
      x.setZero();
      preconditioner.solve_operator([](bool, const double *, double *) { throw 7; }, load.data(), x.data());
      EXPECT(false);
    } catch (const int thrown) {
      EXPECT(thrown == 7);
    }
  }
  std::puts("all cases passed");
}
