//! Compressed sparse rows, borrowed from the host or built here.

use super::share::{RowBuffer, Window};
use crate::error::{Error, Result};
use crate::memory::{self, Collect, Grow, Prefetch};
use std::borrow::Cow;
use std::mem::replace;
use std::ops::Range;

/// A column's number. One rank has fewer than 2³¹ rows.
pub(crate) type Index = i32;

/// Where each row's entries start, and the last one's end. Either width is read in place.
#[derive(Clone)]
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

    pub(crate) fn borrowed(&self) -> Starts<'_> {
        match self {
            Self::Short(starts) => Starts::Short(starts[..].into()),
            Self::Long(starts) => Starts::Long(starts[..].into()),
        }
    }

    pub(crate) fn copied(&self) -> Starts<'static> {
        match self {
            Self::Short(starts) => Starts::Short(starts.iter().copied().to_vec().into()),
            Self::Long(starts) => Starts::Long(starts.iter().copied().to_vec().into()),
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
    /// If given, the matrix is only what this shows of the arrays above, which are then borrowed.
    pub(crate) window: Option<Window>,
}

impl<'a> Csr<'a> {
    /// From arrays that are known to be sound.
    pub fn new(starts: Starts<'a>, columns: Cow<'a, [i32]>, values: Cow<'a, [f64]>) -> Self {
        Self { starts, columns, values, patterns: Cow::default(), window: None }
    }

    /// A matrix with no entries, which stands for any number of rows.
    pub fn empty() -> Self {
        Self::new(Starts::Short(Cow::default()), Cow::default(), Cow::default())
    }

