//! Sparse matrices as they arrive and as the kernels want them.

mod aligned;
mod csr;
pub(crate) mod dense;
mod groups;
mod layout;
mod operator;
mod panels;
mod product;
mod pruning;
mod reader;
mod scatter_map;
mod share;
pub(crate) mod simd;
mod symmetry;
#[cfg(test)]
mod tests;
mod triangle;
mod triplets;

pub(crate) use aligned::Aligned;
pub use csr::{Csr, Starts};
pub(crate) use csr::{CsrBuilder, Index};
pub(crate) use groups::{Groups, NO_GROUP, root};
pub(crate) use layout::{Block, Layout, NO_ROW};
pub use operator::Operator;
pub(crate) use operator::{OperatorBuilder, WEAK};
pub(crate) use panels::{Panels, PanelsView};
pub(crate) use product::{Board, Product};
pub(crate) use pruning::Pruning;
pub(crate) use reader::{Columns, Panel, PanelReader, Parts};
pub(crate) use scatter_map::ScatterMap;
pub(crate) use share::{Division, RowBuffer, Share};
pub use symmetry::SYMMETRIC;
pub(crate) use symmetry::{SymmetryProbe, skew_between_ranks};
pub(crate) use triangle::{Diagonal, Triangle, TriangleBuilder};
pub use triplets::Triplets;

/// A fixed pseudo-random number in [-1, 1) for each index.
#[inline(always)]
pub const fn noise(index: u32) -> f64 {
    let mixed = index.wrapping_add(1).wrapping_mul(0x9E37_79B9);
    (mixed ^ (mixed >> 15)).wrapping_mul(0x85EB_CA6B) as i32 as f64 / 2_147_483_648.0
}

/// Up to `count` of `rows` rows, spread evenly but in step with no grid.
pub(crate) fn sample(rows: usize, count: usize) -> impl Iterator<Item = usize> + Clone {
    let count = count.min(rows);
    (0..count)
        .map(move |k| (k * rows + (noise(k as u32).abs() * rows as f64) as usize % rows) / count)
}

/// The range of item `index` in a list of offsets.
#[inline(always)]
pub(crate) fn span(offsets: &[u32], index: usize) -> std::ops::Range<usize> {
    offsets[index] as usize..offsets[index + 1] as usize
}

/// What gives an equation with this `diagonal` entry a unit one; or 1, if nothing does.
pub(crate) fn unit_weight(diagonal: f64) -> f64 {
    Some(diagonal.abs().recip()).filter(|weight| weight.is_normal()).unwrap_or(1.0)
}
