//! Finding coordinates that nobody has passed: in the PC's DM, or in a near-null space.

use super::inputs::{Coordinates, Geometry, GlobalCells};
use super::matrix::operators;
use super::object::{Owned, has_type, read_vector, text};
use super::{call, get, slice, sys};
use crate::agglomerate::MAX_COMPONENTS;
use crate::error::Result;
use crate::matrix::dense::eigen;
use crate::parallel::Communicator;
use std::ffi::c_void;
use std::ptr::null_mut;
use sys::PetscInt;

/// The geometry of the PC's `rows` local rows, and the name of its source. Collective.
pub(super) fn discover(
    comm: &dyn Communicator,
    pc: sys::PC,
    rows: usize,
    with_cells: bool,
) -> Result<Option<(Geometry, &'static str)>> {
    let with = |coordinates| Geometry { coordinates: Some(Ok(coordinates)), ..Geometry::default() };
    let dm = get!(PCGetDM(pc))?;
    if !dm.is_null() && (has_type(dm, c"da")? || is_finite_element_mesh(dm)?) {
        let vector = Owned::new(get!(DMCreateGlobalVector(dm))?);
        // The DM may be that of a larger system, of which the PC sees a part.
        if !comm.any(get!(VecGetLocalSize(vector.handle()))? as usize != rows) {
            return Ok(Some(match has_type(dm, c"da")? {
                true => (with(from_grid(dm)?), "DMDA"),
                false => (from_mesh(dm, vector.handle(), with_cells)?, "DMPlex"),
            }));
        }
    }
    for matrix in operators(pc) {
        let space = get!(MatGetNearNullSpace(matrix))?;
        if let Some(coordinates) = from_rigid_body_modes(comm, space)? {
            return Ok(Some((with(coordinates), "near-null space")));
        }
    }
    Ok(None)
}

fn from_grid(dm: sys::DM) -> Result<Coordinates> {
    let vector = get!(DMGetCoordinates(dm))?;
    if !vector.is_null() {
        let dimension = get!(DMGetCoordinateDim(dm))? as usize;
        return Ok(Coordinates { dimension, values: read_vector(vector, <[f64]>::to_vec)? });
    }
    // Indices serve as well: the operator's metric makes up for the spacing.
    let dimension = get!(DMGetDimension(dm))? as usize;
    let [mut x, mut y, mut z, mut width, mut height] = [0; 5];
    let depth = get!(DMDAGetCorners(dm, &mut x, &mut y, &mut z, &mut width, &mut height))?;
    let index = |k: PetscInt| [x + k % width, y + k / width % height, z + k / (width * height)];
    let values = (0..width * height * depth).flat_map(|k| index(k).into_iter().take(dimension));
    Ok(Coordinates { dimension, values: values.map(|index| index as f64).collect() })
}

fn is_finite_element_mesh(dm: sys::DM) -> Result<bool> {
    if !has_type(dm, c"plex")? {
        return Ok(false);
    }
    let fields = get!(DMGetNumFields(dm))?;
    for field in 0..fields {
        let discretisation = get!(DMGetField(dm, field, null_mut()))?;
        if text(get!(PetscObjectGetClassName(discretisation))?) != "PetscFE" {
            return Ok(false);
        }
    }
    Ok(fields > 0)
}

/// What to interpolate into a field.
#[derive(Clone, Copy)]
enum Quantity {
    Coordinate(usize),
    ComponentFrom(PetscInt),
}

unsafe extern "C" fn evaluate(
    _dimension: PetscInt,
    _time: f64,
    x: *const f64,
    components: PetscInt,
    values: *mut f64,
    context: *mut c_void,
) -> sys::PetscErrorCode {
    for component in 0..components {
        // SAFETY: the context is a `Quantity`, whose axis is within the coordinate dimension, and
        // PETSc has room for each component.
        unsafe {
            *values.add(component as usize) = match *context.cast::<Quantity>() {
                Quantity::Coordinate(axis) => *x.add(axis),
                Quantity::ComponentFrom(first) => (first + component) as f64,
            };
        }
    }
    0
}

/// A Lagrange element interpolates `x` by its nodes' coordinates, at any degree.
fn from_mesh(dm: sys::DM, vector: sys::Vec, with_cells: bool) -> Result<Geometry> {
    let project = |mut quantities: Vec<Quantity>| {
        let mut functions = vec![Some(evaluate as _); quantities.len()];
        let mut contexts: Vec<*mut c_void> =
            quantities.iter_mut().map(|q| std::ptr::from_mut(q).cast()).collect();
        call!(DMProjectFunction(
            dm,
            0.0,
            functions.as_mut_ptr(),
            contexts.as_mut_ptr(),
            sys::INSERT_VALUES,
            vector
        ))?;
        read_vector(vector, <[f64]>::to_vec)
    };
    let (mut firsts, mut total) = (Vec::new(), 0);
    for field in 0..get!(DMGetNumFields(dm))? {
        firsts.push(Quantity::ComponentFrom(total));
        total += get!(PetscFEGetNumComponents(get!(DMGetField(dm, field, null_mut()))?.cast()))?;
    }
    let dimension = get!(DMGetCoordinateDim(dm))? as usize;
    let axes = (0..dimension).map(|axis| project(vec![Quantity::Coordinate(axis); firsts.len()]));
    let axes = axes.collect::<Result<Vec<_>>>()?;
    let values =
        (0..axes[0].len()).flat_map(|row| axes.iter().map(move |axis| axis[row])).collect();
    let components =
        (2..=MAX_COMPONENTS as PetscInt).contains(&total).then(|| project(firsts)).transpose()?;
    Ok(Geometry {
        coordinates: Some(Ok(Coordinates { dimension, values })),
        components: components.map(|values| Ok(values.iter().map(|c| c.round() as u8).collect())),
        cells: with_cells.then(|| cells_of_mesh(dm)),
    })
}

