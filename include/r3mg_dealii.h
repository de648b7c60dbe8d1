// r3mg as one of deal.II's PETSc preconditioners:
//
//   PETScWrappers::PreconditionR3MG preconditioner(matrix, dof_handler, mapping);
//   solver.solve(matrix, solution, rhs, preconditioner);
#ifndef R3MG_DEALII_H
#define R3MG_DEALII_H

#include <deal.II/dofs/dof_handler.h>
#include <deal.II/dofs/dof_tools.h>
#include <deal.II/fe/component_mask.h>
#include <deal.II/fe/fe_values.h>
#include <deal.II/fe/mapping.h>
#include <deal.II/hp/fe_values.h>
#include <deal.II/lac/exceptions.h>
#include <deal.II/lac/petsc_matrix_base.h>
#include <deal.II/lac/petsc_precondition.h>

#include <r3mg.h>

#include <algorithm>
#include <string>
#include <type_traits>
#include <vector>

DEAL_II_NAMESPACE_OPEN
namespace PETScWrappers {

// For elements that have support points, such as FE_Q, FE_SimplexP, and FESystems of them.
class PreconditionR3MG : public PreconditionBase {
  // A mask's type is deduced, so that {} in its place always means AdditionalData.
  template <typename Mask>
  using IfMask = std::enable_if_t<std::is_same<Mask, ComponentMask>::value, int>;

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

  // With the arguments of any initialize().
  template <int dim, int spacedim, typename... Rest>
  PreconditionR3MG(const MatrixBase &system_matrix, const DoFHandler<dim, spacedim> &dof_handler, const Rest &...rest)
  {
    initialize(system_matrix, dof_handler, rest...);
  }

  // Builds the hierarchy. The matrix's rows must be the DoFHandler's unknowns. Collective.
  template <int dim, int spacedim>
  void initialize(const MatrixBase &system_matrix, const DoFHandler<dim, spacedim> &dof_handler, const Mapping<dim, spacedim> &mapping, const AdditionalData &data = AdditionalData())
  {
    initialize(system_matrix, dof_handler, mapping, ComponentMask(), data);
  }

  template <int dim, int spacedim>
  void initialize(const MatrixBase &system_matrix, const DoFHandler<dim, spacedim> &dof_handler, const hp::MappingCollection<dim, spacedim> &mappings, const AdditionalData &data = AdditionalData())
  {
    initialize(system_matrix, dof_handler, mappings, ComponentMask(), data);
  }

  // With the linear mapping of each kind of cell.
  template <int dim, int spacedim>
  void initialize(const MatrixBase &system_matrix, const DoFHandler<dim, spacedim> &dof_handler, const AdditionalData &data = AdditionalData())
  {
    initialize(system_matrix, dof_handler, ComponentMask(), data);
  }

  // The same three for one diagonal block of a block matrix, whose rows are the unknowns of the
  // components in `mask`. Only those need support points.
  template <int dim, int spacedim, typename Mask, IfMask<Mask> = 0>
  void initialize(const MatrixBase &block, const DoFHandler<dim, spacedim> &dof_handler, const Mapping<dim, spacedim> &mapping, const Mask &mask, const AdditionalData &data = AdditionalData())
  {
    initialize(block, dof_handler, hp::MappingCollection<dim, spacedim>(mapping), mask, data);
  }

  template <int dim, int spacedim, typename Mask, IfMask<Mask> = 0>
  void initialize(const MatrixBase &block, const DoFHandler<dim, spacedim> &dof_handler, const Mask &mask, const AdditionalData &data = AdditionalData())
  {
    initialize(block, dof_handler, dof_handler.get_fe_collection().get_reference_cell_default_linear_mapping(), mask, data);
  }

  template <int dim, int spacedim, typename Mask, IfMask<Mask> = 0>
  void initialize(const MatrixBase &block, const DoFHandler<dim, spacedim> &dof_handler, const hp::MappingCollection<dim, spacedim> &mappings, const Mask &mask, const AdditionalData &data = AdditionalData())
  {
    const Geometry geometry(block, dof_handler, mappings, mask);

    clear();
    check(PCR3MGRegister());
#if DEAL_II_VERSION_GTE(9, 5, 0)
    create_pc_with_mat(block);
#else
    matrix = static_cast<Mat>(block);
    create_pc();
#endif
    check(PCSetOptionsPrefix(pc, data.options_prefix.empty() ? nullptr : data.options_prefix.c_str()));
    check(PCSetType(pc, PCR3MG));
    check(PCR3MGSetPreset(pc, data.preset));
    check(PCSetFromOptions(pc));
    if (!data.options_prefix.empty()) pin_prefix(data.options_prefix);
    check(PCSetCoordinates(pc, spacedim, geometry.components.size(), const_cast<PetscReal *>(geometry.coordinates.data())));
    check(PCR3MGSetComponents(pc, geometry.components.size(), geometry.components.data()));
    check(PCR3MGSetCells(pc, geometry.cell_offsets.size() - 1, geometry.cell_offsets.data(), geometry.cell_rows.data()));
    check(PCSetUp(pc));
  }

private:
  static void check(const PetscErrorCode code) { AssertThrow(code == 0, ExcPETScError(code)); }

