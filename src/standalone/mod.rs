//! The Rust interface, which needs no PETSc.

mod input;
mod solve;

pub use input::{Geometry, SparseMatrix};
pub use solve::Report;

use crate::error::{Error, Result, catching};
use crate::matrix::{Csr, Operator};
use crate::memory::Collect;
use crate::multigrid::{Application, Hierarchy, Problem};
use crate::options::Options;
use crate::parallel::Serial;
use crate::survey::{Coordinates, MAX_COMPONENTS};
use sprs::{CsMatViewI, SpIndex};
use std::fmt;

/// An approximate inverse of a symmetric definite matrix, for use in any Krylov method.
///
/// It keeps no reference to the matrix. Printing it gives its table of levels.
pub struct Preconditioner {
    /// Why there is none, after an update that failed.
    hierarchy: Result<Hierarchy>,
    rows: usize,
    pattern: u64,
    /// What a new setup needs.
    options: Options,
    points: Option<(usize, Vec<f64>)>,
    components: Option<Vec<u8>>,
    block_size: usize,
    keep_points: bool,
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
        let Geometry { points, components, block_size, keep_points } = geometry;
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
            let mut built = Self {
                hierarchy: Err(Error::Internal("there has been no setup".into())),
                rows: matrix.rows(),
                pattern: matrix.pattern,
                options: options.clone(),
                points: points
                    .map(|(dimension, values)| (dimension, values.iter().copied().to_vec())),
                components: components.map(|all| all.iter().copied().to_vec()),
                block_size,
                keep_points,
            };
            built.update(matrix).map(|()| built)
        })
    }

    /// Takes a new `matrix` for the same unknowns. If only its values are new, and have not moved too
    /// far, the agglomerates and prolongations are kept, unless `reuse_interpolation` is false.
    ///
    /// # Errors
    /// As for [`Self::new`]. If the values are at fault, nothing can be applied until an update succeeds.
    pub fn update(&mut self, matrix: &SparseMatrix<'_>) -> Result<(), Error> {
        if matrix.rows() != self.rows {
            let (given, rows) = (matrix.rows(), self.rows);
            return Err(Error::Input(format!(
                "the new matrix has {given} rows, not {rows}: build a new preconditioner"
            )));
        }
        let reuses =
            matrix.pattern == self.pattern && self.options.reuse_interpolation != Some(false);
        let old = std::mem::replace(
            &mut self.hierarchy,
            Err(Error::Internal("a setup did not end".into())),
        );
        let old = old.ok().filter(|_| reuses);
        self.pattern = matrix.pattern;
        self.hierarchy = catching(|| {
            let operator = &Operator::new(&Serial, matrix.borrowed(), Csr::empty(), Vec::new());
            if let Some(refreshed) =
                old.map(|old| old.refresh(&Serial, operator)).transpose()?.flatten()
            {
                return Ok(refreshed);
            }
            let problem = Problem {
                operator,
                coordinates: self
                    .points
                    .as_ref()
                    .map(|(dimension, values)| Coordinates { dimension: *dimension, values }),
                components: self.components.as_deref(),
                block_size: self.block_size,
                cells: None,
                keep_points: self.keep_points,
            };
            Hierarchy::new(&Serial, problem, &self.options)
        });
        self.hierarchy.as_ref().map(|_| ()).map_err(Error::clone)
    }

    /// Sets `x` to an approximate solution for the right-hand side `b`, by one multigrid cycle.
    /// It is linear in `b`, whatever the precision of its storage.
    ///
    /// # Errors
    /// If either vector's length is not the matrix's size.
    pub fn apply(&mut self, b: &[f64], x: &mut [f64]) -> Result<(), Error> {
        self.check_lengths(b, x)?;
        catching(|| self.cycle(Application::default(), b, x))
    }

    /// Like [`Self::apply`], for the transpose. That differs only if the matrix is unsymmetric.
    ///
    /// # Errors
    /// As for [`Self::apply`].
    pub fn apply_transposed(&mut self, b: &[f64], x: &mut [f64]) -> Result<(), Error> {
        self.check_lengths(b, x)?;
        catching(|| self.cycle(Application { transposed: true, ..Application::default() }, b, x))
    }

    fn check_lengths(&self, b: &[f64], x: &[f64]) -> Result<()> {
        let (b, x, rows) = (b.len(), x.len(), self.rows);
        ([b, x] == [rows; 2]).then_some(()).ok_or_else(|| {
            Error::Input(format!(
                "got vectors of {b} and {x} entries: give both {rows}, one per row"
            ))
        })
    }

    fn cycle(&mut self, how: Application, b: &[f64], x: &mut [f64]) -> Result<()> {
        self.hierarchy.as_mut().map_err(|error| error.clone())?.apply(&Serial, how, b, x)
    }

    /// The number of levels, counting the finest.
    pub fn levels(&self) -> usize {
        self.hierarchy.as_ref().map_or(0, Hierarchy::level_count)
    }

    /// The point of each row, given or made up and padded with zeros, if [`Geometry::keep_points`].
    pub fn points(&self) -> &[[f64; 3]] {
        self.hierarchy.as_ref().map_or(&[], Hierarchy::points)
    }

    /// Each row's agglomerate, or -1 if it is in none. A `depth` of 0 gives the smallest agglomerates.
    ///
    /// # Errors
    /// If the level at that depth has no coarser one.
    pub fn agglomerates(&self, depth: usize) -> Result<Vec<i64>, Error> {
        match &self.hierarchy {
            Ok(hierarchy) if depth < self.levels() - 1 => {
                catching(|| Ok(hierarchy.owners(&Serial, depth)))
            }
            Ok(_) => Err(Error::Input(format!(
                "there are no agglomerates at depth {depth}: give one below {}",
                self.levels() - 1
            ))),
            Err(error) => Err(error.clone()),
        }
    }
}

impl fmt::Display for Preconditioner {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.hierarchy {
            Ok(hierarchy) => formatter.write_str(
                &hierarchy.report(&Serial, self.points.as_ref().map(|_| "the caller")).join("\n"),
            ),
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
