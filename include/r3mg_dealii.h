// r3mg as one of deal.II's PETSc preconditioners:
//
//   PETScWrappers::PreconditionR3MG preconditioner(matrix, dof_handler, mapping);
//   solver.solve(matrix, solution, rhs, preconditioner);
#ifndef R3MG_DEALII_H
#define R3MG_DEALII_H

#include <deal.II/dofs/dof_handler.h>
#include <deal.II/fe/fe_values.h>
#include <deal.II/fe/mapping.h>
#include <deal.II/hp/fe_values.h>
#include <deal.II/lac/exceptions.h>
#include <deal.II/lac/petsc_matrix_base.h>
#include <deal.II/lac/petsc_precondition.h>

#include <r3mg.h>

#include <string>
#include <vector>

DEAL_II_NAMESPACE_OPEN
namespace PETScWrappers {

// For elements that have support points, such as FE_Q, FE_SimplexP, and FESystems of them.
class PreconditionR3MG : public PreconditionBase {
public:
  struct AdditionalData {
    // Every other choice is a -pc_r3mg_ option, or a setter of r3mg.h applied to get_pc().
    AdditionalData(const PCR3MGPreset preset = PC_R3MG_PRESET_FAST, const std::string &options_prefix = "") : preset(preset), options_prefix(options_prefix) {}

    PCR3MGPreset preset;
    std::string  options_prefix;
  };

  PreconditionR3MG() = default;

  template <int dim, int spacedim>
  PreconditionR3MG(const MatrixBase &system_matrix, const DoFHandler<dim, spacedim> &dof_handler, const Mapping<dim, spacedim> &mapping, const AdditionalData &data = AdditionalData())
  {
    initialize(system_matrix, dof_handler, mapping, data);
  }

  // Builds the hierarchy. The matrix's rows must be the DoFHandler's unknowns. Collective.
  template <int dim, int spacedim>
  void initialize(const MatrixBase &system_matrix, const DoFHandler<dim, spacedim> &dof_handler, const Mapping<dim, spacedim> &mapping, const AdditionalData &data = AdditionalData())
  {
    AssertThrow(system_matrix.m() == dof_handler.n_dofs(), ExcMessage("r3mg: the matrix's rows are not the DoFHandler's unknowns: give the DoFHandler that it was assembled with"));
    for (unsigned int index = 0; index < dof_handler.get_fe_collection().size(); ++index) {
      const auto &element = dof_handler.get_fe(index);
      AssertThrow(element.n_dofs_per_cell() == 0 || (element.has_support_points() && element.is_primitive()), ExcMessage("r3mg: " + element.get_name() + " has no support points: use Lagrange elements"));
    }
    clear();
    check(PCR3MGRegister());
#if DEAL_II_VERSION_GTE(9, 5, 0)
    create_pc_with_mat(system_matrix);
#else
    matrix = static_cast<Mat>(system_matrix);
    create_pc();
#endif
    check(PCSetOptionsPrefix(pc, data.options_prefix.empty() ? nullptr : data.options_prefix.c_str()));
    check(PCSetType(pc, PCR3MG));
    check(PCR3MGSetPreset(pc, data.preset));
    check(PCSetFromOptions(pc));
    pass_geometry(system_matrix, dof_handler, mapping);
    check(PCSetUp(pc));
  }

private:
  static void check(const PetscErrorCode code) { AssertThrow(code == 0, ExcPETScError(code)); }

  template <int dim, int spacedim>
  void pass_geometry(const MatrixBase &system_matrix, const DoFHandler<dim, spacedim> &dof_handler, const Mapping<dim, spacedim> &mapping)
  {
    const auto                 owned    = system_matrix.local_range();
    const PetscInt             rows     = owned.second - owned.first;
    const auto                &elements = dof_handler.get_fe_collection();
    std::vector<PetscReal>     coordinates(rows * spacedim);
    std::vector<PetscInt>      components(rows), cell_offsets(1, 0), cell_rows;
    hp::QCollection<dim>       nodes;
    std::vector<types::global_dof_index> dofs;

    for (unsigned int index = 0; index < elements.size(); ++index) nodes.push_back(elements[index].n_dofs_per_cell() > 0 ? Quadrature<dim>(elements[index].get_unit_support_points()) : Quadrature<dim>(Point<dim>()));
    const hp::MappingCollection<dim, spacedim> mappings(mapping);
    hp::FEValues<dim, spacedim>                values(mappings, elements, nodes, update_quadrature_points);
    // Not only the owned cells: a rank may own unknowns whose cells it merely sees.
    for (const auto &cell : dof_handler.active_cell_iterators()) {
      if (cell->is_artificial()) continue;
      dofs.resize(cell->get_fe().n_dofs_per_cell());
      cell->get_dof_indices(dofs);
      bool mapped = false;
      for (unsigned int node = 0; node < dofs.size(); ++node) {
        if (dofs[node] < owned.first || dofs[node] >= owned.second) continue;
        if (!mapped) values.reinit(cell);
        mapped                 = true;
        const std::size_t row  = dofs[node] - owned.first;
        const auto       &point = values.get_present_fe_values().quadrature_point(node);
        for (int axis = 0; axis < spacedim; ++axis) coordinates[row * spacedim + axis] = point[axis];
        components[row] = cell->get_fe().system_to_component_index(node).first;
        cell_rows.push_back(dofs[node]);
      }
      if (mapped) cell_offsets.push_back(cell_rows.size());
    }
    check(PCSetCoordinates(pc, spacedim, rows, coordinates.data()));
    check(PCR3MGSetComponents(pc, rows, components.data()));
    check(PCR3MGSetCells(pc, cell_offsets.size() - 1, cell_offsets.data(), cell_rows.data()));
  }
};

} // namespace PETScWrappers
DEAL_II_NAMESPACE_CLOSE

#endif
