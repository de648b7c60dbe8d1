//! The matrices that tie edge elements to nodal ones. They are only held at first, and read at setup.

use super::comm::Mpi;
use super::discover::attached_points;
use super::inputs::Coordinates;
use super::matrix::address;
use super::object::{Owned, read_vector, text};
use super::{call, get, is_true, slice, sys};
use r3mg_core::host::{Collect, Communicator, Edges, Error, Grow, Result, Transfer, catching};
use std::ffi::CStr;
use std::ptr::{null, null_mut};

#[derive(Default)]
pub(super) struct GivenEdges {
    pub gradient: Option<Owned<sys::_p_Mat>>,
    pub interpolation: Vec<Owned<sys::_p_Mat>>,
    /// The coefficients of the constant fields along each axis.
    pub constants: Vec<Owned<sys::_p_Vec>>,
}

/// References to those of the `handles` that are not null.
pub(super) fn share<T>(handles: &[*mut T]) -> Result<Vec<Owned<T>>> {
    handles.iter().filter(|own| !own.is_null()).map(|&own| Owned::share(own)).collect()
}

impl GivenEdges {
    /// What was given, or else what is composed on the `matrix`, with any points that are. Collective.
    pub fn read(
        &self,
        comm: &dyn Communicator,
        matrix: sys::Mat,
    ) -> Result<Option<(Edges, Option<Coordinates>)>> {
        let (gradient, interpolation) = match &self.gradient {
            Some(own) => {
                (Some(own.handle()), self.interpolation.iter().map(Owned::handle).collect())
            }
            None if !self.interpolation.is_empty() => {
                return Err(Error::Input(
                    "there is an interpolation but no gradient: call PCR3MGSetDiscreteGradient"
                        .into(),
                ));
            }
            None => (
                composed(matrix, c"r3mg_gradient")?,
                Vec::from_iter(composed(matrix, c"r3mg_interpolation")?),
            ),
        };
        if comm.any(gradient.is_some()) && comm.any(gradient.is_none()) {
            return Err(Error::Input(
                "only some ranks have a discrete gradient: give it on all".into(),
            ));
        }
        let Some(gradient) = gradient else { return Ok(None) };
        let copy = |own: &Owned<sys::_p_Vec>| {
            read_vector(own.handle(), |all| all.iter().copied().to_vec())
        };
        let edges = Edges {
            gradient: transfer(comm, gradient)?,
            interpolation: interpolation
                .into_iter()
                .map(|own| transfer(comm, own))
                .collect::<Result<_>>()?,
            tangents: self.constants.iter().map(copy).collect::<Result<_>>()?,
        };
        Ok(Some((edges, attached_points(matrix)?)))
    }
}

fn composed(matrix: sys::Mat, name: &CStr) -> Result<Option<sys::Mat>> {
    let object = get!(PetscObjectQuery(matrix.cast(), name.as_ptr()))?;
    let is_matrix = !object.is_null() && text(get!(PetscObjectGetClassName(object))?) == "Mat";
    Ok(is_matrix.then_some(object.cast()))
}

fn transfer(comm: &dyn Communicator, matrix: sys::Mat) -> Result<Transfer> {
    let ranks = Mpi::of(matrix.cast())?.ranks().size();
    if !is_true(get!(MatAssembled(matrix))?) || ranks != comm.size() {
        return Err(Error::Input(
            "the gradient or the interpolation is not ready: assemble it, on the PC's communicator"
                .into(),
        ));
    }
    let mut first = 0;
    let end = get!(MatGetOwnershipRange(matrix, &mut first))?;
    // SAFETY: PETSc keeps a range for each rank.
    let ranges = unsafe { slice(get!(MatGetOwnershipRangesColumn(matrix))?, comm.size() + 1) };
    let (mut starts, mut entries) = (vec![0], Vec::new());
    for row in first..end {
        let (mut count, mut columns, mut values) = (0, null(), null());
        call!(MatGetRow(matrix, row, &mut count, &mut columns, &mut values))?;
        // SAFETY: the row has this many entries, until it is restored.
        let own =
            unsafe { slice(columns, count as usize).iter().zip(slice(values, count as usize)) };
        let copied = catching(|| {
            entries.add_all(
                own.filter(|entry| *entry.1 != 0.0)
                    .map(|(&column, &value)| (address(ranges, column), value)),
            );
            starts.add(entries.len());
            Ok(())
        });
        call!(MatRestoreRow(matrix, row, &mut count, &mut columns, &mut values)).and(copied)?;
    }
    let width = get!(MatGetLocalSize(matrix, null_mut()))? as usize;
    Ok(Transfer::distributed(width, starts, entries))
}
