// r3mg for deal.II's own SparseMatrix<double> under SolverCG, in place of PreconditionSSOR:
//
//   r3mg::PreconditionSparse preconditioner;
//   preconditioner.initialize(system_matrix, dof_handler);
#ifndef R3MG_DEALII_SPARSE_H
#define R3MG_DEALII_SPARSE_H

#include <deal.II/base/config.h>
#include <deal.II/dofs/dof_tools.h>
#include <deal.II/hp/fe_values.h>
#include <deal.II/hp/mapping_collection.h>
#include <deal.II/lac/sparse_matrix.h>
#include <deal.II/lac/vector.h>

#include <r3mg_csr.hpp>

#include <limits>
#include <vector>

namespace r3mg {

// What a SmartPointer or an ObserverPointer needs of its target.
#if DEAL_II_VERSION_GTE(9, 7, 0)
using Observable = dealii::EnableObserverPointer;
#else
using Observable = dealii::Subscriptor;
#endif

// Hanging nodes and boundary values may be condensed in any of deal.II's ways. An element without
// support points does without them. Options go to set_option(), before initialize().
// For r3mg_csr_solve() on get(), the matrix must outlive the call.
class PreconditionSparse : public Handle, public Observable {
public:
  // Under GMRES, set this to 0.
  int32_t flags = R3MG_CSR_FOR_CG;

  template <int dim, int spacedim>
  void initialize(const dealii::SparseMatrix<double> &matrix, const dealii::DoFHandler<dim, spacedim> &dof_handler)
  {
    initialize(matrix, dof_handler, dof_handler.get_fe_collection().get_reference_cell_default_linear_mapping());
  }

  template <int dim, int spacedim>
  void initialize(const dealii::SparseMatrix<double> &matrix, const dealii::DoFHandler<dim, spacedim> &dof_handler, const dealii::Mapping<dim, spacedim> &mapping)
  {
    initialize(matrix, dof_handler, dealii::hp::MappingCollection<dim, spacedim>(mapping));
  }

  template <int dim, int spacedim>
  void initialize(const dealii::SparseMatrix<double> &matrix, const dealii::DoFHandler<dim, spacedim> &dof_handler, const dealii::hp::MappingCollection<dim, spacedim> &mappings)
  {
    AssertThrow(matrix.m() == dof_handler.n_dofs(), dealii::ExcMessage("r3mg: the matrix's rows are not the DoFHandler's unknowns: give the DoFHandler that it was assembled with"));
    const auto &elements   = dof_handler.get_fe_collection();
    bool        has_points = true, is_primitive = true;
    for (unsigned int index = 0; index < elements.size(); ++index) {
      has_points &= elements[index].has_support_points();
      is_primitive &= elements[index].is_primitive();
    }
    std::vector<dealii::Point<spacedim>> points(has_points ? matrix.m() : 0);
    std::vector<int32_t>                 components(is_primitive ? matrix.m() : 0);

    // DoFTools::map_dofs_to_support_points goes through a std::map, which is slow.
    dealii::hp::QCollection<dim> nodes;
    for (unsigned int index = 0; index < elements.size(); ++index)
      nodes.push_back(dealii::Quadrature<dim>(has_points && elements[index].n_dofs_per_cell() > 0 ? elements[index].get_unit_support_points() : std::vector<dealii::Point<dim>>(1)));
    dealii::hp::FEValues<dim, spacedim>          values(mappings, elements, nodes, dealii::update_quadrature_points);
    std::vector<dealii::types::global_dof_index> dofs;
    for (const auto &cell : dof_handler.active_cell_iterators()) {
      dofs.resize(cell->get_fe().n_dofs_per_cell());
      cell->get_dof_indices(dofs);
      if (has_points) values.reinit(cell);
      for (unsigned int node = 0; node < dofs.size(); ++node) {
        if (has_points) points[dofs[node]] = values.get_present_fe_values().quadrature_point(node);
        if (is_primitive) components[dofs[node]] = cell->get_fe().system_to_component_index(node).first;
      }
    }
    static_assert(sizeof points[0] == spacedim * sizeof(double), "a point is its coordinates");
    check(r3mg_csr_set_points(get(), points.size(), spacedim, reinterpret_cast<const double *>(points.data())));
    check(r3mg_csr_set_components(get(), components.size(), components.data()));
    initialize(matrix);
  }

  // From the matrix alone, or with the points of an earlier call.
  void initialize(const dealii::SparseMatrix<double> &matrix)
  {
    const dealii::SparsityPattern &pattern = matrix.get_sparsity_pattern();
    AssertThrow(matrix.m() == matrix.n() && pattern.n_nonzero_elements() <= std::size_t(std::numeric_limits<int32_t>::max()), dealii::ExcMessage("r3mg: give a square matrix with fewer than 2^31 entries"));
    std::vector<int32_t> starts(1), columns;
    columns.reserve(pattern.n_nonzero_elements());
    for (dealii::types::global_dof_index row = 0; row < matrix.m(); ++row) {
      for (unsigned int at = 0, length = pattern.row_length(row); at < length; ++at) columns.push_back(pattern.column_number(row, at));
      starts.push_back(columns.size());
    }
    // The values lie row after row, each from its diagonal on, so they are read in place.
    const double         *values = matrix.m() ? &const_cast<dealii::SparseMatrix<double> &>(matrix).diag_element(0) : nullptr;
    const r3mg_csr_matrix arrays = {int64_t(matrix.m()), int64_t(columns.size()), starts.data(), columns.data(), values, sizeof(int32_t), 0, 0};
    check(r3mg_csr_setup(get(), &arrays));
    // Moving a vector leaves its entries where they are.
    kept_starts  = std::move(starts);
    kept_columns = std::move(columns);
    rows         = matrix.m();
  }

  void vmult(dealii::Vector<double> &result, const dealii::Vector<double> &residual) const { apply(result, residual, flags); }
  void Tvmult(dealii::Vector<double> &result, const dealii::Vector<double> &residual) const { apply(result, residual, flags | R3MG_CSR_TRANSPOSED); }

private:
  void apply(dealii::Vector<double> &result, const dealii::Vector<double> &residual, const int32_t how) const
  {
    AssertThrow(result.size() == rows && residual.size() == rows, dealii::ExcMessage("r3mg: the vectors' size is not the matrix's: call initialize() after refining"));
    check(r3mg_csr_apply(get(), 1, residual.begin(), result.begin(), how));
  }

  std::size_t          rows = 0;
  std::vector<int32_t> kept_starts, kept_columns;
};

} // namespace r3mg

#endif
