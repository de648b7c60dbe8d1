//! Compressed sparse rows, borrowed from the host or built here.

use super::memory;
use crate::error::{Error, Result};
use std::borrow::Cow;

/// The host's index type, so that its arrays are read in place.
#[cfg(not(wide_indices))]
pub(crate) type Index = i32;
#[cfg(wide_indices)]
pub(crate) type Index = i64;

/// No column appears twice in a row. Rows need not be sorted.
pub(crate) struct Csr<'a> {
    pub starts: Cow<'a, [Index]>,
    pub columns: Cow<'a, [Index]>,
    pub values: Cow<'a, [f64]>,
}

impl Csr<'_> {
    /// A matrix with no entries, which stands for any number of rows.
    pub fn empty() -> Self {
        Self { starts: Cow::Borrowed(&[]), columns: Cow::Borrowed(&[]), values: Cow::Borrowed(&[]) }
    }

    pub fn rows(&self) -> usize {
        self.starts.len().saturating_sub(1)
    }

    #[inline(always)]
    pub fn row(&self, row: usize) -> (&[Index], &[f64]) {
        if self.starts.is_empty() {
            return (&[], &[]);
        }
        let range = self.starts[row] as usize..self.starts[row + 1] as usize;
        (&self.columns[range.clone()], &self.values[range])
    }

    #[inline(always)]
    pub fn entries(&self, row: usize) -> impl Iterator<Item = (usize, f64)> {
        let (columns, values) = self.row(row);
        columns.iter().zip(values).map(|(&column, &value)| (column as usize, value))
    }

    pub fn diagonal_entry(&self, row: usize) -> f64 {
        let (columns, values) = self.row(row);
        let wanted = row as Index;
        // Counting is exact for a sorted row, and faster than a search on the usual short ones.
        let guess = match columns.first() {
            Some(&first) if first == wanted => 0,
            _ if columns.len() <= 128 => {
                columns.iter().map(|&column| u32::from(column < wanted)).sum::<u32>() as usize
            }
            _ => columns.partition_point(|&column| column < wanted),
        };
        let found = (columns.get(guess) == Some(&wanted)).then_some(guess);
        found.or_else(|| columns.iter().position(|&c| c == wanted)).map_or(0.0, |at| values[at])
    }

    /// The transpose of a square matrix.
    pub fn transpose(&self) -> Csr<'static> {
        let shape = (self.rows(), self.rows());
        let mut next = vec![0; shape.1 + 1];
        self.columns.iter().for_each(|&column| next[column as usize + 1] += 1);
        (0..shape.1).for_each(|column| next[column + 1] += next[column]);
        let starts = next.clone();
        let mut columns = memory::filled(0, self.columns.len());
        let mut values = memory::filled(0.0, self.values.len());
        for row in 0..shape.0 {
            for (column, value) in self.entries(row) {
                let at = next[column] as usize;
                (columns[at], values[at]) = (row as Index, value);
                next[column] += 1;
            }
        }
        Csr { starts: starts.into(), columns: columns.into(), values: values.into() }
    }
}

/// Builds a [`Csr`] row by row.
pub(crate) struct CsrBuilder {
    starts: Vec<Index>,
    pub columns: Vec<Index>,
    pub values: Vec<f64>,
}

impl CsrBuilder {
    pub fn new(expected_entries: usize) -> Self {
        let (columns, values) =
            (memory::reserved(expected_entries), memory::reserved(expected_entries));
        Self { starts: vec![0], columns, values }
    }

    pub fn push(&mut self, column: usize, value: f64) {
        self.columns.push(column as Index);
        self.values.push(value);
    }

    pub fn end_row(&mut self) {
        self.starts.push(self.columns.len() as Index);
    }

    pub fn finish(self) -> Result<Csr<'static>> {
        if self.columns.len() > Index::MAX as usize {
            return Err(Error::TooLarge("entries"));
        }
        Ok(Csr {
            starts: self.starts.into(),
            columns: self.columns.into(),
            values: self.values.into(),
        })
    }
}
