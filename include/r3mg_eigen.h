// r3mg as the preconditioner of Eigen's ConjugateGradient, for a matrix that stores both triangles:
//
//   Eigen::ConjugateGradient<Eigen::SparseMatrix<double>, Eigen::Lower | Eigen::Upper, r3mg::EigenPreconditioner> cg;
//   cg.preconditioner().set_points(points);   // optional, and faster
//   x = cg.compute(matrix).solve(b);
#ifndef R3MG_EIGEN_H
#define R3MG_EIGEN_H

#include <Eigen/SparseCore>

#include <r3mg_csr.hpp>

namespace r3mg {

// UpLo is that of the solver, and says which triangles are read.
template <int UpLo>
class BasicEigenPreconditioner : public Handle {
public:
  BasicEigenPreconditioner() = default;

  template <typename Matrix>
  explicit BasicEigenPreconditioner(const Matrix &matrix)
  {
    compute(matrix);
  }

  // A row of coordinates for each row of the matrix, or for each block of rows.
  void set_points(const Eigen::MatrixXd &points)
  {
    const Eigen::MatrixXd by_point = points.transpose();
    check(r3mg_csr_set_points(get(), points.rows(), static_cast<int32_t>(points.cols()), by_point.data()));
  }

  // Vectors of little energy, as columns.
  void set_near_null(const Eigen::MatrixXd &vectors) { check(r3mg_csr_set_near_null(get(), vectors.rows(), static_cast<int32_t>(vectors.cols()), vectors.data())); }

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
    if (UpLo == (Eigen::Lower | Eigen::Upper) && matrix.isCompressed()) read(matrix);
    else if (UpLo == (Eigen::Lower | Eigen::Upper)) read(Stored(matrix));
    else read(Stored(matrix.template selfadjointView<UpLo == Eigen::Upper ? Eigen::Upper : Eigen::Lower>()));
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
  void read(const Matrix &matrix)
  {
    const r3mg_csr_matrix arrays = {matrix.outerSize(), matrix.nonZeros(), matrix.outerIndexPtr(), matrix.innerIndexPtr(), matrix.valuePtr(), sizeof(typename Matrix::StorageIndex), 0, 0};
    const int             code   = (is_set_up ? r3mg_csr_update : r3mg_csr_setup)(get(), &arrays);
    is_set_up                    = code == R3MG_CSR_SUCCESS;
    rows                         = is_set_up ? matrix.rows() : -1;
    state                        = is_set_up ? Eigen::Success : Eigen::NumericalIssue;
    if (code != R3MG_CSR_BAD_VALUES) check(code);
  }

  bool                   is_set_up = false;
  Eigen::Index           rows      = -1;
  Eigen::ComputationInfo state     = Eigen::Success;
};

using EigenPreconditioner = BasicEigenPreconditioner<Eigen::Lower | Eigen::Upper>;

} // namespace r3mg

#endif
