//! Compressed sparse rows, borrowed from the host or built here.

use crate::memory::{self, Collect, Grow, Prefetch};
use std::borrow::Cow;
use std::ops::Range;

/// A column's number. One rank has fewer than 2³¹ rows.
pub(crate) type Index = i32;

/// Where each row's entries start, and the last one's end. Either width is read in place.
pub enum Starts<'a> {
    /// In 32 bits.
    Short(Cow<'a, [i32]>),
    /// In 64 bits.
    Long(Cow<'a, [i64]>),
}

impl Starts<'_> {
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Short(starts) => starts.len(),
            Self::Long(starts) => starts.len(),
        }
    }

    #[inline(always)]
    fn range(&self, row: usize) -> Option<Range<usize>> {
        match self {
            Self::Short(starts) => Some(*starts.get(row)? as usize..starts[row + 1] as usize),
            Self::Long(starts) => Some(*starts.get(row)? as usize..starts[row + 1] as usize),
        }
    }
}

/// Compressed sparse rows. No column appears twice in a row. Rows need not be sorted.
pub struct Csr<'a> {
    pub(crate) starts: Starts<'a>,
    pub(crate) columns: Cow<'a, [Index]>,
    pub(crate) values: Cow<'a, [f64]>,
    /// Where each row's columns start, if rows share lists; else empty, and they start with the values.
    pub(crate) patterns: Cow<'a, [usize]>,
    /// If the rows are some of a `larger` matrix's, where their values start: in that one or, counted
    /// on from its end, in `values`.
    pub(crate) places: &'a [usize],
    pub(crate) larger: &'a [f64],
}

impl<'a> Csr<'a> {
    /// From arrays that are known to be sound.
    pub fn new(starts: Starts<'a>, columns: Cow<'a, [i32]>, values: Cow<'a, [f64]>) -> Self {
        Self { starts, columns, values, patterns: Cow::default(), places: &[], larger: &[] }
    }

    /// A matrix with no entries, which stands for any number of rows.
    pub fn empty() -> Self {
        Self::new(Starts::Short(Cow::default()), Cow::default(), Cow::default())
    }

