//! The points and components of the Lagrange elements on a DMPlex.

use crate::plugin::inputs::{Coordinates, Geometry, GlobalCells};
use crate::plugin::object::{Owned, has_type, read_vector, text};
use crate::plugin::{call, get, is_true, slice, sys};
use r3mg_core::host::{Collect, Communicator, Grow, MAX_COMPONENTS, Result, memory};
use std::ffi::c_void;
use std::ptr::null_mut;
use sys::PetscInt;

/// The geometry of `dm`, if it is a finite element mesh with this many local `rows`. Collective.
pub(super) fn geometry(
    comm: &dyn Communicator,
    dm: sys::DM,
    rows: usize,
    with_cells: bool,
) -> Result<Option<Geometry>> {
    if !is_finite_element_mesh(dm)? {
        return Ok(None);
    }
    // The DM may be that of a larger system, of which the PC sees a part.
    let size = get!(PetscSectionGetConstrainedStorageSize(get!(DMGetGlobalSection(dm))?))?;
    if comm.any(size as usize != rows) {
        return Ok(None);
    }
    let (dimension, fields) = (get!(DMGetCoordinateDim(dm))? as usize, component_counts(dm)?);
    let centred = at_centres(dm, &fields, dimension, rows)?;
    let is_centred = !comm.any(centred.is_none());
    let (values, components) = match centred {
        Some(nodes) if is_centred => nodes,
        _ => by_interpolation(comm, dm, &fields, dimension)?,
    };
    Ok(Some(Geometry {
        coordinates: Some(Ok(Coordinates::new(dimension, values))),
        components: (fields.iter().sum::<PetscInt>() as usize <= MAX_COMPONENTS)
            .then_some(Ok(components)),
        cells: with_cells.then(|| cells_of_mesh(dm)),
    }))
}

/// The number of components of each field.
fn component_counts(dm: sys::DM) -> Result<Vec<PetscInt>> {
    let count =
        |field| get!(PetscFEGetNumComponents(get!(DMGetField(dm, field, null_mut()))?.cast()));
    (0..get!(DMGetNumFields(dm))?).map(count).collect()
}

/// The coordinates and the component of each row.
type Nodes = (Vec<f64>, Vec<u8>);

/// Up to degree 2, each node is at the centre of a vertex, edge, face or cell, which is far quicker
/// to find than to interpolate. `None` for other elements, and for curved or periodic cells.
fn at_centres(
    dm: sys::DM,
    fields: &[PetscInt],
    dimension: usize,
    rows: usize,
) -> Result<Option<Nodes>> {
    let (local, global) = (get!(DMGetLocalSection(dm))?, get!(DMGetGlobalSection(dm))?);
    let (vertices, places) = (get!(DMGetCoordinatesLocal(dm))?, get!(DMGetCoordinateSection(dm))?);
    let (mut first_vertex, mut first) = (0, 0);
    let count = get!(DMPlexGetDepthStratum(dm, 0, &mut first_vertex))? - first_vertex;
    if vertices.is_null()
        || get!(r3mg_is_periodic(dm))? != 0
        || get!(VecGetLocalSize(vertices))? as usize != count as usize * dimension
        || !is_true(get!(PetscSectionGetPointMajor(local))?)
    {
        return Ok(None);
    }
    let end = get!(PetscSectionGetChart(global, &mut first))?;
    // A point's first row, if this rank owns any of its rows.
    let owned = |point| {
        let count = get!(PetscSectionGetDof(global, point))?;
        let count =
            if count > 0 { count - get!(PetscSectionGetConstraintDof(local, point))? } else { 0 };
        (count > 0).then(|| get!(PetscSectionGetOffset(global, point))).transpose()
    };
    let offsets =
        (first..end).filter_map(|point| owned(point).transpose().map(|offset| (point, offset)));
    let mut points = Vec::new();
    for (point, offset) in offsets {
        points.add((offset?, point));
    }
    points.sort_unstable();
    read_vector(vertices, |vertices| {
        let mesh = Mesh { dm, places, vertices, dimension };
        let (mut values, mut components) =
            (memory::populated(rows * dimension), memory::populated(rows));
        for &(_, point) in &points {
            let (centre, mut first_component) = (mesh.centre(point)?, 0);
            for (field, &count) in (0..).zip(fields) {
                let unknowns = get!(PetscSectionGetFieldDof(local, point, field))?;
                if unknowns != 0 && unknowns != count {
                    return Ok(None);
                }
                let fixed = get!(PetscSectionGetFieldConstraintDof(local, point, field))?;
                let indices = if fixed > 0 {
                    get!(PetscSectionGetFieldConstraintIndices(local, point, field))?
                } else {
                    std::ptr::null()
                };
                // SAFETY: PETSc has an index for each constraint.
                let fixed = unsafe { slice(indices, fixed as usize) };
                for component in (0..unknowns).filter(|component| !fixed.contains(component)) {
                    values.add_all(centre.into_iter().take(dimension));
                    components.add((first_component + component) as u8);
                }
                first_component += count;
            }
        }
        Ok((components.len() == rows).then_some((values, components)))
    })?
}

