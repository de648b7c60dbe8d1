//! `r3mg._core`: the Rust interface, for arrays that `r3mg` has brought into shape.

use include_dir::{Dir, include_dir};
use numpy::{
    PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods,
};
use pyo3::exceptions::{PyMemoryError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use r3mg_core::{
    Error, Geometry, Loads, Operator, Options, Preconditioner, Report, Solve, SparseMatrix,
};
use std::cell::{Cell, RefCell};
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
    raised: RefCell<Option<PyErr>>,
}

impl Interpreter {
    /// Runs `work` without the GIL. An exception that Python code raised meanwhile goes before its own error.
    fn detached<T: Send>(
        py: Python<'_>,
        work: impl FnOnce(&Self) -> Result<T, Error> + Send,
    ) -> PyResult<T> {
        py.detach(|| {
            let python = Self { last_look: Instant::now().into(), raised: None.into() };
            let outcome = work(&python);
            python.raised.take().map_or(outcome.map_err(exception), Err)
        })
    }

    /// Runs Python code unless some has raised an exception, and says whether none has.
    fn call(&self, code: impl FnOnce(Python<'_>) -> PyResult<()>) -> bool {
        if self.raised.borrow().is_none() {
            self.raised.replace(Python::attach(code).err());
        }
        self.raised.borrow().is_none()
    }

    fn is_interrupted(&self) -> bool {
        if self.last_look.get().elapsed() < SIGNAL_INTERVAL {
            return self.raised.borrow().is_some();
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
                Interpreter::detached(py, |python| work(&SparseMatrix::from_csr($($array),*)?, python))
            }};
        }
        match self {
            Self::Short(starts, columns, values) => run!(starts, columns, values),
            Self::Long(starts, columns, values) => run!(starts, columns, values),
        }
    }
}

/// A matrix, or a function of a vector and of whether to transpose.
#[derive(FromPyObject)]
enum Action<'py> {
    Matrix(Csr<'py>),
    Function(Py<PyAny>),
}

/// It never changes, so any number of threads may use it. An update makes another.
#[pyclass(frozen, module = "r3mg._core")]
struct Hierarchy(Preconditioner);

/// What is known of the unknowns.
#[derive(FromPyObject)]
struct Unknowns<'py> {
    points: Option<Columns<'py>>,
    components: Option<Vector<'py, u8>>,
    near_null: Option<Columns<'py>>,
    null_space: Option<Columns<'py>>,
    block_size: usize,
    keep_points: bool,
}

/// How to solve.
#[derive(FromPyObject)]
struct Request {
    rtol: f64,
    atol: f64,
    iterations: usize,
    transpose: bool,
    /// It is told each iteration's number and residual.
    callback: Option<Py<PyAny>>,
}

/// A load's report, as keywords for Python's.
#[derive(IntoPyObject)]
struct Outcome {
    converged: bool,
    iterations: usize,
    residual: f64,
    error: f64,
    history: Vec<f64>,
    failure: Option<&'static str>,
}

impl From<Report> for Outcome {
    fn from(report: Report) -> Self {
        let Report { converged, iterations, residual, error, history, failure, .. } = report;
        Self { converged, iterations, residual, error, history, failure }
    }
}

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
        if let Some(vectors) = &unknowns.null_space {
            geometry = geometry.null_space(vectors.as_slice()?, layout(vectors));
        }
        let built = matrix.detached(py, |matrix, python| {
            Preconditioner::interruptible(matrix, geometry, &parsed, &|| python.is_interrupted())
        })?;
        Ok(Self(built))
    }

    fn updated(&self, py: Python<'_>, matrix: Csr<'_>) -> PyResult<Self> {
        matrix.detached(py, |matrix, python| {
            self.0.updated(matrix, &|| python.is_interrupted()).map(Self)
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
        py.detach(|| apply(&self.0, b, x, loads)).map_err(exception)
    }

    fn solve(
        &self,
        action: Action<'_>,
        b: Columns<'_>,
        x: &Bound<'_, PyArray2<f64>>,
        request: Request,
    ) -> PyResult<Vec<Outcome>> {
        let (py, mut x, loads) = (x.py(), x.try_readwrite()?, layout(&b));
        let (b, x) = (b.as_slice()?, x.as_slice_mut()?);
        let mut solve = |operator: Operator<'_>, python: &Interpreter| {
            let mut proceed = |iterations: usize, residual: f64| {
                let tell = |callback: &Py<PyAny>| {
                    python.call(|py| callback.call1(py, (iterations, residual)).map(drop))
                };
                request.callback.as_ref().is_none_or(tell)
            };
            let (mut how, is_interrupted) = (Solve::default(), || python.is_interrupted());
            (how.loads, how.transpose) = (loads, request.transpose);
            (how.stopping.rtol, how.stopping.atol, how.stopping.iterations) =
                (request.rtol, request.atol, request.iterations);
            how.proceed = Some(&mut proceed);
            how.is_interrupted = &is_interrupted;
            self.0.solve_with(operator, b, x, how)
        };
        let reports = match action {
            Action::Matrix(matrix) => {
                matrix.detached(py, |matrix, python| solve(Operator::Matrix(matrix), python))
            }
            Action::Function(function) => Interpreter::detached(py, |python| {
                let mut multiply = |transposed: bool, x: &[f64], y: &mut [f64]| {
                    let has_returned = python.call(|py| {
                        let product =
                            function.bind(py).call1((PyArray1::from_slice(py, x), transposed))?;
                        y.copy_from_slice(product.extract::<Vector<'_>>()?.as_slice()?);
                        Ok(())
                    });
                    if has_returned { Ok(()) } else { Err(Error::Interrupted) }
                };
                solve(Operator::Function(&mut multiply), python)
            }),
        };
        Ok(reports?.into_iter().map(Outcome::from).collect())
    }

    fn is_from_one_triangle(&self) -> bool {
        self.0.is_from_one_triangle()
    }

    fn levels(&self) -> usize {
        self.0.levels()
    }

    fn table(&self, py: Python<'_>) -> String {
        py.detach(|| self.0.to_string())
    }

    fn points<'py>(&self, py: Python<'py>) -> Bound<'py, PyArray1<f64>> {
        PyArray1::from_vec(py, self.0.points().as_flattened().to_vec())
    }

    fn agglomerates<'py>(
        &self,
        py: Python<'py>,
        depth: usize,
    ) -> PyResult<Bound<'py, PyArray1<i64>>> {
        let owners = py.detach(|| self.0.agglomerates(depth)).map_err(exception)?;
        Ok(PyArray1::from_vec(py, owners))
    }
}

/// A hash that is about as quick as reading the bytes.
#[pyfunction]
fn checksum(py: Python<'_>, bytes: Vector<'_, u8>) -> PyResult<u64> {
    let bytes = bytes.as_slice()?;
    Ok(py.detach(|| xxhash_rust::xxh3::xxh3_64(bytes)))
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
        "python/Cargo.toml",
        "python/core.rs",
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
    use super::{Hierarchy, checksum, library_source};
}
