//! The points of a DMDA.

use crate::plugin::inputs::{Coordinates, Geometry};
use crate::plugin::object::read_vector;
use crate::plugin::{call, get, sys};
use r3mg_core::host::{Collect, Communicator, MAX_COMPONENTS, Result};
use sys::PetscInt;

/// The geometry of the grid `dm`, if it has this many local `rows`. Collective.
pub(super) fn geometry(
    comm: &dyn Communicator,
    dm: sys::DM,
    rows: usize,
) -> Result<Option<Geometry>> {
    // PCFIELDSPLIT hands on grids that are not yet set up.
    call!(DMSetUp(dm))?;
    let [mut x, mut y, mut z, mut width, mut height] = [0; 5];
    let depth = get!(DMDAGetCorners(dm, &mut x, &mut y, &mut z, &mut width, &mut height))?;
    let (points, fields) = ((width * height * depth) as usize, get!(DMDAGetDof(dm))? as usize);
    if comm.any(points * fields != rows) || fields > MAX_COMPONENTS {
        return Ok(None);
    }
    let (vector, dimension) = (get!(DMGetCoordinates(dm))?, get!(DMGetCoordinateDim(dm))? as usize);
    let coordinates = if !comm
        .any(vector.is_null() || get!(VecGetLocalSize(vector))? as usize != points * dimension)
    {
        Coordinates::new(dimension, read_vector(vector, |values| values.iter().copied().to_vec())?)
    } else {
        // Indices serve as well: the operator's metric makes up for the spacing.
        let dimension = get!(DMGetDimension(dm))? as usize;
        let index = |k: PetscInt| [x + k % width, y + k / width % height, z + k / (width * height)];
        let values = (0..points * dimension)
            .map(|at| index((at / dimension) as PetscInt)[at % dimension] as f64);
        Coordinates::new(dimension, values.to_vec())
    };
    let components = (0..rows).map(|row| (row % fields) as u8).to_vec();
    Ok(Some(Geometry {
        coordinates: Some(Ok(coordinates)),
        components: Some(Ok(components)),
        cells: None,
    }))
}
