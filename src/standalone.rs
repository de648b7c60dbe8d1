//! The Rust interface, which needs no PETSc.

use crate::error::{Error, Result, catching};
use crate::matrix::{Csr, Index, Operator};
use crate::multigrid::{Hierarchy, Problem};
use crate::options::Options;
use crate::parallel::Serial;
use sprs::{CsMatViewI, SpIndex};
use std::fmt;

/// An approximate inverse of a symmetric definite matrix, for use in the conjugate gradient method.
///
/// It keeps no reference to the matrix. Printing it gives its table of levels.
pub struct Preconditioner {
    hierarchy: Hierarchy,
    rows: usize,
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
        let rows = matrix.rows();
        if rows != matrix.cols() {
            return Err(Error::NotSquare(rows, matrix.cols()));
        } else if rows.max(matrix.nnz()) > i32::MAX as usize {
            return Err(Error::TooLarge("entries"));
        }
        catching(|| {
            let stored = Csr::new(
                matrix.proper_indptr().iter().map(|start| start.index() as Index).collect(),
                matrix.indices().iter().map(|column| column.index() as Index).collect(),
                matrix.data().into(),
            );
            let local = if matrix.is_csr() { stored } else { stored.transpose() };
            let operator = &Operator::new(&Serial, local, Csr::empty(), Vec::new());
            let problem = Problem {
                operator,
                dimension: D,
                coordinates: points.as_flattened(),
                components: None,
                cells: None,
            };
            Ok(Self { hierarchy: Hierarchy::new(&Serial, problem, options)?, rows })
        })
    }

    /// Sets `x` to an approximate solution for the right-hand side `b`, by one multigrid cycle.
    ///
    /// # Errors
    /// If either vector's length is not the matrix's size.
    pub fn apply(&mut self, b: &[f64], x: &mut [f64]) -> Result<(), Error> {
        if [b.len(), x.len()] != [self.rows; 2] {
            let (b, x, rows) = (b.len(), x.len(), self.rows);
            return Err(Error::Input(format!(
                "got vectors of {b} and {x} entries: give both {rows}, one per row"
            )));
        }
        catching(|| self.hierarchy.apply(&Serial, false, b, x))
    }

    /// The number of levels, counting the finest.
    pub fn levels(&self) -> usize {
        self.hierarchy.level_count()
    }
}

impl fmt::Display for Preconditioner {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.hierarchy.report(&Serial).join("\n"))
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
