//! Reading compressed rows one panel at a time, for the smoother and the Galerkin product at once.

use super::simd::{Lanes, Simd, WIDTH};
use super::{Csr, NO_ROW, memory};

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
    merged: Vec<Lanes<f64>>,
    scaled: Vec<Lanes<f64>>,
    /// Whether a row has had a non-zero entry in a column that is left out.
    pub left_out_entries: bool,
}

impl<'a> PanelReader<'a> {
    pub fn new(matrix: &'a Csr<'a>, columns: Columns<'a>) -> Self {
        let marks = memory::filled(0, columns.slots.len());
        let (found, merged, scaled) = Default::default();
        Self { matrix, columns, marks, base: 1, found, merged, scaled, left_out_entries: false }
    }

    /// The panel of `rows`, each multiplied by its `row_scale`.
    #[inline(always)]
    pub fn read(
        &mut self,
        simd: impl Simd<f64>,
        rows: &Lanes<u32>,
        row_scale: &Lanes<f64>,
    ) -> Panel<'_> {
        let count = self.merge(rows);
        let row_scale = simd.load(row_scale);
        let mut kept = 0;
        for (at, merged) in self.merged[..count].iter_mut().enumerate() {
            let values = std::mem::take(merged);
            let column = self.found[at] as usize;
            let scale = self.columns.scale[column];
            let non_zero = values.iter().fold(0, |bits, value| bits | value.to_bits()) << 1 != 0;
            let scaled = simd.mul(simd.mul(simd.load(&values), row_scale), simd.splat(scale));
            self.scaled[kept] = simd.lanes(scaled);
            self.found[kept] = self.columns.slots[column];
            self.left_out_entries |= non_zero & (scale == 0.0);
            kept += usize::from(non_zero & (scale != 0.0));
        }
        Panel { slots: &self.found[..kept], values: &self.scaled[..kept] }
    }

    /// Merges the rows into `found` and `merged`, and returns the number of columns.
    #[inline(always)]
    fn merge(&mut self, rows: &Lanes<u32>) -> usize {
        let rows = rows.map(|row| {
            if row == NO_ROW { (&[][..], &[][..]) } else { self.matrix.row(row as usize) }
        });
        let entries: usize = rows.iter().map(|(columns, _)| columns.len()).sum();
        let room = entries.min(self.marks.len()) + 1;
        if self.found.len() < room {
            self.found.resize(room, 0);
            self.merged.resize(room, [0.0; WIDTH]);
            self.scaled.resize(room, [0.0; WIDTH]);
        }
        if self.base as usize + room > u32::MAX as usize {
            self.marks.fill(0);
            self.base = 1;
        }
        let (marks, found, merged) =
            (&mut self.marks[..], &mut self.found[..], &mut self.merged[..]);
        let (base, mut next) = (self.base, self.base);
        for (lane, (columns, values)) in rows.into_iter().enumerate() {
            // Without branches: whether a column is new is a coin toss.
            for (&column, &value) in columns.iter().zip(values) {
                let mark = &mut marks[column as usize];
                let new = *mark < base;
                *mark = std::hint::select_unpredictable(new, next, *mark);
                // SAFETY: both places are at most the number of distinct columns met in this
                // panel, which is less than `room`.
                unsafe {
                    *found.get_unchecked_mut((next - base) as usize) = column as u32;
                    merged.get_unchecked_mut((*mark - base) as usize)[lane] = value;
                }
                next += u32::from(new);
            }
        }
        self.base = next;
        (next - base) as usize
    }
}
