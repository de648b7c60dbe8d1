//! `L D U` without exchanging rows, for a matrix that is definite but not symmetric.
//!
//! faer's own LU pivots, so it cannot tell its size beforehand, and on a mesh it takes several times
//! the memory. Here `L` and `Uᵀ` both have the pattern of a Cholesky factor.

use super::pivots::PINNED;
use super::supernodes::Supernode;
use super::{Scaled, Supernodes};
use crate::error::{Error, Result};
use crate::matrix::dense::NULL_PIVOT;
use crate::memory::{self, Collect, Grow};
use faer::linalg::matmul::matmul;
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::sparse::SymbolicSparseColMatRef;
use faer::{Accum, MatMut, MatRef, Par};
use std::ops::Range;

/// The columns that are eliminated, or updated, at a time.
const PANEL: usize = 32;

/// The factors' pattern. `may_group` is as for [`Supernodes::new`].
pub(super) fn analyse(matrix: Scaled<'_>, may_group: bool) -> Result<Supernodes> {
    let rows = matrix.rows();
    let mut starts = memory::filled(0_u32, rows + 1);
    matrix.for_each(|i, j, _| starts[i.max(j) as usize + 1] += 1);
    (1..=rows).for_each(|row| starts[row] += starts[row - 1]);
    let (mut columns, mut next) =
        (memory::filled(0, starts[rows] as usize), starts.iter().copied().to_vec());
    // An entry and its mirror image are both listed, which does no harm.
    matrix.for_each(|i, j, _| {
        columns[next[i.max(j) as usize] as usize] = i.min(j);
        next[i.max(j) as usize] += 1;
    });
    let triangle =
        SymbolicSparseColMatRef::new_unsorted_checked(rows, rows, &starts, None, &columns);
    Supernodes::new(triangle, may_group)
}

/// Fills the two `triangles`, `L` and `Uᵀ`, which must be zero. Each supernode in turn is factorised,
/// and then updates the later ones.
pub(super) fn factorise(
    matrix: Scaled<'_>,
    supernodes: &Supernodes,
    mut triangles: [&mut [f64]; 2],
    par: Par,
) -> Result<()> {
    matrix.for_each(|i, j, value| {
        let (row, column) = (i.max(j) as usize, i.min(j) as usize);
        let node = supernodes.get(supernodes.owner(column));
        let at = node.start + node.place(column) * node.height() + node.place(row);
        triangles[usize::from(i < j)][at] = value;
    });
    let mut room = Room::default();
    for node in supernodes.iter() {
        let [(lower, later_lower), (upper, later_upper)] = triangles
            .each_mut()
            .map(|values| values[node.start..].split_at_mut(node.values().len()));
        let mut own = [lower, upper].map(|values| {
            MatMut::from_column_major_slice_mut(values, node.height(), node.columns.len())
        });
        eliminate(&mut own, &mut room, par)?;
        let own = own.each_ref().map(Reborrow::rb);
        update_later(supernodes, &node, own, [later_lower, later_upper], &mut room, par);
    }
    Ok(())
}

#[derive(Default)]
struct Room {
    weighted: Vec<f64>,
    product: Vec<f64>,
    places: Vec<usize>,
}

impl Room {
    /// What these finished `columns` of a supernode take off one `side`, `L` or `Uᵀ`, in the columns
    /// that go with its rows `targets`. It has the supernode's rows from those on.
    fn update(
        &mut self,
        own: [MatRef<'_, f64>; 2],
        side: usize,
        columns: Range<usize>,
        targets: Range<usize>,
        par: Par,
    ) -> MatRef<'_, f64> {
        let height = own[0].nrows() - targets.start;
        self.weighted.clear();
        for j in columns.clone() {
            self.weighted.add_all(targets.clone().map(|i| own[0][(j, j)] * own[1 - side][(i, j)]));
        }
        self.product.resize_to(height * targets.len(), 0.0);
        let left = own[side].get(targets.start.., columns.clone());
        let right = MatRef::from_row_major_slice(&self.weighted, columns.len(), targets.len());
        let product = MatMut::from_column_major_slice_mut(&mut self.product, height, targets.len());
        matmul(product, Accum::Replace, left, right, 1.0, par);
        MatRef::from_column_major_slice(&self.product, height, targets.len())
    }
}

/// Factorises one supernode's columns of `L` and `Uᵀ`, which all earlier ones have updated.
fn eliminate(own: &mut [MatMut<'_, f64>; 2], room: &mut Room, par: Par) -> Result<()> {
    let (height, width) = own[0].shape();
    for panel in (0..width).step_by(PANEL).map(|first| first..width.min(first + PANEL)) {
        for side in (0..2).filter(|_| panel.start > 0) {
            let update = room.update(
                own.each_ref().map(Reborrow::rb),
                side,
                0..panel.start,
                panel.clone(),
                par,
            );
            let mut target = own[side].rb_mut().get_mut(panel.start.., panel.clone());
            target -= update;
        }
        for j in panel.clone() {
            for (side, earlier) in (0..2).flat_map(|side| (panel.start..j).map(move |k| (side, k)))
            {
                let weight = own[0][(earlier, earlier)] * own[1 - side][(j, earlier)];
                let (target, source) =
                    own[side].rb_mut().subrows_mut(j, height - j).two_cols_mut(j, earlier);
                faer::zip!(target, source)
                    .for_each(|faer::unzip!(target, source)| *target -= weight * *source);
            }
            let pivot = match own[0][(j, j)] {
                pivot if pivot.abs() <= NULL_PIVOT => PINNED,
                pivot if pivot.is_finite() => pivot,
                _ => return Err(Error::CoarseSolver("a pivot is not finite".into())),
            };
            own[0][(j, j)] = pivot;
            for side in own.iter_mut() {
                side.rb_mut().get_mut(j + 1.., j).iter_mut().for_each(|entry| *entry /= pivot);
            }
        }
    }
    Ok(())
}

/// Takes a finished `node`, with its `own` values, off the `later` values that follow them.
fn update_later(
    supernodes: &Supernodes,
    node: &Supernode<'_>,
    own: [MatRef<'_, f64>; 2],
    later: [&mut [f64]; 2],
    room: &mut Room,
    par: Par,
) {
    let (width, mut places, mut done) = (node.columns.len(), std::mem::take(&mut room.places), 0);
    while let Some(&column) = node.below.get(done) {
        let (target, rows) =
            (supernodes.get(supernodes.owner(column as usize)), &node.below[done..]);
        let count = rows.partition_point(|&row| (row as usize) < target.columns.end);
        places.clear();
        places.add_all(rows.iter().map(|&row| target.place(row as usize)));
        for (first, side) in (0..count).step_by(PANEL).flat_map(|first| [(first, 0), (first, 1)]) {
            let targets = width + done + first..width + done + count.min(first + PANEL);
            let update = room.update(own, side, 0..width, targets, par);
            for (column, &place) in update.col_iter().zip(&places[first..]) {
                let values =
                    &mut later[side][target.start - node.values().end + place * target.height()..];
                column.iter().zip(&places[first..]).for_each(|(value, &row)| values[row] -= value);
            }
        }
        done += count;
    }
    room.places = places;
}
