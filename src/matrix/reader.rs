//! Reading compressed rows one panel at a time, for the smoother and the Galerkin product at once.

use super::simd::{Lanes, Simd, WIDTH};
use super::{Aligned, Csr, Index, NO_ROW, memory};

/// What becomes of a matrix's columns.
#[derive(Clone, Copy)]
pub(crate) struct Columns<'a> {
    pub slots: &'a [u32],
    /// Zero for a column that is left out.
    pub scale: &'a [f64],
}

/// The scaled columns of one panel, in no order. None is all zero.
#[derive(Clone, Copy)]
pub(crate) struct Panel<'a> {
    pub slots: &'a [u32],
    pub values: &'a [Lanes<f64>],
}

impl<'a> Panel<'a> {
    #[inline(always)]
    pub fn columns(self) -> impl Iterator<Item = (u32, &'a Lanes<f64>)> {
        self.slots.iter().copied().zip(self.values)
    }
}

pub(crate) struct PanelReader<'a> {
    matrix: &'a Csr<'a>,
    columns: Columns<'a>,
    /// For each column, `base` plus its place in the current panel; less if it is not there.
    marks: Vec<u32>,
    base: u32,
    found: Vec<u32>,
    /// All zero between panels.
    merged: Aligned<f64>,
    scaled: Aligned<f64>,
    /// Whether a row has had a non-zero entry in a column that is left out.
    pub left_out_entries: bool,
}

impl<'a> PanelReader<'a> {
    pub fn new(matrix: &'a Csr<'a>, columns: Columns<'a>) -> Self {
        let marks = memory::filled(0, columns.slots.len());
        let (found, merged, scaled) = Default::default();
        Self { matrix, columns, marks, base: 1, found, merged, scaled, left_out_entries: false }
    }

    /// Panel `index` of `panels`, each row multiplied by its `row_scale`.
    #[inline(always)]
    pub fn read(
        &mut self,
        simd: impl Simd<f64>,
        panels: &[Lanes<u32>],
        index: usize,
        row_scale: &Lanes<f64>,
    ) -> Panel<'_> {
        if self.matrix.values.is_empty() {
            return Panel { slots: &[], values: &[] };
        }
        let count = self.merge(&panels[index], panels.get(index + 1).unwrap_or(&[NO_ROW; WIDTH]));
        let (found, scaled) = (&mut self.found[..count], &mut self.scaled[..count]);
        let mut left_out_entries = false;
        let row_scale = simd.load(row_scale);
        let mut kept = 0;
        for (at, merged) in self.merged[..count].iter_mut().enumerate() {
            let values = std::mem::take(merged);
            let column = found[at] as usize;
            let scale = self.columns.scale[column];
            let non_zero = values.iter().fold(0, |bits, value| bits | value.to_bits()) << 1 != 0;
            scaled[kept] =
                simd.lanes(simd.mul(simd.mul(simd.load(&values), row_scale), simd.splat(scale)));
            found[kept] = self.columns.slots[column];
            left_out_entries |= non_zero & (scale == 0.0);
            kept += usize::from(non_zero & (scale != 0.0));
        }
        self.left_out_entries |= left_out_entries;
        Panel { slots: &self.found[..kept], values: &self.scaled[..kept] }
    }

    /// Merges the rows into `found` and `merged`, and returns the number of columns.
    #[inline(always)]
    fn merge(&mut self, rows: &Lanes<u32>, next_rows: &Lanes<u32>) -> usize {
        let matrix = self.matrix;
        let row =
            |row: u32| if row == NO_ROW { (&[][..], &[][..]) } else { matrix.row(row as usize) };
        let entries: usize = rows.iter().map(|&index| row(index).0.len()).sum();
        let room = entries.min(self.marks.len()) + 1;
        if self.found.len() < room {
            self.found.resize(room, 0);
            self.merged.resize(room);
            self.scaled.resize(room);
        }
        if self.base as usize + room > u32::MAX as usize {
            self.marks.fill(0);
            self.base = 1;
        }
        let (marks, found, merged) =
            (&mut self.marks[..], &mut self.found[..], &mut self.merged[..]);
        let (base, mut next) = (self.base, self.base);
        for lane in 0..WIDTH {
            // In tree order the rows are scattered, which the processor cannot foresee.
            let (columns, values) = row(next_rows[lane]);
            memory::prefetch(columns.as_ptr(), size_of_val(columns));
            memory::prefetch(values.as_ptr(), size_of_val(values) + 32);
            // SAFETY: `room` is more than the number of distinct columns in the panel.
            next = unsafe { merge_row(row(rows[lane]), lane, base, next, marks, found, merged) };
        }
        self.base = next;
        (next - base) as usize
    }
}

/// Puts a row into `lane` of `merged`. The next new column gets the mark `next`, and the mark for
/// the one after the row is returned. It is kept apart so that its loop has the registers.
///
/// # Safety
/// `found` and `merged` must be longer than the number of columns marked `base` or more, afterwards.
#[inline(never)]
unsafe fn merge_row(
    (columns, values): (&[Index], &[f64]),
    lane: usize,
    base: u32,
    mut next: u32,
    marks: &mut [u32],
    found: &mut [u32],
    merged: &mut [Lanes<f64>],
) -> u32 {
    // Without branches: whether a column is new is a coin toss.
    for (&column, &value) in columns.iter().zip(values) {
        let old = marks[column as usize];
        let mark = std::hint::select_unpredictable(old < base, next, old);
        marks[column as usize] = mark;
        // SAFETY: both places are at most the number of columns marked, as the caller allows for.
        unsafe {
            *found.get_unchecked_mut((next - base) as usize) = column as u32;
            merged.get_unchecked_mut((mark - base) as usize)[lane % WIDTH] = value;
        }
        next += u32::from(old < base);
    }
    next
}
