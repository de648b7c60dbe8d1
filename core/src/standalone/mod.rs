//! The Rust interface, which needs no PETSc.

mod input;
mod solve;

pub use input::{Geometry, SparseMatrix};

use crate::error::{Error, Result, catching};
use crate::matrix::Operator;
use crate::memory::Collect;
use crate::multigrid::{Host, Unknowns};
use crate::options::{CoordinateSource, Options};
use crate::parallel::{Communicator, Serial};
use crate::solver::{Application, Loads, Matrix, Solver};
use crate::survey::{Candidates, Coordinates, MAX_COMPONENTS, rigid_body_points};
use sprs::{CsMatViewI, SpIndex};
use std::cell::RefCell;
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// An approximate inverse of a symmetric definite matrix, for use in any Krylov method.
///
/// It keeps no reference to the matrix. Printing it gives what was chosen, and its table of levels.
pub struct Preconditioner {
    /// A slow solve may put a better one in its place. After an update that failed, why there is none.
    solver: Mutex<Result<Arc<Solver>>>,
    rows: usize,
    /// Those of the matrix that it was set up for.
    pattern: u64,
    fingerprint: u64,
    kept_points: Vec<[f64; 3]>,
    /// What a new setup needs.
    options: Options,
    points: Option<(usize, Vec<f64>)>,
    source: &'static str,
    components: Option<Vec<u8>>,
    near_null: Option<Candidates>,
    block_size: usize,
    keep_points: bool,
}

/// A program without ranks, and its ways to stop the work.
struct Caller<'a> {
    is_interrupted: &'a dyn Fn() -> bool,
    proceed: RefCell<&'a mut dyn FnMut(usize, f64) -> bool>,
}

impl Host for Caller<'_> {
    fn comm(&self) -> &dyn Communicator {
        &Serial
    }
    fn is_interrupted(&self) -> bool {
        (self.is_interrupted)()
    }
    fn allows_iteration(&self, iterations: usize, residual: f64) -> bool {
        self.proceed.borrow_mut()(iterations, residual)
    }
}

/// `OMP_NUM_THREADS`, or else the cores that the process may use.
fn available_threads() -> usize {
    let asked = std::env::var("OMP_NUM_THREADS")
        .ok()
        .and_then(|text| text.split(',').next()?.trim().parse().ok());
    asked.or_else(|| std::thread::available_parallelism().ok()).map_or(1, usize::from).min(1024)
}

impl Preconditioner {
    /// Builds the preconditioner of `matrix`, whose unknowns lie at `points` in `D` dimensions.
    ///
    /// For a vector problem, give one point per row or one per block of rows.
    ///
    /// # Errors
    /// If the input is inconsistent or the matrix is not definite; the [`Error`] says what to do.
    ///
    /// ```
    /// # use r3mg_core as r3mg;
    /// let matrix = sprs::CsMat::<f64>::eye(3);
    /// let too_few = [[0.0], [1.0]];
    /// let outcome = r3mg::Preconditioner::new(matrix.view(), &too_few, &Default::default());
    /// assert!(matches!(outcome, Err(r3mg::Error::PointCount { .. })));
    /// ```
    pub fn new<I: SpIndex, Iptr: SpIndex, const D: usize>(
        matrix: CsMatViewI<'_, f64, I, Iptr>,
        points: &[[f64; D]],
        options: &Options,
    ) -> Result<Self, Error> {
        Self::with_geometry(
            &SparseMatrix::from_sprs(matrix)?,
            Geometry::default().points(points),
            options,
        )
    }

    /// Like [`Self::new`], with points made up from the matrix. True ones make it faster.
    ///
    /// # Errors
    /// As for [`Self::new`].
    pub fn without_points<I: SpIndex, Iptr: SpIndex>(
        matrix: CsMatViewI<'_, f64, I, Iptr>,
        options: &Options,
    ) -> Result<Self, Error> {
        Self::with_geometry(&SparseMatrix::from_sprs(matrix)?, Geometry::default(), options)
    }

    /// Builds the preconditioner from the slices that [`SparseMatrix::from_csr`] takes.
    ///
    /// # Errors
    /// As for that, and for [`Self::new`].
    pub fn from_csr<Iptr: SpIndex, I: SpIndex>(
        starts: &[Iptr],
        columns: &[I],
        values: &[f64],
        geometry: Geometry<'_>,
        options: &Options,
    ) -> Result<Self, Error> {
        Self::with_geometry(&SparseMatrix::from_csr(starts, columns, values)?, geometry, options)
    }