    /// The same matrix, without a copy.
    pub(crate) fn borrowed(&self) -> Csr<'_> {
        let starts = match &self.starts {
            Starts::Short(starts) => Starts::Short(starts[..].into()),
            Starts::Long(starts) => Starts::Long(starts[..].into()),
        };
        let (columns, values) = (self.columns[..].into(), self.values[..].into());
        Csr { starts, columns, values, patterns: self.patterns[..].into(), ..*self }
    }

    pub(crate) fn rows(&self) -> usize {
        self.starts.len().saturating_sub(1)
    }

    pub(crate) fn entry_count(&self) -> usize {
        self.rows().checked_sub(1).map_or(0, |last| self.span(last).end)
    }

    /// The places of a row's entries, were all rows stored one after another.
    #[inline(always)]
    pub(crate) fn span(&self, row: usize) -> Range<usize> {
        self.starts.range(row).unwrap_or(0..0)
    }

    #[inline(always)]
    pub(crate) fn row(&self, row: usize) -> (&[Index], &[f64]) {
        let Some(range) = self.starts.range(row) else { return (&[], &[]) };
        let (first, length) =
            (self.patterns.get(row).unwrap_or(&range.start), range.end - range.start);
        let values = match self.places.get(row) {
            None => &self.values[range.start..],
            Some(&place) if place < self.larger.len() => &self.larger[place..],
            Some(&place) => &self.values[place - self.larger.len()..],
        };
        (&self.columns[*first..][..length], &values[..length])
    }

    #[inline(always)]
    pub(crate) fn entries(&self, row: usize) -> impl Iterator<Item = (usize, f64)> {
        let (columns, values) = self.row(row);
        columns.iter().zip(values).map(|(&column, &value)| (column as usize, value))
    }

    /// Asks for the start of a row, which is about to be read out of order.
    #[inline(always)]
    pub(crate) fn prefetch_row(&self, row: usize) {
        let (columns, values) = self.row(row);
        memory::prefetch(columns.as_ptr(), memory::LINE);
        memory::prefetch(values.as_ptr(), 2 * memory::LINE);
    }

    /// The entry in a `row` and `column`, which is zero if it is not stored.
    pub(crate) fn entry(&self, row: usize, column: usize) -> f64 {
        let (columns, values) = self.row(row);
        find(columns, column as Index).map_or(0.0, |at| values[at])
    }

    /// Shows `visit` each row's number, its diagonal entry, and the entries of the two columns nearest to that.
    /// One that is missing comes as a zero in the row's own column.
    #[inline(always)]
    pub(crate) fn visit_diagonal(&self, mut visit: impl FnMut(usize, f64, [(usize, f64); 2])) {
        const BATCH: usize = 64;
        const MISSING: usize = usize::MAX / 2;
        // Finding a batch of places first lets the scattered reads of the values overlap.
        for first in (0..self.rows()).step_by(BATCH) {
            let rows = first..self.rows().min(first + BATCH);
            let mut places = [[0; 3]; BATCH];
            for (places, row) in places.iter_mut().zip(rows.clone()) {
                let (columns, values) = self.row(row);
                *places = match find(columns, row as Index).unwrap_or(MISSING) {
                    // Some hosts put the diagonal first, and sort the rest.
                    0 => {
                        let lower = columns[1..].partition_point(|&column| column < row as Index);
                        memory::prefetch(values.as_ptr().wrapping_add(lower), 1);
                        [0, if lower > 0 { lower } else { MISSING }, lower + 1]
                    }
                    place => [place, place - 1, place + 1],
                };
                memory::prefetch(values.as_ptr().wrapping_add(places[0]), 1);
            }
            for ([place, before, after], row) in places.into_iter().zip(rows) {
                let (columns, values) = self.row(row);
                let entry = |at: usize| {
                    values.get(at).map_or((row, 0.0), |&value| (columns[at] as usize, value))
                };
                visit(row, entry(place).1, [entry(before), entry(after)]);
            }
        }
    }

    /// The transpose of a square matrix.
    pub(crate) fn transpose(&self) -> Csr<'static> {
        let shape = (self.rows(), self.rows());
        let mut next = memory::filled(0, shape.1 + 1);
        (0..shape.0)
            .flat_map(|row| self.row(row).0)
            .for_each(|&column| next[column as usize + 1] += 1);
        (0..shape.1).for_each(|column| next[column + 1] += next[column]);
        let starts = next.iter().copied().to_vec();
        let mut columns = memory::filled(0, self.entry_count());
        let mut values = memory::filled(0.0, self.entry_count());
        for row in 0..shape.0 {
            for (column, value) in self.entries(row) {
                let at = next[column] as usize;
                (columns[at], values[at]) = (row as Index, value);
                next[column] += 1;
            }
        }
        Csr::new(Starts::Long(starts.into()), columns.into(), values.into())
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
    starts: Vec<i64>,
    patterns: Vec<usize>,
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
        let length = self.values.len() - self.starts[self.starts.len() - 1] as usize;
        self.patterns.add(self.columns.len() - length);
        self.starts.add(self.values.len() as i64);
        memory::grown(&self.values, self.values.capacity(), length);
    }

    /// Adds `rows` rows of zeros, each with the last `length` columns. Returns the earlier values
    /// and the new ones.
    pub fn add_rows(&mut self, rows: usize, length: usize) -> (&[f64], &mut [f64]) {
        let start = self.values.len();
        self.patterns.add_all(std::iter::repeat_n(self.columns.len() - length, rows));
        self.starts.add_all((1..=rows).map(|row| (start + row * length) as i64));
        self.values.resize_to(start + rows * length, 0.0);
        memory::grown(&self.values, self.values.capacity(), rows * length);
        let (earlier, new) = self.values.split_at_mut(start);
        (earlier, new)
    }

    pub fn finish(self) -> Csr<'static> {
        let Self { starts, patterns, columns, values } = self;
        let plain = Csr::new(Starts::Long(starts.into()), columns.into(), values.into());
        Csr { patterns: patterns.into(), ..plain }
    }
}
