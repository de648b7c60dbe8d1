//! Geometry that travels with a matrix, as vectors composed on it.

use crate::plugin::inputs::{Coordinates, Geometry};
use crate::plugin::object::{read_vector, text};
use crate::plugin::{get, sys};
use r3mg_core::host::{Collect, Communicator, MAX_COMPONENTS, Result};
use std::ffi::CStr;

/// The block size and the local values of the vector that `matrix` has under `name`.
fn composed(matrix: sys::Mat, name: &CStr) -> Result<Option<(usize, Vec<f64>)>> {
    let object = get!(PetscObjectQuery(matrix.cast(), name.as_ptr()))?;
    if object.is_null() || text(get!(PetscObjectGetClassName(object))?) != "Vec" {
        return Ok(None);
    }
    let values = read_vector(object.cast(), |values| values.iter().copied().to_vec())?;
    Ok(Some((get!(VecGetBlockSize(object.cast()))? as usize, values)))
}

pub(in crate::plugin) fn attached_points(matrix: sys::Mat) -> Result<Option<Coordinates>> {
    let vector = composed(matrix, c"r3mg_coordinates")?;
    Ok(vector.map(|(dimension, values)| Coordinates::new(dimension, values)))
}

/// `None` unless every rank's vectors fit its `rows`. Collective.
pub(super) fn geometry(
    comm: &dyn Communicator,
    matrix: sys::Mat,
    rows: usize,
) -> Result<Option<Geometry>> {
    let coordinates = attached_points(matrix)?
        .filter(|coordinates| coordinates.borrowed().rows_per_point(rows).is_ok());
    let is_component = |number: &f64| (0.0..MAX_COMPONENTS as f64).contains(number);
    let components = composed(matrix, c"r3mg_components")?
        .filter(|(_, numbers)| numbers.len() == rows && numbers.iter().all(is_component))
        .map(|(_, numbers)| numbers.iter().map(|&number| number as u8).to_vec());
    let components = (!comm.any(components.is_none())).then_some(components).flatten();
    Ok((!comm.any(coordinates.is_none())).then(|| Geometry {
        coordinates: coordinates.map(Ok),
        components: components.map(Ok),
        cells: None,
    }))
}
