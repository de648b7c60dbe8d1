//! Reading compressed rows one panel at a time, for the smoother and the Galerkin product at once.

use super::simd::{Lanes, Simd, WIDTH};
use super::{Aligned, Csr, Index, NO_ROW, RowBuffer, ScatterMap};
use crate::memory::{self, Grow, Prefetch};
use std::hint::select_unpredictable;
use std::ops::Range;

/// The place of a column that the current panel has met but not yet placed.
const MET: u32 = u32::MAX;

type Row<'a> = (&'a [Index], &'a [f64]);

/// What becomes of a matrix's columns.
#[derive(Clone, Copy)]
pub(crate) struct Columns<'a> {
    pub slots: &'a [u32],
    /// Zero for a column that is left out.
    pub scale: &'a [f64],
}

/// Scaled columns of one panel, in no order.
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

/// A panel's columns, by their side of its diagonal block.
#[derive(Clone, Copy)]
pub(crate) struct Parts<'a> {
    pub left: Panel<'a>,
    /// Every column of the block, in order.
    pub inside: &'a [Lanes<f64>],
    pub right: Panel<'a>,
    /// The scale of each column of those three.
    pub scales: [&'a [f64]; 3],
}

/// The places of a panel's columns. Those of its block come first, and those left out last.
#[derive(Clone, Default)]
pub(super) struct Shape {
    left: Range<usize>,
    right: Range<usize>,
    pub end: usize,
}

pub(crate) struct PanelReader<'a> {
    matrix: &'a Csr<'a>,
    columns: Columns<'a>,
    panels: &'a [Lanes<u32>],
    scatter_map: Option<&'a mut ScatterMap>,
    /// The number of the next panel, and its rows as they are stored.
    index: usize,
    next: Lanes<Row<'a>>,
    /// For the rows of a window.
    buffers: Lanes<RowBuffer>,
    /// For each column, its place in the last panel that had it.
    places: Vec<u32>,
    found: Vec<u32>,
    /// The slot, scale and values of the column in each place.
    slots: Vec<u32>,
    scale: Vec<f64>,
    values: Aligned<f64>,
    /// Whether a row has had a non-zero entry in a column that is left out.
    pub left_out_entries: bool,
}

impl<'a> PanelReader<'a> {
    /// A reader of the rows in `panels`.
    pub fn new(matrix: &'a Csr<'a>, columns: Columns<'a>, panels: &'a [Lanes<u32>]) -> Self {
        let (found, slots, scale, values) = Default::default();
        Self {
            matrix,
            columns,
            panels,
            scatter_map: None,
            index: 0,
            next: rows_of(matrix, panels.first()),
            buffers: Default::default(),
            places: memory::filled(0, columns.slots.len()),
            found,
            slots,
            scale,
            values,
            left_out_entries: false,
        }
    }

    /// Follows a `scatter_map` of the same pattern and layout, or makes it if it is blank.
    pub fn with(self, scatter_map: Option<&'a mut ScatterMap>) -> Self {
        Self { scatter_map, ..self }
    }

