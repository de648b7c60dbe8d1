//! `r3mg._core`: the Rust interface, for arrays that `r3mg` has brought into shape.

use include_dir::{Dir, include_dir};
use numpy::{
    PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods,
};
use pyo3::exceptions::{PyMemoryError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use r3mg_core::{Error, Geometry, Loads, Options, Preconditioner, SparseMatrix, Stopping};
use std::cell::Cell;
use std::sync::{PoisonError, RwLock, RwLockReadGuard};
use std::time::{Duration, Instant};

/// Looking for Ctrl-C takes the GIL, so it is done no more often than this.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

fn exception(error: Error) -> PyErr {
    match error {
        Error::OutOfMemory { .. } => PyMemoryError::new_err(error.to_string()),
        Error::Internal(_) => PyRuntimeError::new_err(error.to_string()),
        _ => PyValueError::new_err(error.to_string()),
    }
}

type Vector<'py, T = f64> = PyReadonlyArray1<'py, T>;

/// Row starts, columns and values.
#[derive(FromPyObject)]
enum Csr<'py> {
    Short(Vector<'py, i32>, Vector<'py, i32>, Vector<'py>),
    Long(Vector<'py, i64>, Vector<'py, i64>, Vector<'py>),
}

/// Vectors as the columns of an array, in either order.
type Columns<'py> = PyReadonlyArray2<'py, f64>;

fn layout(columns: &Columns<'_>) -> Loads {
    let count = columns.shape()[1];
    if columns.is_fortran_contiguous() { Loads::by_columns(count) } else { Loads::by_rows(count) }
}

/// Python's say in work that runs without the GIL.
struct Interpreter {
    last_look: Cell<Instant>,
    raised: Cell<Option<PyErr>>,
}

impl Interpreter {
    /// Runs Python code, and says whether it went without an exception.
    fn call(&self, code: impl FnOnce(Python<'_>) -> PyResult<()>) -> bool {
        Python::attach(code).map_err(|error| self.raised.set(Some(error))).is_ok()
    }

    fn is_interrupted(&self) -> bool {
        if self.last_look.get().elapsed() < SIGNAL_INTERVAL {
            return false;
        }
        self.last_look.set(Instant::now());
        !self.call(|py| py.check_signals())
    }
}

impl Csr<'_> {
    /// Checks the matrix and lends it to `work`, both without the GIL.
    fn detached<T: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&SparseMatrix<'_>, &Interpreter) -> Result<T, Error> + Send,
    ) -> PyResult<T> {
        macro_rules! run {
            ($($array:ident),*) => {{
                $(let $array = $array.as_slice()?;)*
                py.detach(|| {
                    let python = Interpreter { last_look: Instant::now().into(), raised: None.into() };
                    let matrix = SparseMatrix::from_csr($($array),*);
                    let outcome = matrix.and_then(|matrix| work(&matrix, &python));
                    python.raised.take().map_or(outcome.map_err(exception), Err)
                })
            }};
        }
        match self {
            Self::Short(starts, columns, values) => run!(starts, columns, values),
            Self::Long(starts, columns, values) => run!(starts, columns, values),
        }
    }
}

/// Any number of threads may apply it and solve with it, but an update waits for them.
#[pyclass(frozen, module = "r3mg._core")]
struct Hierarchy(RwLock<Preconditioner>);

impl Hierarchy {
    fn lock(&self) -> RwLockReadGuard<'_, Preconditioner> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }
}

/// What is known of the unknowns.
#[derive(FromPyObject)]
struct Unknowns<'py> {
    points: Option<Columns<'py>>,
    components: Option<Vector<'py, u8>>,
    near_null: Option<Columns<'py>>,
    block_size: usize,
    keep_points: bool,
}

