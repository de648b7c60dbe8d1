//! The caller's vectors, and their way into a rank's batches and back.

use crate::error::{Error, Result};
use crate::memory::Collect;
use std::borrow::Cow;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// How several vectors of one length lie in one slice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Loads {
    pub(crate) count: usize,
    /// From one vector to the next, if each is in one piece.
    stride: Option<Option<usize>>,
}

impl Loads {
    /// A single vector.
    pub const ONE: Self = Self::by_columns(1);

    /// This many vectors, one after another.
    pub const fn by_columns(count: usize) -> Self {
        Self { count, stride: Some(None) }
    }

    /// This many vectors, with each row's entries together.
    pub const fn by_rows(count: usize) -> Self {
        Self { count, stride: None }
    }

    /// This many vectors, each `stride` entries after the one before, as in LAPACK.
    pub const fn strided(count: usize, stride: usize) -> Self {
        Self { count, stride: Some(Some(stride)) }
    }

    /// The steps from one row and from one vector to the next.
    pub(crate) fn steps(self, rows: usize) -> [usize; 2] {
        self.stride.map_or([self.count, 1], |stride| [1, stride.unwrap_or(rows)])
    }

    /// One of these vectors, in place if it is in one piece.
    pub(crate) fn vector(self, all: &[f64], rows: usize, column: usize) -> Cow<'_, [f64]> {
        match self.steps(rows) {
            [1, across] if rows > 0 => all[column * across..][..rows].into(),
            [down, across] => {
                (0..rows).map(|row| all[row * down + column * across]).to_vec().into()
            }
        }
    }

    /// Lends `change` one of them, likewise.
    pub(crate) fn change<T>(
        self,
        all: &mut [f64],
        rows: usize,
        column: usize,
        change: impl FnOnce(&mut [f64]) -> T,
    ) -> T {
        if let ([1, across], 1..) = (self.steps(rows), rows) {
            return change(&mut all[column * across..][..rows]);
        }
        let mut copy = self.vector(all, rows, column).into_owned();
        let outcome = change(&mut copy);
        self.set_column(all, column, &copy);
        outcome
    }

    pub(crate) fn set_column(self, all: &mut [f64], column: usize, entries: &[f64]) {
        let [down, across] = self.steps(entries.len());
        entries
            .iter()
            .enumerate()
            .for_each(|(row, &entry)| all[row * down + column * across] = entry);
    }

    /// Checks that a slice of this `len` holds these vectors with this many `rows`.
    pub(crate) fn check(self, rows: usize, len: usize, name: &str) -> Result<()> {
        let (count, stride) = (self.count, self.stride.flatten().unwrap_or(rows));
        let least =
            count.saturating_sub(1).saturating_mul(stride).saturating_add(rows * count.min(1));
        match stride >= rows && (least..=count.saturating_mul(stride)).contains(&len) {
            true => Ok(()),
            false => Err(Error::Input(format!(
                "{name} has {len} entries: give {rows}, one per row, for each of {count} columns"
            ))),
        }
    }
}

/// Vectors that several threads read and write, each in its own rows.
#[derive(Clone, Copy)]
pub(super) struct Shared<'a> {
    entries: &'a [AtomicU64],
    steps: [usize; 2],
}

impl<'a> Shared<'a> {
    pub fn new(entries: &'a mut [f64], steps: [usize; 2]) -> Self {
        const { assert!(align_of::<AtomicU64>() == align_of::<f64>()) };
        // SAFETY: the two types have one size and alignment, and the borrow is exclusive.
        Self { entries: unsafe { &*(std::ptr::from_mut(entries) as *const [AtomicU64]) }, steps }
    }

    #[inline(always)]
    pub fn get(self, row: usize, column: usize) -> f64 {
        f64::from_bits(self.entries[row * self.steps[0] + column * self.steps[1]].load(Relaxed))
    }

    #[inline(always)]
    pub fn set(self, row: usize, column: usize, value: f64) {
        self.entries[row * self.steps[0] + column * self.steps[1]].store(value.to_bits(), Relaxed);
    }
}

/// The part of the caller's vectors that is one batch on one rank.
#[derive(Clone)]
pub(super) struct Window<'a> {
    /// The caller's number for each of the rank's rows, unless it has them all.
    pub rows: Option<&'a [u32]>,
    pub columns: std::ops::Range<usize>,
}

impl Window<'_> {
    /// Fills a `batch` with `value(row, column)`, and with zeros past the last column.
    pub fn read<const N: usize>(
        &self,
        value: impl Fn(usize, usize) -> f64,
        batch: &mut [[f64; N]],
    ) {
        let (first, count) = (self.columns.start, self.columns.len());
        for (row, entries) in batch.iter_mut().enumerate() {
            let row = self.rows.map_or(row, |rows| rows[row] as usize);
            *entries = std::array::from_fn(|k| if k < count { value(row, first + k) } else { 0.0 });
        }
    }

    pub fn write<const N: usize>(&self, batch: &[[f64; N]], into: Shared<'_>) {
        for (row, entries) in batch.iter().enumerate() {
            let row = self.rows.map_or(row, |rows| rows[row] as usize);
            self.columns
                .clone()
                .zip(entries)
                .for_each(|(column, &entry)| into.set(row, column, entry));
        }
    }
}