struct Mesh<'a> {
    dm: sys::DM,
    /// Where each vertex is in `vertices`.
    places: sys::PetscSection,
    vertices: &'a [f64],
    dimension: usize,
}

impl Mesh<'_> {
    /// The centre of a vertex, edge, face or cell: the mean of those of its sides.
    fn centre(&self, point: PetscInt) -> Result<[f64; 3]> {
        let (size, mut centre) = (get!(DMPlexGetConeSize(self.dm, point))? as usize, [0.0; 3]);
        if size == 0 {
            let at = get!(PetscSectionGetOffset(self.places, point))? as usize;
            centre
                .iter_mut()
                .zip(&self.vertices[at..][..self.dimension])
                .for_each(|(to, &x)| *to = x);
            return Ok(centre);
        }
        // SAFETY: a cone has that many points.
        for &side in unsafe { slice(get!(DMPlexGetCone(self.dm, point))?, size) } {
            centre.iter_mut().zip(self.centre(side)?).for_each(|(sum, x)| *sum += x / size as f64);
        }
        Ok(centre)
    }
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
fn by_interpolation(
    comm: &dyn Communicator,
    dm: sys::DM,
    fields: &[PetscInt],
    dimension: usize,
) -> Result<Nodes> {
    let owned = Owned::new(get!(DMCreateGlobalVector(dm))?);
    let vector = owned.handle();
    let project = |mut quantities: Vec<Quantity>| {
        let mut functions = vec![Some(evaluate as _); quantities.len()];
        let mut contexts: Vec<*mut c_void> =
            quantities.iter_mut().map(|q| std::ptr::from_mut(q).cast()).collect();
        comm.checkpoint();
        call!(DMProjectFunction(
            dm,
            0.0,
            functions.as_mut_ptr(),
            contexts.as_mut_ptr(),
            sys::INSERT_VALUES,
            vector
        ))?;
        read_vector(vector, |values| values.iter().copied().to_vec())
    };
    let axes = (0..dimension).map(|axis| project(vec![Quantity::Coordinate(axis); fields.len()]));
    let axes = axes.collect::<Result<Vec<_>>>()?;
    let rows = axes[0].len();
    let values = (0..rows * dimension).map(|at| axes[at % dimension][at / dimension]).to_vec();
    if fields == [1] {
        return Ok((values, memory::filled(0, rows)));
    }
    let firsts =
        (0..fields.len()).map(|field| Quantity::ComponentFrom(fields[..field].iter().sum()));
    Ok((
        values,
        project(firsts.collect())?.iter().map(|component| component.round() as u8).to_vec(),
    ))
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
        cells.rows.add_all(unsafe { slice(rows, count as usize) }.iter().copied());
        cells.offsets.add(cells.rows.len() as PetscInt);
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
