// r3mg as the preconditioner of Eigen's ConjugateGradient:
//
//   Eigen::ConjugateGradient<Eigen::SparseMatrix<double>, Eigen::Lower | Eigen::Upper, r3mg::EigenPreconditioner> cg;
//   cg.preconditioner().set_points(points);   // optional, and faster
//   x = cg.compute(matrix).solve(b);
//
// A matrix that stores one triangle stands for the symmetric one. For r3mg_csr_solve() on get(), the
// matrix must outlive the call, as it must for Eigen's own solve.
#ifndef R3MG_EIGEN_H
#define R3MG_EIGEN_H

#include <Eigen/SparseCore>

#include <r3mg_csr.hpp>

#include <memory>

namespace r3mg {

// UpLo is that of the solver, and says which triangles are read.
template <int UpLo>
class BasicEigenPreconditioner : public Handle {
  // Eigen::MatrixXd may be stored either way.
  using ByRows    = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
  using ByColumns = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::ColMajor>;

public:
  BasicEigenPreconditioner() = default;

  template <typename Matrix>
  explicit BasicEigenPreconditioner(const Matrix &matrix)
  {
    compute(matrix);
  }

  // A row of coordinates for each row of the matrix, or for each block of rows.
  void set_points(const ByRows &points) { check(r3mg_csr_set_points(get(), points.rows(), static_cast<int32_t>(points.cols()), points.data())); }

  // Vectors of little energy, as columns.
  void set_near_null(const ByColumns &vectors) { check(r3mg_csr_set_near_null(get(), vectors.rows(), static_cast<int32_t>(vectors.cols()), vectors.data())); }

  // Vectors that the matrix annihilates, as columns.
  void set_null_space(const ByColumns &vectors) { check(r3mg_csr_set_null_space(get(), vectors.rows(), static_cast<int32_t>(vectors.cols()), vectors.data())); }

  template <typename Matrix>
  BasicEigenPreconditioner &analyzePattern(const Matrix &)
  {
    is_set_up = false;
    return *this;
  }

  // After the first, it keeps the agglomerates while they serve.
  template <typename Matrix>
  BasicEigenPreconditioner &factorize(const Matrix &matrix)
  {
    // Columns serve as rows, since the matrix is symmetric.
    using Stored = Eigen::SparseMatrix<double, Matrix::IsRowMajor ? Eigen::RowMajor : Eigen::ColMajor, typename Matrix::StorageIndex>;
    const bool both = UpLo == (Eigen::Lower | Eigen::Upper);
    if (both && matrix.isCompressed()) {
      copy.reset();
      read(matrix);
    } else {
      const auto own = both ? std::make_shared<Stored>(matrix) : std::make_shared<Stored>(matrix.template selfadjointView<UpLo == Eigen::Upper ? Eigen::Upper : Eigen::Lower>());
      own->makeCompressed();
      copy = own;
      read(*own);
    }
    return *this;
  }

  template <typename Matrix>
  BasicEigenPreconditioner &compute(const Matrix &matrix)
  {
    return analyzePattern(matrix).factorize(matrix);
  }

  // As Eigen has it, faults in the matrix's values show here; r3mg_csr_message() names them.
  Eigen::ComputationInfo info() const { return state; }

  Eigen::VectorXd solve(const Eigen::Ref<const Eigen::VectorXd> &residual) const
  {
    if (residual.size() != rows) throw std::runtime_error("r3mg: the vector's size is not the matrix's: call compute() first");
    Eigen::VectorXd result(rows);
    check(r3mg_csr_apply(get(), 1, residual.data(), result.data(), R3MG_CSR_FOR_CG));
    return result;
  }

private:
  template <typename Matrix>
  static bool is_one_triangle(const Matrix &matrix)
  {
    bool before = false, after = false;
    for (Eigen::Index outer = 0; outer < matrix.outerSize() && !(before && after); ++outer)
      for (typename Matrix::InnerIterator entry(matrix, outer); entry; ++entry) {
        before |= entry.index() < outer;
        after |= entry.index() > outer;
      }
    return before != after;
  }

  template <typename Matrix>
  void read(const Matrix &matrix)
  {
    const r3mg_csr_matrix arrays = {matrix.outerSize(), matrix.nonZeros(), matrix.outerIndexPtr(), matrix.innerIndexPtr(), matrix.valuePtr(), sizeof(typename Matrix::StorageIndex), 0, is_one_triangle(matrix)};
    const int             code   = (is_set_up ? r3mg_csr_update : r3mg_csr_setup)(get(), &arrays);
    is_set_up                    = code == R3MG_CSR_SUCCESS;
    rows                         = is_set_up ? matrix.rows() : -1;
    state                        = is_set_up ? Eigen::Success : Eigen::NumericalIssue;
    if (code != R3MG_CSR_BAD_VALUES) check(code);
  }

  std::shared_ptr<void>  copy; // The matrix that the handle reads, if the caller's would not do.
  bool                   is_set_up = false;
  Eigen::Index           rows      = -1;
  Eigen::ComputationInfo state     = Eigen::Success;
};

using EigenPreconditioner = BasicEigenPreconditioner<Eigen::Lower | Eigen::Upper>;

} // namespace r3mg

#endif