    /// The next panel, each row multiplied by its `row_scale`. Its block has the slots `inside`.
    #[inline(always)]
    pub fn read(
        &mut self,
        simd: impl Simd<f64>,
        inside: Range<u32>,
        row_scale: &Lanes<f64>,
    ) -> Parts<'_> {
        let shape = if self.matrix.entry_count() == 0 && inside.is_empty() {
            Shape::default()
        } else {
            self.merge(inside)
        };
        let row_scale = simd.load(row_scale);
        for places in [0..shape.left.end, shape.right.clone()] {
            for (values, &scale) in self.values[places.clone()].iter_mut().zip(&self.scale[places])
            {
                *values =
                    simd.lanes(simd.mul(simd.mul(simd.load(values), row_scale), simd.splat(scale)));
            }
        }
        let panel = |places: Range<usize>| Panel {
            slots: &self.slots[places.clone()],
            values: &self.values[places],
        };
        Parts {
            scales: [shape.left.clone(), 0..shape.left.start, shape.right.clone()]
                .map(|places| &self.scale[places]),
            inside: &self.values[..shape.left.start],
            left: panel(shape.left),
            right: panel(shape.right),
        }
    }

    /// Merges the next panel's rows into `values`.
    fn merge(&mut self, inside: Range<u32>) -> Shape {
        let rows = std::mem::replace(
            &mut self.next,
            rows_of(self.matrix, self.panels.get(self.index + 1)),
        );
        if self.matrix.window.is_none() {
            return self.merge_rows(rows, inside);
        }
        let (mut buffers, mut rows) =
            (std::mem::take(&mut self.buffers), [(&[][..], &[][..]); WIDTH]);
        for ((row, buffer), &index) in
            rows.iter_mut().zip(&mut buffers).zip(&self.panels[self.index])
        {
            if index != NO_ROW {
                *row = self.matrix.read(index as usize, buffer);
            }
        }
        let shape = self.merge_rows(rows, inside);
        self.buffers = buffers;
        shape
    }

    fn merge_rows(&mut self, rows: Lanes<Row<'_>>, inside: Range<u32>) -> Shape {
        let entries = rows.iter().map(|row| row.0.len()).sum();
        self.values.resize(0);
        let shape =
            self.replay(&rows, entries).unwrap_or_else(|| self.search(&rows, entries, inside));
        let left_out = self.values[shape.right.end..].as_flattened();
        self.left_out_entries |= left_out.iter().any(|&value| value != 0.0);
        self.index += 1;
        shape
    }

    /// Merges `rows` as they were recorded, if they were.
    fn replay(&mut self, rows: &Lanes<Row<'_>>, entries: usize) -> Option<Shape> {
        let mut panel = self.scatter_map.as_ref()?.replay(self.index, entries)?;
        Prefetch::FORWARD.of(panel.slots);
        self.slots.clear();
        self.slots.add_all(panel.slots.iter().copied());
        self.scale.clear();
        self.scale.add_all(panel.slots.iter().map(|&slot| panel.scale_of_slot[slot as usize]));
        self.values.resize(panel.shape.end);
        for (lane, (&(_, values), (_, ahead))) in rows.iter().zip(self.next).enumerate() {
            let places = panel.places.split_off(..values.len()).expect("each entry has a place");
            Prefetch::FORWARD.of(places);
            // SAFETY: the invariant of a replay's places.
            unsafe { scatter_row(places, usize::from, [values, ahead], &mut self.values, lane) };
        }
        Some(panel.shape)
    }

    /// Merges `rows` by finding a place for each of their columns.
    fn search(&mut self, rows: &Lanes<Row<'_>>, entries: usize, inside: Range<u32>) -> Shape {
        let count = self.find_columns(rows, entries);
        let shape = self.place_columns(count, inside);
        self.values.resize(shape.end);
        let places = &self.places[..];
        // SAFETY: `find_columns` has checked every column of `rows`, the only ones used here.
        let place = |column: Index| unsafe { *places.get_unchecked(column as usize) };
        for (lane, (&(columns, values), (_, ahead))) in rows.iter().zip(self.next).enumerate() {
            // SAFETY: every column has just been given a place below `shape.end`.
            unsafe {
                scatter_row(
                    columns,
                    |column| place(column) as usize,
                    [values, ahead],
                    &mut self.values,
                    lane,
                )
            };
        }
        if let Some(scatter_map) = &mut self.scatter_map {
            let rows = rows.iter().map(|(columns, _)| columns.iter().copied().map(place));
            // SAFETY: as above.
            unsafe { scatter_map.record(self.index, &shape, &self.slots[..shape.right.end], rows) };
        }
        shape
    }

    /// Lists the distinct columns of `rows` in `found`, and returns their number.
    fn find_columns(&mut self, rows: &Lanes<Row<'_>>, entries: usize) -> usize {
        let room = entries.min(self.places.len()) + 1;
        if self.found.len() < room {
            self.found.resize_to(room, 0);
        }
        let (places, found) = (&mut self.places[..], &mut self.found[..]);
        let (mut count, mut previous) = (0, &[][..]);
        for (&(columns, _), (ahead, _)) in rows.iter().zip(self.next) {
            memory::prefetch(ahead.as_ptr(), size_of_val(ahead) + 16);
            // The rows of a box, and those of a point's components, have the same columns.
            if columns.first() == previous.first() && columns == previous {
                continue;
            }
            previous = columns;
            // Without branches: whether a column is new is a coin toss.
            for &column in columns {
                // SAFETY: `count` is at most the number of distinct columns, which is below `room`.
                unsafe { *found.get_unchecked_mut(count) = column as u32 };
                count += usize::from(std::mem::replace(&mut places[column as usize], MET) != MET);
            }
        }
        count
    }

    /// Gives each of the `count` columns found a place: the left ones upward from the end of the
    /// block's, and the right ones downward to meet them.
    fn place_columns(&mut self, count: usize, inside: Range<u32>) -> Shape {
        let (first, last) = (inside.len(), inside.len() + count);
        if self.slots.len() < last {
            self.slots.resize_to(last, 0);
            self.scale.resize_to(last, 0.0);
        }
        let places = &mut self.places[..];
        let (slots, scale) = (&mut self.slots[..last], &mut self.scale[..last]);
        let (slot_of, scale_of) =
            (&self.columns.slots[..places.len()], &self.columns.scale[..places.len()]);
        let (mut left, mut right, mut end) = (first, last, last);
        for column in self.found[..count].iter().map(|&column| column as usize) {
            let slot = slot_of[column];
            if scale_of[column] == 0.0 {
                places[column] = end as u32;
                end += 1;
                continue;
            }
            let (is_left, is_right) = (slot < inside.start, slot >= inside.end);
            right -= usize::from(is_right);
            let place =
                select_unpredictable(is_right, right, slot.wrapping_sub(inside.start) as usize);
            let place = select_unpredictable(is_left, left, place);
            left += usize::from(is_left);
            (places[column], slots[place], scale[place]) = (place as u32, slot, scale_of[column]);
        }
        Shape { left: first..left, right: right..last, end }
    }
}

