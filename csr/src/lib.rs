//! The C interface without PETSc. `include/r3mg_csr.h` documents it, and what makes each call safe.

mod boundary;
mod device;
mod matrix;
mod problem;
mod solve;

use boundary::{Failure, Outcome, array, boundary, count, present, text};
use matrix::Description;
use r3mg_core::host::{Application, Collect, MAX_COMPONENTS, gpu};
use r3mg_core::{Error, Geometry, Loads, Options, Preconditioner, SparseMatrix, Transfer};
use std::ffi::{CString, c_char, c_int};
use std::sync::OnceLock;

const TRANSPOSED: i32 = 1;
const FOR_CG: i32 = 2;

#[derive(Default)]
struct Handle {
    options: Options,
    points: Option<(usize, Vec<f64>)>,
    components: Option<Vec<u8>>,
    block_size: usize,
    near_null: Option<(usize, Vec<f64>)>,
    null_space: Option<(usize, Vec<f64>)>,
    /// The points have been given since the last setup or update.
    has_moved: bool,
    is_complex: bool,
    schur: Option<SparseMatrix<'static>>,
    gradient: Option<Transfer>,
    interpolation: Option<Transfer>,
    /// There is one if the caller's arrays lie on a device.
    stream: Option<gpu::Stream>,
    built: Option<Built>,
    view: CString,
}

struct Built {
    preconditioner: Preconditioner,
    description: Description,
    is_complex: bool,
    /// The matrix, once a solve has needed it.
    matrix: OnceLock<SparseMatrix<'static>>,
    /// Why the last update failed. The arrays of the older matrix may be gone since.
    failure: Option<Failure>,
}

impl Handle {
    fn built(&self) -> Outcome<&Built> {
        let built = self.built.as_ref().ok_or_else(not_set_up)?;
        built.failure.clone().map_or(Ok(built), Err)
    }
}

fn not_set_up() -> Failure {
    Error::Input("there is no preconditioner yet: call r3mg_csr_setup first".into()).into()
}

fn check_apart(b: *const f64, x: *mut f64, len: usize) -> Outcome {
    match b.addr().abs_diff(x.addr()) / size_of::<f64>() < len {
        true => Err(Error::Input("b and x overlap: give each an array of its own".into()).into()),
        false => Ok(()),
    }
}

impl Built {
    /// # Safety
    /// `b` and `x` must be null, or have this many `loads`.
    unsafe fn vectors<'a>(
        &self,
        loads: i64,
        b: *const f64,
        x: *mut f64,
    ) -> Outcome<(&'a [f64], &'a mut [f64], Loads)> {
        let loads = count(loads, "loads")?;
        let len =
            loads.saturating_mul((self.description.rows as usize) << usize::from(self.is_complex));
        // SAFETY: the caller's promise.
        let (b, _) = unsafe { (array(b, len, "b")?, array(x.cast_const(), len, "x")?) };
        check_apart(b.as_ptr(), x, len)?;
        // SAFETY: as above, and it has just been checked.
        let x = if len == 0 { &mut [] } else { unsafe { std::slice::from_raw_parts_mut(x, len) } };
        Ok((b, x, Loads::by_columns(loads)))
    }
}

#[unsafe(no_mangle)]
extern "C" fn r3mg_csr_create(solver: Option<&mut *mut Handle>) -> c_int {
    boundary(|| {
        present(solver, "the place for the handle")
            .map(|solver| *solver = Box::into_raw(Box::default()))
    })
}