    /// The same matrix, without a copy.
    pub(crate) fn borrowed(&self) -> Csr<'_> {
        let starts = self.starts.borrowed();
        let (columns, values) = (self.columns[..].into(), self.values[..].into());
        Csr {
            starts,
            columns,
            values,
            patterns: self.patterns[..].into(),
            window: self.window.clone(),
        }
    }

    /// What a `window` shows of these arrays, which must be borrowed.
    pub(super) fn through(&self, window: Window) -> Self {
        let Self { starts, columns, values, patterns, .. } = self;
        debug_assert!(matches!(values, Cow::Borrowed(_)));
        let (starts, columns, values) = (starts.clone(), columns.clone(), values.clone());
        Self { starts, columns, values, patterns: patterns.clone(), window: Some(window) }
    }

    /// The matrix of which this may be a window, and must then borrow the arrays.
    pub(super) fn whole(&self, window: &Window) -> Self {
        Self { window: None, ..self.through(window.clone()) }
    }

    pub(crate) fn rows(&self) -> usize {
        match &self.window {
            None => self.starts.len().saturating_sub(1),
            Some(window) => window.share.rows().len(),
        }
    }

    pub(crate) fn entry_count(&self) -> usize {
        self.rows().checked_sub(1).map_or(0, |last| self.span(last).end)
    }

    /// The places of a row's entries, were all rows stored one after another.
    #[inline(always)]
    pub(crate) fn span(&self, row: usize) -> Range<usize> {
        match &self.window {
            None => self.starts.range(row).unwrap_or(0..0),
            Some(window) => window.span(row),
        }
    }

    /// A row as it lies in memory. Under a window that is the whole matrix's row, whose columns need
    /// [`Self::number`]. As they are, they still serve to prefetch, and to tell equal rows.
    #[inline(always)]
    pub(crate) fn stored(&self, row: usize) -> (&[Index], &[f64]) {
        let row = self.window.as_ref().map_or(row, |window| window.share.rows()[row] as usize);
        let Some(range) = self.starts.range(row) else { return (&[], &[]) };
        let (first, length) =
            (self.patterns.get(row).unwrap_or(&range.start), range.end - range.start);
        (&self.columns[*first..][..length], &self.values[range.start..][..length])
    }

    /// This matrix's number for a stored column, unless its window leaves that out.
    #[inline(always)]
    pub(crate) fn number(&self, column: Index) -> Option<usize> {
        self.window.as_ref().map_or(Some(column as usize), |window| window.number(column))
    }

    /// A row's columns and values, in place or else in `buffer`.
    #[inline(always)]
    pub(crate) fn read<'s>(
        &'s self,
        row: usize,
        buffer: &'s mut RowBuffer,
    ) -> (&'s [Index], &'s [f64]) {
        match &self.window {
            None => self.stored(row),
            Some(window) => window.select(self.stored(row), window.span(row).len(), buffer),
        }
    }

    #[inline(always)]
    pub(crate) fn entries(&self, row: usize) -> impl Iterator<Item = (usize, f64)> {
        let window = self.window.as_ref();
        let is_empty = window.is_some_and(|window| window.span(row).is_empty());
        let (columns, values) = if is_empty { (&[][..], &[][..]) } else { self.stored(row) };
        Entries { stored: columns.iter().zip(values), window }
    }

    /// Asks for the start of a row, which is about to be read out of order.
    #[inline(always)]
    pub(crate) fn prefetch_row(&self, row: usize) {
        let (columns, values) = self.stored(row);
        memory::prefetch(columns.as_ptr(), memory::LINE);
        memory::prefetch(values.as_ptr(), 2 * memory::LINE);
    }

    /// The stored number of the column that goes with a `row`, in a square matrix.
    #[inline(always)]
    fn stored_column(&self, row: usize) -> Index {
        self.window.as_ref().map_or(row as Index, |window| window.share.rows()[row] as Index)
    }

    /// The entry in a `row` and `column` of a square matrix, which is zero if it is not stored.
    pub(crate) fn entry(&self, row: usize, column: usize) -> f64 {
        let (columns, values) = self.stored(row);
        find(columns, self.stored_column(column)).map_or(0.0, |at| values[at])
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
                let ((columns, values), own) = (self.stored(row), self.stored_column(row));
                *places = match find(columns, own).unwrap_or(MISSING) {
                    // Some hosts put the diagonal first, and sort the rest.
                    0 => {
                        let lower = columns[1..].partition_point(|&column| column < own);
                        memory::prefetch(values.as_ptr().wrapping_add(lower), 1);
                        [0, if lower > 0 { lower } else { MISSING }, lower + 1]
                    }
                    place => [place, place - 1, place + 1],
                };
                memory::prefetch(values.as_ptr().wrapping_add(places[0]), 1);
            }
            for ([place, before, after], row) in places.into_iter().zip(rows) {
                let (columns, values) = self.stored(row);
                let entry = |at: usize| {
                    let found =
                        values.get(at).and_then(|&value| Some((self.number(columns[at])?, value)));
                    found.unwrap_or((row, 0.0))
                };
                visit(row, entry(place).1, [entry(before), entry(after)]);
            }
        }
    }

    /// Fails with the first column that is out of range, or twice in its row.
    pub(crate) fn check_columns(&self, base: usize) -> Result<()> {
        let mut last_row = memory::filled(u32::MAX, self.rows());
        for row in 0..self.rows() as u32 {
            for &column in self.stored(row as usize).0 {
                if last_row.get_mut(column as usize).is_none_or(|last| replace(last, row) == row) {
                    return Err(Error::Input(format!(
                        "row {} has column {} twice or out of range: give each of columns {base} to {} at most once",
                        row as usize + base,
                        i64::from(column) + base as i64,
                        self.rows() - 1 + base
                    )));
                }
            }
        }
        Ok(())
    }

    /// A square matrix, with the entries that share a place added up.
    pub(crate) fn merged(&self) -> Csr<'static> {
        let mut merged = CsrBuilder::new(self.entry_count(), self.entry_count());
        let mut places = memory::filled(usize::MAX, self.rows());
        for row in 0..self.rows() {
            let first = merged.values.len();
            for (column, value) in self.entries(row) {
                if (first..merged.values.len()).contains(&places[column]) {
                    merged.values[places[column]] += value;
                } else {
                    places[column] = merged.values.len();
                    merged.push(column, value);
                }
            }
            merged.end_row();
        }
        merged.finish()
    }

    /// These `rows`, with the columns that `number` gives a number. If there is a `shift` for each of
    /// those rows, it is added to the diagonal, which need not have been stored.
    pub(crate) fn block(
        &self,
        rows: &[u32],
        number: impl Fn(usize) -> Option<usize>,
        shift: Option<&dyn Fn(usize) -> f64>,
    ) -> Csr<'static> {
        let most = rows.iter().map(|&row| self.span(row as usize).len() + 1).sum();
        let mut block = CsrBuilder::new(most, most);
        for row in rows.iter().map(|&row| row as usize) {
            let mut added = shift.map(|shift| shift(row));
            for (column, value) in self.entries(row) {
                let Some(own) = number(column) else { continue };
                block.push(own, value + added.take_if(|_| column == row).unwrap_or(0.0));
            }
            added.zip(number(row)).into_iter().for_each(|(value, own)| block.push(own, value));
            block.end_row();
        }
        block.finish()
    }

    /// The transpose of a square matrix.
    pub(crate) fn transpose(&self) -> Csr<'static> {
        self.transpose_of_width(self.rows())
    }

    /// Likewise for any.
    pub(crate) fn transpose_of_width(&self, width: usize) -> Csr<'static> {
        let shape = (self.rows(), width);
        let mut next = memory::filled(0, shape.1 + 1);
        (0..shape.0)
            .flat_map(|row| self.entries(row))
            .for_each(|(column, _)| next[column + 1] += 1);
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

/// The columns and values of a row.
struct Entries<'a, I> {
    stored: I,
    window: Option<&'a Window>,
}

impl<'a, I: Iterator<Item = (&'a Index, &'a f64)>> Iterator for Entries<'a, I> {
    type Item = (usize, f64);

    #[inline(always)]
    fn next(&mut self) -> Option<(usize, f64)> {
        match self.window {
            None => self.stored.next().map(|(&column, &value)| (column as usize, value)),
            Some(window) => {
                self.stored.find_map(|(&column, &value)| Some((window.number(column)?, value)))
            }
        }
    }

    /// Loops that come through here look for a window only once.
    #[inline(always)]
    fn fold<B, F: FnMut(B, (usize, f64)) -> B>(self, first: B, step: F) -> B {
        match self.window {
            None => self.stored.map(|(&column, &value)| (column as usize, value)).fold(first, step),
            Some(window) => {
                let shown =
                    |(&column, &value): (&Index, &f64)| Some((window.number(column)?, value));
                self.stored.filter_map(shown).fold(first, step)
            }
        }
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
