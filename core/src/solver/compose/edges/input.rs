//! What the user tells of edge elements.

use crate::error::{Error, Result, catching};
use crate::memory::Collect;
use crate::parallel::Address;
use sprs::SpIndex;
use std::sync::Arc;

/// A matrix that takes nodal functions to edge elements, such as the discrete gradient.
#[derive(Clone, PartialEq)]
pub struct Transfer {
    /// The columns that this rank owns.
    pub(super) width: usize,
    starts: Arc<Vec<usize>>,
    entries: Arc<Vec<(Address, f64)>>,
}

impl Transfer {
    /// A copy of a matrix of this `width`, whose row `i` has the `columns` and `values` from `starts[i]`
    /// up to `starts[i + 1]`.
    ///
    /// # Errors
    /// If the slices are not those of such a matrix.
    pub fn from_csr<Iptr: SpIndex, I: SpIndex>(
        starts: &[Iptr],
        columns: &[I],
        values: &[f64],
        width: usize,
    ) -> Result<Self, Error> {
        catching(|| {
            let starts = starts.iter().map(|own| own.try_index().unwrap_or(usize::MAX)).to_vec();
            let fits = |column: &I| column.try_index().is_some_and(|own| own < width);
            if (starts.first(), starts.last()) != (Some(&0), Some(&values.len()))
                || !starts.is_sorted()
                || columns.len() != values.len()
                || width > i32::MAX as usize
                || !columns.iter().all(fits)
            {
                return Err(Error::Input(format!(
                    "the gradient or the interpolation is malformed: give row starts that ascend to its {} \
                     entries, and column numbers within its {width} columns",
                    values.len()
                )));
            }
            let entries = columns.iter().zip(values).map(|(j, &a)| (Address::new(0, j.index()), a));
            Ok(Self::distributed(width, starts, entries.to_vec()))
        })
    }

    /// From one rank's rows, which are known to be sound. It is for r3mg's own crates.
    #[doc(hidden)]
    pub fn distributed(width: usize, starts: Vec<usize>, entries: Vec<(Address, f64)>) -> Self {
        Self { width, starts: starts.into(), entries: entries.into() }
    }

    pub(super) fn rows(&self) -> usize {
        self.starts.len() - 1
    }

    pub(super) fn row(&self, row: usize) -> &[(Address, f64)] {
        &self.entries[self.starts[row]..self.starts[row + 1]]
    }

    /// Fails unless it has these `rows`, and is finite.
    pub(super) fn check(&self, name: &str, rows: usize) -> Result<()> {
        if self.rows() != rows {
            let (given, width) = (self.rows(), self.width);
            Err(Error::Input(format!(
                "the {name} has {given} local rows and {width} columns: give it the matrix's {rows} rows, \
                 and the nodes as its columns"
            )))
        } else if !self.entries.iter().all(|entry| entry.1.is_finite()) {
            Err(Error::Input(format!("the {name} is not finite: check how it is assembled")))
        } else {
            Ok(())
        }
    }
}

impl std::fmt::Debug for Transfer {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_struct("Transfer")
            .field("rows", &self.rows())
            .field("width", &self.width)
            .finish()
    }
}

/// One rank's part of what ties edge elements to nodal ones.
#[derive(Clone)]
pub struct Edges {
    /// The discrete gradient.
    pub gradient: Transfer,
    /// From nodal vector fields: one for each axis, or one with the axes interleaved. The lowest degree needs none.
    pub interpolation: Vec<Transfer>,
    /// For the lowest degree without points: the gradient times each coordinate.
    pub tangents: Vec<Vec<f64>>,
}