#[unsafe(no_mangle)]
extern "C" fn r3mg_csr_destroy(solver: Option<Box<Handle>>) -> c_int {
    boundary(|| {
        drop(solver);
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn r3mg_csr_set_option(
    solver: Option<&mut Handle>,
    name: *const c_char,
    value: *const c_char,
) -> c_int {
    boundary(|| {
        // SAFETY: the header asks for C strings.
        let (name, value) = unsafe { (text(name, "the name")?, text(value, "the value")?) };
        Ok(present(solver, "the handle")?.options.set(&name, &value)?)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn r3mg_csr_set_points(
    solver: Option<&mut Handle>,
    points: i64,
    dimension: i32,
    coordinates: *const f64,
) -> c_int {
    boundary(|| {
        if points != 0 && !(1..=3).contains(&dimension) {
            return Err(Error::Dimension(dimension.into()).into());
        }
        let len = count(points, "points")?.saturating_mul(dimension as usize);
        // SAFETY: the header binds the caller to this length.
        let values = unsafe { array(coordinates, len, "the coordinates") }?;
        let solver = present(solver, "the handle")?;
        let points = (points > 0).then(|| (dimension as usize, values.iter().copied().to_vec()));
        solver.has_moved |= solver.points != points;
        solver.points = points;
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn r3mg_csr_set_components(
    solver: Option<&mut Handle>,
    rows: i64,
    components: *const i32,
) -> c_int {
    boundary(|| {
        // SAFETY: the header binds the caller to this length.
        let given = unsafe { array(components, count(rows, "rows")?, "the components") }?;
        if let Some(row) = given.iter().position(|&component| component as usize >= MAX_COMPONENTS)
        {
            let (component, last) = (given[row], MAX_COMPONENTS - 1);
            return Err(Error::Components(format!(
                "row {row}, counting from 0, has component {component}: number the components from 0 to {last}"
            ))
            .into());
        }
        present(solver, "the handle")?.components =
            (rows > 0).then(|| given.iter().map(|&component| component as u8).to_vec());
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn r3mg_csr_set_block_size(solver: Option<&mut Handle>, block_size: i32) -> c_int {
    boundary(|| {
        present(solver, "the handle")?.block_size = count(block_size.into(), "rows in a block")?;
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn r3mg_csr_set_near_null(
    solver: Option<&mut Handle>,
    rows: i64,
    vectors: i32,
    values: *const f64,
) -> c_int {
    boundary(|| {
        // SAFETY: the header binds the caller to this length.
        present(solver, "the handle")?.near_null =
            unsafe { copied_vectors(rows, vectors, values) }?;
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn r3mg_csr_set_null_space(
    solver: Option<&mut Handle>,
    rows: i64,
    vectors: i32,
    values: *const f64,
) -> c_int {
    boundary(|| {
        // SAFETY: the header binds the caller to this length.
        present(solver, "the handle")?.null_space =
            unsafe { copied_vectors(rows, vectors, values) }?;
        Ok(())
    })
}

/// # Safety
/// `values` must be null, or hold this many `vectors` of this many `rows`.
unsafe fn copied_vectors(
    rows: i64,
    vectors: i32,
    values: *const f64,
) -> Outcome<Option<(usize, Vec<f64>)>> {
    let vectors = count(vectors.into(), "vectors")?;
    // SAFETY: the caller's promise.
    let values =
        unsafe { array(values, count(rows, "rows")?.saturating_mul(vectors), "the vectors") }?;
    Ok((vectors > 0).then(|| (vectors, values.iter().copied().to_vec())))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn r3mg_csr_setup(
    solver: Option<&mut Handle>,
    matrix: Option<&Description>,
) -> c_int {
    boundary(|| {
        let (solver, &description) =
            (present(solver, "the handle")?, present(matrix, "the matrix")?);
        let mut geometry = Geometry::default().block_size(solver.block_size);
        if let Some((dimension, values)) = &solver.points {
            geometry = geometry.coordinates(*dimension, values);
        }
        if let Some(components) = &solver.components {
            geometry = geometry.components(components);
        }
        if let Some((vectors, values)) = &solver.near_null {
            geometry = geometry.near_null(values, Loads::by_columns(*vectors));
        }
        if let Some((vectors, values)) = &solver.null_space {
            geometry = geometry.null_space(values, Loads::by_columns(*vectors));
        }
        if let Some(schur) = &solver.schur {
            geometry = geometry.schur(schur);
        }
        if let Some(gradient) = &solver.gradient {
            geometry = geometry.gradient(gradient);
        }
        geometry = geometry.interpolation(solver.interpolation.as_slice());
        // SAFETY: the header binds the caller to the arrays' lengths.
        let preconditioner = Preconditioner::with_geometry(
            &unsafe { solver.read(&description) }?,
            geometry,
            &solver.options,
        )?;
        let (is_complex, matrix) = (solver.is_complex, OnceLock::new());
        solver.built =
            Some(Built { preconditioner, description, is_complex, matrix, failure: None });
        solver.has_moved = false;
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn r3mg_csr_update(
    solver: Option<&mut Handle>,
    matrix: Option<&Description>,
) -> c_int {
    boundary(|| {
        let solver = present(solver, "the handle")?;
        solver.built.as_ref().ok_or_else(not_set_up)?;
        let &description = present(matrix, "the matrix")?;
        // SAFETY: the header binds the caller to the arrays' lengths.
        let matrix = unsafe { solver.read(&description) }?;
        let built = solver.built.as_mut().ok_or_else(not_set_up)?;
        let updated = match solver.points.as_ref().filter(|_| solver.has_moved) {
            Some((dimension, all)) => {
                built.preconditioner.moved(&matrix, *dimension, all, &|| false)
            }
            None => built.preconditioner.updated(&matrix, &|| false),
        };
        match updated {
            // An update that is refused outright changes nothing.
            Err(error @ Error::Input(_)) => return Err(error.into()),
            Err(error) => built.failure = Some(error.into()),
            Ok(updated) => {
                (built.preconditioner, solver.has_moved) = (updated, false);
                (built.description, built.matrix, built.failure) =
                    (description, OnceLock::new(), None)
            }
        }
        built.failure.clone().map_or(Ok(()), Err)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn r3mg_csr_apply(
    solver: Option<&Handle>,
    loads: i64,
    b: *const f64,
    x: *mut f64,
    flags: i32,
) -> c_int {
    boundary(|| {
        let solver = present(solver, "the handle")?;
        let built = solver.built()?;
        if flags & !(TRANSPOSED | FOR_CG) != 0 {
            return Err(Error::Input(format!(
                "the flags cannot be {flags}: give 0, or a sum of the header's"
            ))
            .into());
        }
        let how = Application { transposed: flags & TRANSPOSED != 0, single: flags & FOR_CG != 0 };
        // SAFETY: the header binds the caller to the arrays' lengths.
        if let Some((b, x, loads)) = unsafe { solver.device_vectors(loads, b, x) }? {
            return Ok(built.preconditioner.cycle_on_device(how, &b, &x, loads)?);
        }
        // SAFETY: likewise.
        let (b, x, loads) = unsafe { built.vectors(loads, b, x) }?;
        Ok(built.preconditioner.cycle(how, b, x, loads)?)
    })
}

#[unsafe(no_mangle)]
extern "C" fn r3mg_csr_view(
    solver: Option<&mut Handle>,
    place: Option<&mut *const c_char>,
) -> c_int {
    boundary(|| {
        let (solver, place) =
            (present(solver, "the handle")?, present(place, "the place for the text")?);
        let text = match solver.built.as_ref().ok_or_else(not_set_up)? {
            Built { failure: Some(failure), .. } => format!("setup failed: {}", failure.message()),
            built => built.preconditioner.to_string(),
        };
        solver.view = CString::new(text).unwrap_or_default();
        *place = solver.view.as_ptr();
        Ok(())
    })
}
