//! `r3mg._core`: the Rust interface, for arrays that `r3mg` has brought into shape.

mod device;
mod interpreter;
mod source;

use device::{View, Views};
use interpreter::{Interpreter, exception};
use numpy::{
    PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods,
};
use pyo3::prelude::*;
use r3mg_core::host::Application;
use r3mg_core::{
    Error, Geometry, Loads, Operator, Options, Preconditioner, Report, Solve, SparseMatrix,
    Transfer,
};

type Vector<'py, T = f64> = PyReadonlyArray1<'py, T>;

/// Row starts, columns and values.
#[derive(FromPyObject)]
enum Csr<'py> {
    Short(Vector<'py, i32>, Vector<'py, i32>, Vector<'py>),
    Long(Vector<'py, i64>, Vector<'py, i64>, Vector<'py>),
    /// With a real and an imaginary part in each row of the values.
    Complex(Vector<'py, i64>, Vector<'py, i64>, Columns<'py>),
    Device(Views),
}

/// The same for a matrix that is not square, and its width.
type Rectangle<'py> = (Vector<'py, i64>, Vector<'py, i64>, Vector<'py>, usize);

fn transfer((starts, columns, values, width): &Rectangle<'_>) -> PyResult<Transfer> {
    Transfer::from_csr(starts.as_slice()?, columns.as_slice()?, values.as_slice()?, *width)
        .map_err(exception)
}

/// Vectors as the columns of an array, in either order.
type Columns<'py> = PyReadonlyArray2<'py, f64>;

fn layout(columns: &Columns<'_>) -> Loads {
    loads(columns.shape()[1], columns.is_fortran_contiguous())
}

fn loads(count: usize, is_by_columns: bool) -> Loads {
    if is_by_columns { Loads::by_columns(count) } else { Loads::by_rows(count) }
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
            Self::Complex(starts, columns, values) => {
                let (starts, columns, values) =
                    (starts.as_slice()?, columns.as_slice()?, values.as_slice()?);
                Interpreter::detached(py, |python| {
                    work(
                        &SparseMatrix::from_complex_csr(starts, columns, values.as_chunks().0)?,
                        python,
                    )
                })
            }
            &Self::Device(views) => Interpreter::detached(py, |python| {
                work(&SparseMatrix::on_device(views.matrix()?), python)
            }),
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
    owners: Option<Vector<'py, u32>>,
    schur: Option<Csr<'py>>,
    gradient: Option<Rectangle<'py>>,
    interpolation: Vec<Rectangle<'py>>,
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

impl Request {
    /// Lends `solve` the core's form of this.
    fn run(
        &self,
        python: &Interpreter,
        loads: Loads,
        solve: impl FnOnce(Solve<'_>) -> Result<Vec<Report>, Error>,
    ) -> Result<Vec<Outcome>, Error> {
        let mut proceed = |iterations: usize, residual: f64| {
            let tell = |callback: &Py<PyAny>| {
                python.call(|py| callback.call1(py, (iterations, residual)).map(drop))
            };
            self.callback.as_ref().is_none_or(tell)
        };
        let (mut how, is_interrupted) = (Solve::default(), || python.is_interrupted());
        (how.loads, how.transpose) = (loads, self.transpose);
        (how.stopping.rtol, how.stopping.atol, how.stopping.iterations) =
            (self.rtol, self.atol, self.iterations);
        how.proceed = Some(&mut proceed);
        how.is_interrupted = &is_interrupted;
        Ok(solve(how)?.into_iter().map(Outcome::from).collect())
    }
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
    is_indefinite: bool,
}

impl From<Report> for Outcome {
    fn from(report: Report) -> Self {
        let Report {
            converged, iterations, residual, error, history, failure, is_indefinite, ..
        } = report;
        Self { converged, iterations, residual, error, history, failure, is_indefinite }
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
        if let Some(owners) = &unknowns.owners {
            geometry = geometry.owners(owners.as_slice()?);
        }
        let schur = unknowns
            .schur
            .as_ref()
            .map(|own| own.detached(py, |matrix, _| matrix.copied()))
            .transpose()?;
        if let Some(schur) = &schur {
            geometry = geometry.schur(schur);
        }
        let gradient = unknowns.gradient.as_ref().map(transfer).transpose()?;
        if let Some(gradient) = &gradient {
            geometry = geometry.gradient(gradient);
        }
        let interpolation =
            unknowns.interpolation.iter().map(transfer).collect::<PyResult<Vec<_>>>()?;
        geometry = geometry.interpolation(&interpolation);
        let built = matrix.detached(py, |matrix, python| {
            Preconditioner::interruptible(matrix, geometry, &parsed, &|| python.is_interrupted())
        })?;
        Ok(Self(built))
    }

    fn updated(
        &self,
        py: Python<'_>,
        matrix: Csr<'_>,
        points: Option<Columns<'_>>,
    ) -> PyResult<Self> {
        let points = points
            .as_ref()
            .map(|own| own.as_slice().map(|all| (own.shape()[1], all)))
            .transpose()?;
        matrix.detached(py, |matrix, python| {
            let is_interrupted = &|| python.is_interrupted();
            Ok(Self(match points {
                Some((dimension, all)) => self.0.moved(matrix, dimension, all, is_interrupted)?,
                None => self.0.updated(matrix, is_interrupted)?,
            }))
        })
    }

    fn is_for(&self, py: Python<'_>, matrix: Csr<'_>) -> PyResult<bool> {
        matrix.detached(py, |matrix, _| Ok(self.0.is_for(matrix)))
    }

    fn warnings(&self) -> Vec<String> {
        self.0.warnings()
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
            request.run(python, loads, |how| self.0.solve_with(operator, b, x, how))
        };
        match action {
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
        }
    }

    /// The `layout` is the number of loads, and whether each is in one piece.
    fn apply_in_place(
        &self,
        py: Python<'_>,
        vectors: [View; 2],
        layout: (usize, bool),
        transposed: bool,
    ) -> PyResult<()> {
        let [b, x] = vectors;
        let (how, loads) = (Application { transposed, single: false }, loads(layout.0, layout.1));
        Interpreter::detached(py, |_| {
            self.0.cycle_on_device(how, &b.vector(b, "b")?, &x.vector(b, "x")?, loads)
        })
    }

    fn solve_in_place(
        &self,
        py: Python<'_>,
        matrix: Views,
        vectors: [View; 2],
        layout: (usize, bool),
        request: Request,
    ) -> PyResult<Vec<Outcome>> {
        let [b, x] = vectors;
        Interpreter::detached(py, |python| {
            let (b, x) = (b.vector(matrix.0, "the right-hand side")?, x.vector(matrix.0, "x0")?);
            request.run(python, loads(layout.0, layout.1), |how| {
                self.0.solve_on_device(matrix.matrix()?, &b, &x, how)
            })
        })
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

#[pymodule]
mod _core {
    #[pymodule_export]
    use super::{
        Hierarchy, checksum, device::download, device::follow, device::stream, device::take_peak,
        device::upload, source::library_source,
    };
}