#[inline(always)]
fn rows_of<'a>(matrix: &'a Csr<'a>, panel: Option<&Lanes<u32>>) -> Lanes<Row<'a>> {
    let mut rows = [(&[][..], &[][..]); WIDTH];
    for (row, &index) in rows.iter_mut().zip(panel.unwrap_or(&[NO_ROW; WIDTH])) {
        if index != NO_ROW && !matrix.span(index as usize).is_empty() {
            *row = matrix.stored(index as usize);
        }
    }
    rows
}

/// Puts a row's `values` into one `lane` of `merged`, each at the `place` of its key, and asks
/// for the values of a row `ahead`: in tree order the processor cannot foresee where they are.
///
/// # Safety
/// Every key's place must index `merged`.
#[inline(always)]
unsafe fn scatter_row<K: Copy>(
    keys: &[K],
    place: impl Fn(K) -> usize,
    [values, ahead]: [&[f64]; 2],
    merged: &mut [Lanes<f64>],
    lane: usize,
) {
    const GROUP: usize = 4;
    // SAFETY: the caller's promise.
    let mut put =
        |(place, value): (usize, f64)| unsafe { merged.get_unchecked_mut(place)[lane] = value };
    let ((key_groups, keys), (value_groups, values)) =
        (keys.as_chunks::<GROUP>(), values.as_chunks::<GROUP>());
    let mut wanted = ahead.as_ptr();
    // Reads may wait for the addresses of earlier writes, so a group reads all before it writes.
    for (keys, &values) in key_groups.iter().zip(value_groups) {
        memory::prefetch(wanted, 1);
        wanted = wanted.wrapping_add(GROUP);
        keys.map(&place).into_iter().zip(values).for_each(&mut put);
    }
    keys.iter().map(|&key| place(key)).zip(values.iter().copied()).for_each(put);
    memory::prefetch(wanted, (ahead.as_ptr_range().end.addr() + 56).saturating_sub(wanted.addr()));
}
