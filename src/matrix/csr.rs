//! Compressed sparse rows, borrowed from the host or built here.

use crate::error::{Error, Result};
use crate::memory::{self, Collect, Grow, Prefetch};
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
    /// Where each row's columns start, if rows share lists; else empty, and they start with the values.
    patterns: Vec<Index>,
}

impl<'a> Csr<'a> {
    pub fn new(
        starts: Cow<'a, [Index]>,
        columns: Cow<'a, [Index]>,
        values: Cow<'a, [f64]>,
    ) -> Self {
        Self { starts, columns, values, patterns: Vec::new() }
    }

    /// A matrix with no entries, which stands for any number of rows.
    pub fn empty() -> Self {
        Self::new(Cow::default(), Cow::default(), Cow::default())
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
        let first = self.patterns.get(row).map_or(range.start, |&first| first as usize);
        (&self.columns[first..][..range.len()], &self.values[range])
    }

    #[inline(always)]
    pub fn entries(&self, row: usize) -> impl Iterator<Item = (usize, f64)> {
        let (columns, values) = self.row(row);
        columns.iter().zip(values).map(|(&column, &value)| (column as usize, value))
    }

    /// Asks for the start of a row, which is about to be read out of order.
    #[inline(always)]
    pub fn prefetch_row(&self, row: usize) {
        let (columns, values) = self.row(row);
        memory::prefetch(columns.as_ptr(), memory::LINE);
        memory::prefetch(values.as_ptr(), 2 * memory::LINE);
    }

    /// The entry in a `row` and `column`, which is zero if it is not stored.
    pub fn entry(&self, row: usize, column: usize) -> f64 {
        let (columns, values) = self.row(row);
        find(columns, column as Index).map_or(0.0, |at| values[at])
    }

    /// Shows `visit` each row's number, its diagonal entry, and the two entries stored beside that.
    /// One that is missing comes as a zero in the row's own column.
    #[inline(always)]
    pub fn visit_diagonal(&self, mut visit: impl FnMut(usize, f64, [(usize, f64); 2])) {
        const BATCH: usize = 64;
        // Finding a batch of places first lets the scattered reads of the values overlap.
        for first in (0..self.rows()).step_by(BATCH) {
            let rows = first..self.rows().min(first + BATCH);
            let mut places = [0; BATCH];
            for (place, row) in places.iter_mut().zip(rows.clone()) {
                let (columns, values) = self.row(row);
                *place = find(columns, row as Index).unwrap_or(usize::MAX / 2);
                memory::prefetch(values.as_ptr().wrapping_add(*place), 1);
            }
            for (place, row) in places.into_iter().zip(rows) {
                let (columns, values) = self.row(row);
                let entry = |at: usize| {
                    values.get(at).map_or((row, 0.0), |&value| (columns[at] as usize, value))
                };
                visit(row, entry(place).1, [entry(place.wrapping_sub(1)), entry(place + 1)]);
            }
        }
    }

    /// The transpose of a square matrix.
    pub fn transpose(&self) -> Csr<'static> {
        let shape = (self.rows(), self.rows());
        let mut next = memory::filled(0, shape.1 + 1);
        (0..shape.0)
            .flat_map(|row| self.row(row).0)
            .for_each(|&column| next[column as usize + 1] += 1);
        (0..shape.1).for_each(|column| next[column + 1] += next[column]);
        let starts = next.iter().copied().to_vec();
        let mut columns = memory::filled(0, self.values.len());
        let mut values = memory::filled(0.0, self.values.len());
        for row in 0..shape.0 {
            for (column, value) in self.entries(row) {
                let at = next[column] as usize;
                (columns[at], values[at]) = (row as Index, value);
                next[column] += 1;
            }
        }
        Csr::new(starts.into(), columns.into(), values.into())
    }
}

/// The place of `wanted` in a row's `columns`, found quickly if it is near the start or they are sorted.
#[inline(always)]
fn find(columns: &[Index], wanted: Index) -> Option<usize> {
    let ahead = wanted.wrapping_sub(*columns.first()?) as usize;
    if columns.get(ahead) == Some(&wanted) {
        return Some(ahead);
    }
    Prefetch::FORWARD.of(&columns[..columns.len().min(128)]);
    columns
        .binary_search(&wanted)
        .ok()
        .or_else(|| columns.iter().position(|&column| column == wanted))
}

/// Builds a [`Csr`] row by row. Each row takes the last columns that were added.
pub(crate) struct CsrBuilder {
    starts: Vec<Index>,
    patterns: Vec<Index>,
    pub columns: Vec<Index>,
    pub values: Vec<f64>,
}

impl CsrBuilder {
    pub fn new(expected_columns: usize, expected_entries: usize) -> Self {
        let (columns, values) =
            (memory::reserved(expected_columns), memory::reserved(expected_entries));
        Self { starts: vec![0], patterns: Vec::new(), columns, values }
    }

    pub fn push(&mut self, column: usize, value: f64) {
        self.columns.add(column as Index);
        self.values.add(value);
    }

    pub fn end_row(&mut self) {
        let length = (self.values.len() as Index).wrapping_sub(self.starts[self.starts.len() - 1]);
        self.patterns.add((self.columns.len() as Index).wrapping_sub(length));
        self.starts.add(self.values.len() as Index);
        memory::grown(&self.values, length as usize);
    }

    /// Adds `rows` rows of zeros, each with the last `length` columns. Returns the earlier values
    /// and the new ones.
    pub fn add_rows(&mut self, rows: usize, length: usize) -> (&[f64], &mut [f64]) {
        let start = self.values.len();
        self.patterns.add_all(std::iter::repeat_n((self.columns.len() - length) as Index, rows));
        self.starts.add_all((1..=rows).map(|row| (start + row * length) as Index));
        self.values.resize_to(start + rows * length, 0.0);
        memory::grown(&self.values, rows * length);
        let (earlier, new) = self.values.split_at_mut(start);
        (earlier, new)
    }

    pub fn finish(self) -> Result<Csr<'static>> {
        let Self { starts, patterns, columns, values } = self;
        if values.len() > Index::MAX as usize {
            return Err(Error::TooLarge("entries"));
        }
        Ok(Csr { starts: starts.into(), columns: columns.into(), values: values.into(), patterns })
    }
}