/// Whether a column converged, its true residual, its history, and why it failed.
type Outcome = (bool, f64, Vec<f64>, Option<&'static str>);

#[pymethods]
impl Hierarchy {
    #[new]
    fn new(
        py: Python<'_>,
        matrix: Csr<'_>,
        unknowns: Unknowns<'_>,
        options: Vec<(String, String)>,
    ) -> PyResult<Self> {
        let mut parsed = Options::default();
        options.iter().try_for_each(|(name, value)| parsed.set(name, value)).map_err(exception)?;
        let mut geometry =
            Geometry::default().block_size(unknowns.block_size).keep_points(unknowns.keep_points);
        if let Some(points) = &unknowns.points {
            geometry = geometry.coordinates(points.shape()[1], points.as_slice()?);
        }
        if let Some(components) = &unknowns.components {
            geometry = geometry.components(components.as_slice()?);
        }
        if let Some(vectors) = &unknowns.near_null {
            geometry = geometry.near_null(vectors.as_slice()?, layout(vectors));
        }
        let built = matrix.detached(py, |matrix, python| {
            Preconditioner::interruptible(matrix, geometry, &parsed, &|| python.is_interrupted())
        })?;
        Ok(Self(RwLock::new(built)))
    }

    fn update(&self, py: Python<'_>, matrix: Csr<'_>) -> PyResult<()> {
        matrix.detached(py, |matrix, python| {
            let mut own = self.0.write().unwrap_or_else(PoisonError::into_inner);
            own.update_interruptible(matrix, &|| python.is_interrupted())
        })
    }

    /// `x` must have the shape and the order of `b`, here and below.
    fn apply(
        &self,
        b: Columns<'_>,
        x: &Bound<'_, PyArray2<f64>>,
        transposed: bool,
    ) -> PyResult<()> {
        let (py, mut x, loads) = (x.py(), x.try_readwrite()?, layout(&b));
        let (b, x) = (b.as_slice()?, x.as_slice_mut()?);
        let apply = if transposed {
            Preconditioner::apply_many_transposed
        } else {
            Preconditioner::apply_many
        };
        py.detach(|| apply(&self.lock(), b, x, loads)).map_err(exception)
    }

    /// `callback` is told each iteration's number and residual.
    fn solve(
        &self,
        matrix: Csr<'_>,
        b: Columns<'_>,
        x: &Bound<'_, PyArray2<f64>>,
        limits: (f64, f64, usize),
        callback: Option<Py<PyAny>>,
    ) -> PyResult<Vec<Outcome>> {
        let (py, mut x, loads, mut stopping) =
            (x.py(), x.try_readwrite()?, layout(&b), Stopping::default());
        (stopping.rtol, stopping.atol, stopping.iterations) = limits;
        let vectors = (b.as_slice()?, x.as_slice_mut()?, loads);
        let reports = matrix.detached(py, |matrix, python| {
            // An exception in the callback must end the later columns too.
            let has_raised = Cell::new(false);
            let mut proceed = |iterations: usize, residual: f64| {
                let tell = |callback: &Py<PyAny>| {
                    python.call(|py| callback.call1(py, (iterations, residual)).map(drop))
                };
                has_raised.set(has_raised.get() || !callback.as_ref().is_none_or(tell));
                !has_raised.get()
            };
            self.lock().solve_many_while(matrix, vectors, stopping, &mut proceed, &|| {
                has_raised.get() || python.is_interrupted()
            })
        })?;
        Ok(reports
            .into_iter()
            .map(|own| (own.converged, own.residual, own.history, own.failure))
            .collect())
    }

    fn levels(&self, py: Python<'_>) -> usize {
        py.detach(|| self.lock().levels())
    }

    fn table(&self, py: Python<'_>) -> String {
        py.detach(|| self.lock().to_string())
    }

    fn points<'py>(&self, py: Python<'py>) -> Bound<'py, PyArray1<f64>> {
        PyArray1::from_vec(py, py.detach(|| self.lock().points().as_flattened().to_vec()))
    }

    fn agglomerates<'py>(
        &self,
        py: Python<'py>,
        depth: usize,
    ) -> PyResult<Bound<'py, PyArray1<i64>>> {
        let owners = py.detach(|| self.lock().agglomerates(depth)).map_err(exception)?;
        Ok(PyArray1::from_vec(py, owners))
    }
}

/// The library's source by path. The PETSc plugin is built from it, for whichever PETSc is at hand.
#[pyfunction]
fn library_source() -> Vec<(String, &'static [u8])> {
    macro_rules! files {
        ($($path:literal),*) => { vec![$(($path.to_string(), &include_bytes!(concat!("../", $path))[..])),*] };
    }
    static FOLDERS: [(&str, Dir<'_>); 4] = [
        ("src", include_dir!("$CARGO_MANIFEST_DIR/../src")),
        ("core/src", include_dir!("$CARGO_MANIFEST_DIR/../core/src")),
        ("csr/src", include_dir!("$CARGO_MANIFEST_DIR/../csr/src")),
        ("petsc-sys", include_dir!("$CARGO_MANIFEST_DIR/../petsc-sys")),
    ];
    let mut files = files![
        "Cargo.toml",
        "Cargo.lock",
        "build.rs",
        "core/Cargo.toml",
        "csr/Cargo.toml",
        "csr/build.rs"
    ];
    for (root, folder) in &FOLDERS {
        let mut folders = vec![folder];
        while let Some(folder) = folders.pop() {
            folders.extend(folder.dirs());
            files.extend(
                folder
                    .files()
                    .map(|file| (format!("{root}/{}", file.path().display()), file.contents())),
            );
        }
    }
    files
}

#[pymodule]
mod _core {
    #[pymodule_export]
    use super::{Hierarchy, library_source};
}
