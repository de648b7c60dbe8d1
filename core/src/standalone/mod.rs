//! The Rust interface, which needs no PETSc.

mod geometry;
mod input;
mod solve;

pub use geometry::Geometry;
pub use input::SparseMatrix;
pub use solve::{Operator, Solve};

use crate::error::{Error, Result, catching};
use crate::machine;
use crate::memory::Collect;
use crate::multigrid::Host;
use crate::options::Options;
use crate::parallel::{Communicator, Serial};
use crate::solver::{Application, KeptGeometry, Loads, Solver};
use crate::survey::Coordinates;
use r3mg_gpu as gpu;
use sprs::{CsMatViewI, SpIndex};
use std::cell::RefCell;
use std::fmt;
use std::sync::Arc;

/// An approximate inverse of a matrix, to solve with or for use in any Krylov method.
///
/// It keeps no reference to the matrix. Printing it gives what was chosen, and its table of levels.
pub struct Preconditioner {
    solver: Solver,
    /// Those of the matrix that it was set up for.
    rows: usize,
    is_complex: bool,
    base: usize,
    pattern: u64,
    fingerprint: u64,
    is_from_one_triangle: bool,
    kept_points: Vec<[f64; 3]>,
}

/// A program without ranks, and its ways to stop the work.
struct Caller<'a> {
    base: usize,
    is_interrupted: &'a dyn Fn() -> bool,
    proceed: RefCell<Option<&'a mut dyn FnMut(usize, f64) -> bool>>,
}

impl Host for Caller<'_> {
    fn comm(&self) -> &dyn Communicator {
        &Serial
    }
    fn base(&self) -> usize {
        self.base
    }
    fn is_interrupted(&self) -> bool {
        (self.is_interrupted)()
    }
    fn allows_iteration(&self, iterations: usize, residual: f64) -> bool {
        self.proceed.borrow_mut().as_mut().is_none_or(|proceed| proceed(iterations, residual))
    }
}