    /// Builds the preconditioner of `matrix`, with whatever is known of its unknowns.
    ///
    /// # Errors
    /// As for [`Self::new`].
    pub fn with_geometry(
        matrix: &SparseMatrix<'_>,
        geometry: Geometry<'_>,
        options: &Options,
    ) -> Result<Self, Error> {
        Self::interruptible(matrix, geometry, options, &|| false)
    }

    /// Like [`Self::with_geometry`]. It asks `is_interrupted` often, on this thread.
    ///
    /// # Errors
    /// As for [`Self::new`], and [`Error::Interrupted`] once the answer is yes.
    pub fn interruptible(
        matrix: &SparseMatrix<'_>,
        geometry: Geometry<'_>,
        options: &Options,
        is_interrupted: &dyn Fn() -> bool,
    ) -> Result<Self, Error> {
        let Geometry { points, components, near_null, block_size, keep_points } = geometry;
        if let Some(component) =
            components.and_then(|all| all.iter().find(|&&c| usize::from(c) >= MAX_COMPONENTS))
        {
            return Err(Error::Components(format!(
                "a row has component {component}: number the components from 0 to {}",
                MAX_COMPONENTS - 1
            )));
        } else if block_size > MAX_COMPONENTS || !matrix.rows().is_multiple_of(block_size.max(1)) {
            return Err(Error::Components(format!(
                "the block size cannot be {block_size}: give one up to {MAX_COMPONENTS} that divides the {} rows",
                matrix.rows()
            )));
        }
        catching(|| {
            let (rows, mut options) = (matrix.rows(), options.clone());
            // The published method's results depend on the partition, so it takes threads only if asked.
            options.threads = options.threads.or_else(|| options.adapts().then(available_threads));
            let near_null = near_null.map(|(values, layout)| {
                layout
                    .check(rows, values.len(), "the near-null space")
                    .map_err(|error| Error::NearNull(error.to_string()))?;
                let steps = layout.steps(rows);
                Candidates::new(rows, layout.count, |row, vector| {
                    values[row * steps[0] + vector * steps[1]]
                })
            });
            let mut built = Self {
                solver: Err(Error::Internal("there has been no setup".into())).into(),
                rows,
                pattern: matrix.pattern,
                fingerprint: 0,
                kept_points: Vec::new(),
                options,
                points: points
                    .map(|(dimension, values)| (dimension, values.iter().copied().to_vec())),
                source: "the caller",
                components: components.map(|all| all.iter().copied().to_vec()),
                near_null: near_null.transpose()?,
                block_size,
                keep_points,
            };
            built.find_points(matrix);
            built.update_interruptible(matrix, is_interrupted).map(|()| built)
        })
    }

    /// Takes the points from rigid-body modes, if there are no others.
    fn find_points(&mut self, matrix: &SparseMatrix<'_>) {
        let seeks = self.points.is_none() && self.options.source() != CoordinateSource::Matrix;
        if let Some(modes) = self.near_null.as_ref().filter(|_| seeks) {
            let operator = Operator::serial(matrix.csr.borrowed());
            let fits = |(dimension, values): &(usize, Vec<f64>)| {
                crate::host::fit(&Serial, &operator, Coordinates { dimension: *dimension, values })
            };
            (self.points, self.source) =
                (rigid_body_points(&Serial, &operator, modes).filter(fits), "near-null space");
        }
    }