  // deal.II's solvers give the PC their own prefix. r3mg takes back that of an object under this name.
  void pin_prefix(const std::string &prefix)
  {
    PetscContainer holder;
    check(PetscContainerCreate(PETSC_COMM_SELF, &holder));
    check(PetscObjectSetOptionsPrefix(reinterpret_cast<PetscObject>(holder), prefix.c_str()));
    check(PetscObjectCompose(reinterpret_cast<PetscObject>(pc), "r3mg_options_prefix", reinterpret_cast<PetscObject>(holder)));
    check(PetscContainerDestroy(&holder));
  }

  // This rank's rows, in the form that r3mg.h takes.
  struct Geometry {
    std::vector<PetscReal> coordinates;
    std::vector<PetscInt>  components, cell_offsets{0}, cell_rows;

    template <int dim, int spacedim>
    Geometry(const MatrixBase &block, const DoFHandler<dim, spacedim> &dof_handler, const hp::MappingCollection<dim, spacedim> &mappings, const ComponentMask &mask)
    {
      const auto &elements = dof_handler.get_fe_collection();
      AssertThrow(mask.represents_n_components(elements.n_components()), ExcMessage("r3mg: the mask does not fit the element: give one entry for each component"));
      const auto first = first_unknown(block, dof_handler, mask);
      const auto owned = block.local_range();
      coordinates.resize((owned.second - owned.first) * spacedim);
      components.resize(owned.second - owned.first);

      hp::QCollection<dim> nodes;
      for (unsigned int index = 0; index < elements.size(); ++index) nodes.push_back(support_points(elements[index], mask));
      hp::FEValues<dim, spacedim>          values(mappings, elements, nodes, update_quadrature_points);
      std::vector<types::global_dof_index> dofs;
      // Not only the owned cells: a rank may own unknowns whose cells it merely sees.
      for (const auto &cell : dof_handler.active_cell_iterators()) {
        if (cell->is_artificial()) continue;
        dofs.resize(cell->get_fe().n_dofs_per_cell());
        cell->get_dof_indices(dofs);
        bool mapped = false;
        for (unsigned int node = 0; node < dofs.size(); ++node) {
          if (dofs[node] < first + owned.first || dofs[node] >= first + owned.second) continue;
          if (!mapped) values.reinit(cell);
          mapped                  = true;
          const std::size_t row   = dofs[node] - first - owned.first;
          const auto       &point = values.get_present_fe_values().quadrature_point(node);
          for (int axis = 0; axis < spacedim; ++axis) coordinates[row * spacedim + axis] = point[axis];
          components[row] = 0;
          for (unsigned int earlier = 0; earlier < cell->get_fe().system_to_component_index(node).first; ++earlier) components[row] += mask[earlier];
          cell_rows.push_back(dofs[node] - first);
        }
        if (mapped) cell_offsets.push_back(cell_rows.size());
      }
    }
  };

  // The number of the unknown in the block's first row. Throws on all ranks or none.
  template <int dim, int spacedim>
  static types::global_dof_index first_unknown(const MatrixBase &block, const DoFHandler<dim, spacedim> &dof_handler, const ComponentMask &mask)
  {
    const bool     is_whole = mask.n_selected_components(dof_handler.get_fe_collection().n_components()) == dof_handler.get_fe_collection().n_components();
    const IndexSet own      = is_whole ? dof_handler.locally_owned_dofs() : DoFTools::extract_dofs(dof_handler, mask);
#if DEAL_II_VERSION_GTE(9, 7, 0)
    const MPI_Comm comm = dof_handler.get_mpi_communicator();
#else
    const MPI_Comm comm = dof_handler.get_communicator();
#endif
    const auto count = Utilities::MPI::sum(own.n_elements(), comm);
    const auto first = Utilities::MPI::min(own.is_empty() ? dof_handler.n_dofs() : own.nth_index_in_set(0), comm);
    const auto last  = Utilities::MPI::max(own.is_empty() ? 0 : own.nth_index_in_set(own.n_elements() - 1), comm);
    AssertThrow(block.m() == count, ExcMessage("r3mg: the matrix's rows are not the DoFHandler's unknowns: give the DoFHandler that it was assembled with and, for a block, the mask of its components"));
    AssertThrow(count == 0 || last - first + 1 == count, ExcMessage("r3mg: the mask's unknowns are not one block: call DoFRenumbering::component_wise"));
    return first;
  }

  // A point for each shape function; any point for those outside the mask.
  template <int dim, int spacedim>
  static Quadrature<dim> support_points(const FiniteElement<dim, spacedim> &element, const ComponentMask &mask)
  {
    std::vector<Point<dim>> points(std::max(1u, element.n_dofs_per_cell()));
    for (unsigned int node = 0; node < element.n_dofs_per_cell(); ++node) {
      if (!mask[element.get_nonzero_components(node).first_selected_component()]) continue;
      const auto &base = element.base_element(element.system_to_base_index(node).first.first);
      AssertThrow(base.has_support_points() && element.is_primitive(node), ExcMessage("r3mg: " + base.get_name() + " has no support points: use Lagrange elements"));
      points[node] = element.unit_support_point(node);
    }
    return Quadrature<dim>(points);
  }
};

} // namespace PETScWrappers
DEAL_II_NAMESPACE_CLOSE

#endif