impl Preconditioner {
    /// Builds the preconditioner of `matrix`, whose unknowns lie at `points` in `D` dimensions.
    ///
    /// For a vector problem, give one point per row or one per block of rows.
    ///
    /// # Errors
    /// If the input is inconsistent or the matrix is not finite; the [`Error`] says what to do.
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
        let mut options = options.clone();
        // The published method's results depend on the partition, so it takes threads only if asked.
        options.threads = options.threads.or_else(|| options.adapts().then(machine::threads));
        catching(|| {
            let geometry = Arc::new(geometry.kept(matrix, &options)?);
            Self::built(matrix, &geometry, is_interrupted, |host| {
                Solver::new(host, matrix.source(), geometry.clone(), &options)
            })
        })
    }

    /// With the solver that `set_up` makes for `matrix`.
    fn built(
        matrix: &SparseMatrix<'_>,
        geometry: &KeptGeometry,
        is_interrupted: &dyn Fn() -> bool,
        set_up: impl FnOnce(&dyn Host) -> Result<Solver>,
    ) -> Result<Self> {
        let SparseMatrix { pattern, base, .. } = *matrix;
        if let Some(given) = &geometry.null_space
            && !given.is_null_for(&mut matrix.action())?
        {
            return Err(Error::NearNull(
                "the matrix does not annihilate the null space: check it, or give it as the near-null space".into(),
            ));
        }
        let solver =
            set_up(&Caller { base, is_interrupted, proceed: None.into() }).map_err(|error| {
                match error {
                    Error::NonFiniteCoordinate(point) => Error::NonFiniteCoordinate(point + base),
                    error => error,
                }
            })?;
        let (kept_points, fingerprint) = (solver.setup().points(), matrix.fingerprint());
        Ok(Self {
            solver,
            rows: matrix.rows(),
            is_complex: matrix.is_complex(),
            base,
            pattern,
            fingerprint,
            is_from_one_triangle: matrix.is_one_triangle(),
            kept_points,
        })
    }

    /// Takes a new `matrix` for the same unknowns. If only its values are new, and it still
    /// converges as well, the agglomerates and prolongations are kept, unless `reuse_interpolation` is false.
    /// A preconditioner that is only used to solve puts off even that work, for as long as that pays.
    ///
    /// # Errors
    /// As for [`Self::new`]. The preconditioner then stays as it was.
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
        self.updated(matrix, is_interrupted).map(|updated| *self = updated)
    }

    /// What [`Self::update_interruptible`] would make of it. This one stays as it is, for any thread that
    /// is still using it, and the two share what they have in common.
    ///
    /// # Errors
    /// As for that.
    pub fn updated(
        &self,
        matrix: &SparseMatrix<'_>,
        is_interrupted: &dyn Fn() -> bool,
    ) -> Result<Self, Error> {
        self.following(matrix, None, is_interrupted)
    }

    /// Like [`Self::updated`], where the unknowns have moved to these `coordinates`, of this `dimension`.
    ///
    /// # Errors
    /// As for that.
    pub fn moved(
        &self,
        matrix: &SparseMatrix<'_>,
        dimension: usize,
        coordinates: &[f64],
        is_interrupted: &dyn Fn() -> bool,
    ) -> Result<Self, Error> {
        catching(|| {
            let old = self.solver.geometry();
            // The setup may be put off, and its errors must not be.
            let rows = old.points.as_ref().map_or(self.rows, |own| own.1.len() / own.0.max(1));
            Coordinates { dimension, values: coordinates }.rows_per_point(rows)?;
            let points = Some((dimension, Arc::new(coordinates.iter().copied().to_vec())));
            let geometry = KeptGeometry { points, source: Some("the caller"), ..old.clone() };
            self.following(matrix, Some(Arc::new(geometry)), is_interrupted)
        })
    }

    fn following(
        &self,
        matrix: &SparseMatrix<'_>,
        geometry: Option<Arc<KeptGeometry>>,
        is_interrupted: &dyn Fn() -> bool,
    ) -> Result<Self> {
        if matrix.rows() != self.rows {
            let (given, rows) = (matrix.rows(), self.rows);
            return Err(Error::Input(format!(
                "the new matrix has {given} rows, not {rows}: build a new preconditioner"
            )));
        }
        self.check_kind(matrix)?;
        let options = self.solver.options();
        let reuses = matrix.pattern == self.pattern && options.reuse_interpolation != Some(false);
        catching(|| {
            Self::built(matrix, self.solver.geometry(), is_interrupted, |host| {
                self.solver.updated(host, matrix.source(), reuses, geometry)
            })
        })
    }

    fn check_kind(&self, matrix: &SparseMatrix<'_>) -> Result<()> {
        match matrix.is_complex() == self.is_complex {
            true => Ok(()),
            false => Err(Error::Input(
                "only one of the matrix and the preconditioner is complex: give both as complex"
                    .into(),
            )),
        }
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

    fn check_lengths(&self, b: usize, x: usize, loads: Loads) -> Result<()> {
        loads.check(self.length(), b, "the right-hand side")?;
        loads.check(self.length(), x, "the solution")
    }

    /// The numbers in a vector.
    fn length(&self) -> usize {
        self.rows * (1 + usize::from(self.is_complex))
    }

    /// For r3mg's own crates.
    #[doc(hidden)]
    pub fn cycle(&self, how: Application, b: &[f64], x: &mut [f64], loads: Loads) -> Result<()> {
        self.check_lengths(b.len(), x.len(), loads)?;
        catching(|| self.solver.apply(&Serial, how, (b, loads), (x, loads)))
    }

    /// Likewise, for vectors on a device.
    #[doc(hidden)]
    pub fn cycle_on_device(
        &self,
        how: Application,
        b: &gpu::Vector,
        x: &gpu::Vector,
        loads: Loads,
    ) -> Result<()> {
        self.check_lengths(b.len(), x.len(), loads)?;
        catching(|| self.solver.apply_on_device(&Serial, how, (b, loads), (x, loads)))
    }

    /// The number of levels, counting the finest.
    pub fn levels(&self) -> usize {
        self.solver.setup().levels()
    }

    /// Whether the matrix has entries on only one side of its diagonal. It is solved as it is, though it
    /// is more likely to be half of a symmetric one. The view warns of that.
    pub fn is_from_one_triangle(&self) -> bool {
        self.is_from_one_triangle
    }

    /// Whether `matrix` seems to be the one that it was built for. It is for r3mg's own crates.
    #[doc(hidden)]
    pub fn is_for(&self, matrix: &SparseMatrix<'_>) -> bool {
        matrix.fingerprint() == self.fingerprint
    }

    /// Doubts about the input, which the view has too. It is for r3mg's own crates.
    #[doc(hidden)]
    pub fn warnings(&self) -> Vec<String> {
        self.solver.setup().warnings()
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
        let setup = self.solver.setup();
        match setup.levels() - 1 {
            coarsest if depth < coarsest => catching(|| setup.owners(&Serial, depth)),
            coarsest => Err(Error::Input(format!(
                "there are no agglomerates at depth {depth}: give one below {coarsest}"
            ))),
        }
    }
}

impl fmt::Display for Preconditioner {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_from_one_triangle {
            writeln!(
                formatter,
                "warning: the matrix is triangular: if it stands for a symmetric one, give both triangles"
            )?;
        }
        match catching(|| self.solver.view(&Serial)) {
            Ok(lines) => formatter.write_str(&lines.join("\n")),
            Err(error) => write!(formatter, "there is no view: {error}"),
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