    fn unknowns(&self) -> Unknowns<'_> {
        Unknowns {
            coordinates: self
                .points
                .as_ref()
                .map(|(dimension, values)| Coordinates { dimension: *dimension, values }),
            components: self.components.as_deref(),
            near_null: self.near_null.as_ref(),
            block_size: self.block_size,
            cells: None,
            keep_points: self.keep_points,
        }
    }

    fn slot(&self) -> MutexGuard<'_, Result<Arc<Solver>>> {
        self.solver.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn solver(&self) -> Result<Arc<Solver>> {
        self.slot().clone()
    }

    /// Takes a new `matrix` for the same unknowns. If only its values are new, and it still
    /// converges as well, the agglomerates and prolongations are kept, unless `reuse_interpolation` is false.
    ///
    /// # Errors
    /// As for [`Self::new`]. If the values are at fault, nothing can be applied until an update succeeds.
    pub fn update(&mut self, matrix: &SparseMatrix<'_>) -> Result<(), Error> {
        self.update_interruptible(matrix, &|| false)
    }

    /// Like [`Self::update`]. It asks `is_interrupted` often, on this thread.
    ///
    /// # Errors
    /// As for [`Self::interruptible`].
    pub fn update_interruptible(
        &mut self,
        matrix: &SparseMatrix<'_>,
        is_interrupted: &dyn Fn() -> bool,
    ) -> Result<(), Error> {
        if matrix.rows() != self.rows {
            let (given, rows) = (matrix.rows(), self.rows);
            return Err(Error::Input(format!(
                "the new matrix has {given} rows, not {rows}: build a new preconditioner"
            )));
        }
        let reuses =
            matrix.pattern == self.pattern && self.options.reuse_interpolation != Some(false);
        let old = std::mem::replace(
            &mut *self.slot(),
            Err(Error::Internal("a setup did not end".into())),
        );
        let old = old.ok().and_then(Arc::into_inner).filter(|_| reuses);
        (self.pattern, self.fingerprint) = (matrix.pattern, matrix.fingerprint());
        let (proceed, matrix) = (&mut |_, _| true, Matrix::Serial(&matrix.csr));
        let host = &Caller { is_interrupted, proceed: RefCell::new(proceed) };
        let built = catching(|| {
            let solver = match old {
                Some(old) => old.refresh(host, matrix, &self.options, || Ok(self.unknowns()))?,
                None => Solver::new(host, matrix, self.unknowns(), &self.options)?,
            };
            Ok((solver.points(), Arc::new(solver)))
        });
        let solver = built.map(|(points, solver)| {
            self.kept_points = points;
            solver
        });
        self.slot().clone_from(&solver);
        solver.map(drop)
    }

    /// Sets `x` to an approximate solution for the right-hand side `b`, by one multigrid cycle.
    /// It is linear in `b`, whatever the precision of its storage.
    ///
    /// # Errors
    /// If either vector's length is not the matrix's size.
    pub fn apply(&mut self, b: &[f64], x: &mut [f64]) -> Result<(), Error> {
        self.apply_many(b, x, Loads::ONE)
    }

    /// Like [`Self::apply`], for the transpose. That differs only if the matrix is unsymmetric.
    ///
    /// # Errors
    /// As for [`Self::apply`].
    pub fn apply_transposed(&mut self, b: &[f64], x: &mut [f64]) -> Result<(), Error> {
        self.apply_many_transposed(b, x, Loads::ONE)
    }

    /// Like [`Self::apply`] for several `loads`, eight of which share each pass over the levels.
    /// Several threads may call it at once.
    ///
    /// # Errors
    /// If either slice's length does not fit.
    pub fn apply_many(&self, b: &[f64], x: &mut [f64], loads: Loads) -> Result<(), Error> {
        self.cycle(Application::default(), b, x, loads)
    }

    /// Like [`Self::apply_many`], for the transpose.
    ///
    /// # Errors
    /// As for that.
    pub fn apply_many_transposed(
        &self,
        b: &[f64],
        x: &mut [f64],
        loads: Loads,
    ) -> Result<(), Error> {
        self.cycle(Application { transposed: true, single: false }, b, x, loads)
    }

    fn check_lengths(&self, b: &[f64], x: &[f64], loads: Loads) -> Result<()> {
        loads.check(self.rows, b.len(), "the right-hand side")?;
        loads.check(self.rows, x.len(), "the solution")
    }

    /// For r3mg's own crates.
    #[doc(hidden)]
    pub fn cycle(&self, how: Application, b: &[f64], x: &mut [f64], loads: Loads) -> Result<()> {
        self.check_lengths(b, x, loads)?;
        catching(|| self.solver()?.apply(&Serial, how, (b, loads), (x, loads)))
    }

    /// The number of levels, counting the finest.
    pub fn levels(&self) -> usize {
        self.solver().map_or(0, |solver| solver.levels())
    }

    /// The point of each row, given or made up and padded with zeros, if [`Geometry::keep_points`].
    pub fn points(&self) -> &[[f64; 3]] {
        &self.kept_points
    }

    /// Each row's agglomerate, or -1 if it is in none. A `depth` of 0 gives the smallest agglomerates.
    ///
    /// # Errors
    /// If the level at that depth has no coarser one.
    pub fn agglomerates(&self, depth: usize) -> Result<Vec<i64>, Error> {
        match self.solver() {
            Ok(solver) if depth < solver.levels() - 1 => catching(|| solver.owners(&Serial, depth)),
            Ok(_) => Err(Error::Input(format!(
                "there are no agglomerates at depth {depth}: give one below {}",
                self.levels() - 1
            ))),
            Err(error) => Err(error),
        }
    }
}

impl fmt::Display for Preconditioner {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match catching(|| self.solver()?.report(&Serial, self.points.as_ref().map(|_| self.source)))
        {
            Ok(lines) => formatter.write_str(&lines.join("\n")),
            Err(error) => write!(formatter, "setup failed: {error}"),
        }
    }
}

impl fmt::Debug for Preconditioner {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Preconditioner")
            .field("rows", &self.rows)
            .field("levels", &self.levels())
            .finish()
    }
}