/// The cells, by rows rather than block rows.
fn cells_of_mesh(dm: sys::DM) -> Result<GlobalCells> {
    let (local, global) = (get!(DMGetLocalSection(dm))?, get!(DMGetGlobalSection(dm))?);
    let mut first = 0;
    let end = get!(DMPlexGetHeightStratum(dm, 0, &mut first))?;
    let mut cells = GlobalCells { offsets: vec![0], rows: Vec::new() };
    for cell in first..end {
        let (no, mut count, mut rows) = (sys::PetscBool::default(), 0, null_mut());
        call!(DMPlexGetClosureIndices(
            dm,
            local,
            global,
            cell,
            no,
            &mut count,
            &mut rows,
            null_mut(),
            null_mut()
        ))?;
        // SAFETY: PETSc has just returned this many rows.
        cells.rows.extend_from_slice(unsafe { slice(rows, count as usize) });
        cells.offsets.push(cells.rows.len() as PetscInt);
        call!(DMPlexRestoreClosureIndices(
            dm,
            local,
            global,
            cell,
            no,
            &mut count,
            &mut rows,
            null_mut(),
            null_mut()
        ))?;
    }
    Ok(cells)
}

/// The points of interleaved translations and rotations, up to a shift and a scale.
fn from_rigid_body_modes(
    comm: &dyn Communicator,
    space: sys::MatNullSpace,
) -> Result<Option<Coordinates>> {
    if space.is_null() {
        return Ok(None);
    }
    let mut count = 0;
    let vectors = get!(MatNullSpaceGetVecs(space, null_mut(), &mut count))?;
    let dimension = match count {
        3 => 2,
        6 => 3,
        _ => return Ok(None),
    };
    // SAFETY: PETSc has just returned this many vectors.
    let vectors = unsafe { slice(vectors, count as usize) };
    let modes = vectors
        .iter()
        .map(|&vector| read_vector(vector, <[f64]>::to_vec))
        .collect::<Result<Vec<_>>>()?;
    if comm.any(modes[0].len() % dimension != 0) {
        return Ok(None);
    }
    let sum = |terms: &mut dyn Iterator<Item = f64>| {
        let mut sum = [terms.sum()];
        comm.sum(&mut sum);
        sum[0]
    };
    let dot = |a: &[f64], b: &[f64]| sum(&mut a.iter().zip(b).map(|(a, b)| a * b));
    let points = comm.total(modes[0].len() / dimension).max(1) as f64;
    // One component of one mode, less its mean.
    let field = |mode: usize, axis: usize| -> Vec<f64> {
        let values = modes[mode].iter().skip(axis).step_by(dimension).copied();
        let mean = sum(&mut values.clone()) / points;
        values.map(|value| value - mean).collect()
    };
    let varies = |mode: usize| {
        let spread: f64 =
            (0..dimension).map(|axis| field(mode, axis)).map(|field| dot(&field, &field)).sum();
        spread > 1e-20 * dot(&modes[mode], &modes[mode])
    };
    if (0..modes.len()).any(|mode| varies(mode) != (mode >= dimension)) {
        return Ok(None);
    }
    // The rotation about `axis` is the combination of the three that has no such component.
    // It is `(-y, x)` in the two axes that follow, times some factor.
    let about = |axis: usize| -> [Vec<f64>; 2] {
        let along = [3, 4, 5].map(|mode| field(mode, axis));
        let (values, weights) =
            eigen([0, 1, 2].map(|a| [0, 1, 2].map(|b| dot(&along[a], &along[b]))), 1e-15);
        let weights = weights[(0..3).min_by(|&a, &b| values[a].total_cmp(&values[b])).unwrap_or(0)];
        [1, 2].map(|turn| {
            let fields = [3, 4, 5].map(|mode| field(mode, (axis + turn) % 3));
            (0..fields[0].len())
                .map(|point| (0..3).map(|k| weights[k] * fields[k][point]).sum())
                .collect()
        })
    };
    let [minus_y, x] = if dimension == 2 { [field(2, 0), field(2, 1)] } else { about(2) };
    let mut axes = vec![(x, 1.0), (minus_y, -1.0)];
    if dimension == 3 {
        let [minus_z, y] = about(0);
        let factor = dot(&axes[1].0, &y) / dot(&y, &y).max(f64::MIN_POSITIVE);
        axes.push((minus_z, factor));
    }
    let values = (0..axes[0].0.len())
        .flat_map(|point| axes.iter().map(move |(axis, factor)| factor * axis[point]));
    Ok(Some(Coordinates { dimension, values: values.collect() }))
}
