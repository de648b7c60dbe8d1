//! `r3mg._core`: the Rust interface, for arrays that `r3mg` has brought into shape.

use include_dir::{Dir, include_dir};
use numpy::{PyArray1, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::exceptions::{PyMemoryError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use r3mg::{Error, Geometry, Options, Preconditioner, SparseMatrix};
use std::sync::{Mutex, MutexGuard, PoisonError};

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
    Narrow(Vector<'py, i32>, Vector<'py, i32>, Vector<'py>),
    Wide(Vector<'py, i64>, Vector<'py, i64>, Vector<'py>),
}

impl Csr<'_> {
    /// Checks the matrix and lends it to `work`, both without the GIL.
    fn detached<T: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&SparseMatrix<'_>) -> Result<T, Error> + Send,
    ) -> PyResult<T> {
        macro_rules! run {
            ($($array:ident),*) => {{
                $(let $array = $array.as_slice()?;)*
                py.detach(|| work(&SparseMatrix::from_csr($($array),*)?)).map_err(exception)
            }};
        }
        match self {
            Self::Narrow(starts, columns, values) => run!(starts, columns, values),
            Self::Wide(starts, columns, values) => run!(starts, columns, values),
        }
    }
}

/// A cycle works in the hierarchy's own vectors, so threads take turns.
#[pyclass(frozen, module = "r3mg._core")]
struct Hierarchy(Mutex<Preconditioner>);

impl Hierarchy {
    fn lock(&self) -> MutexGuard<'_, Preconditioner> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[pymethods]
impl Hierarchy {
    #[new]
    fn new(
        py: Python<'_>,
        matrix: Csr<'_>,
        points: Option<PyReadonlyArray2<'_, f64>>,
        components: Option<Vector<'_, u8>>,
        block_size: usize,
        keep_points: bool,
        options: Vec<(String, String)>,
    ) -> PyResult<Self> {
        let mut parsed = Options::default();
        options.iter().try_for_each(|(name, value)| parsed.set(name, value)).map_err(exception)?;
        let mut geometry = Geometry::default().block_size(block_size).keep_points(keep_points);
        if let Some(points) = &points {
            geometry = geometry.coordinates(points.shape()[1], points.as_slice()?);
        }
        if let Some(components) = &components {
            geometry = geometry.components(components.as_slice()?);
        }
        let built = matrix.detached(py, |a| Preconditioner::with_geometry(a, geometry, &parsed))?;
        Ok(Self(Mutex::new(built)))
    }

    fn update(&self, py: Python<'_>, matrix: Csr<'_>) -> PyResult<()> {
        matrix.detached(py, |matrix| self.lock().update(matrix))
    }

    fn apply(&self, b: Vector<'_>, x: &Bound<'_, PyArray1<f64>>, transposed: bool) -> PyResult<()> {
        let (py, mut x) = (x.py(), x.try_readwrite()?);
        let (b, x) = (b.as_slice()?, x.as_slice_mut()?);
        let apply =
            if transposed { Preconditioner::apply_transposed } else { Preconditioner::apply };
        py.detach(|| apply(&mut self.lock(), b, x)).map_err(exception)
    }

    /// Returns the true residual, and the history. `proceed` is told each iteration's number and residual.
    fn conjugate_gradient(
        &self,
        matrix: Csr<'_>,
        b: Vector<'_>,
        x: &Bound<'_, PyArray1<f64>>,
        rtol: f64,
        proceed: Py<PyAny>,
    ) -> PyResult<(f64, Vec<f64>)> {
        let (py, mut x) = (x.py(), x.try_readwrite()?);
        let (b, x, mut raised) = (b.as_slice()?, x.as_slice_mut()?, None);
        let report = matrix.detached(py, |matrix| {
            self.lock().solve_while(matrix, b, x, rtol, |iterations, residual| {
                let answer =
                    Python::attach(|py| proceed.call1(py, (iterations, residual))?.is_truthy(py));
                answer.map_err(|error| raised = Some(error)).unwrap_or(false)
            })
        })?;
        raised.map_or(Ok((report.residual, report.history)), Err)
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
    static SOURCE: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/../src");
    let mut files: Vec<(String, &[u8])> = vec![
        ("Cargo.toml".into(), include_bytes!("../Cargo.toml")),
        ("Cargo.lock".into(), include_bytes!("../Cargo.lock")),
        ("build.rs".into(), include_bytes!("../build.rs")),
    ];
    let mut folders = vec![&SOURCE];
    while let Some(folder) = folders.pop() {
        folders.extend(folder.dirs());
        files.extend(
            folder.files().map(|file| (format!("src/{}", file.path().display()), file.contents())),
        );
    }
    files
}

#[pymodule]
mod _core {
    #[pymodule_export]
    use super::{Hierarchy, library_source};
}
