//! What every kind of tree boils down to: an order, and nested ranges of it.

use crate::matrix::span;
use crate::memory::{Collect, Grow};
use crate::survey::Bounds;

pub(crate) struct Tree {
    /// The entries, in the order in which the tree holds them.
    pub order: Vec<u32>,
    /// From the lowest boxes upward, as offsets: those of `depths[0]` index `order`, and those of
    /// each further depth index the boxes of the one before. Never empty.
    pub depths: Vec<Vec<u32>>,
    /// The extent of the lowest boxes, where it is more than that of their entries.
    pub extents: Option<Vec<Bounds>>,
}

impl Tree {
    /// A tree to be filled depth first, by [`Self::close`].
    pub(super) fn with_depths(depths: usize) -> Self {
        Self { order: Vec::new(), depths: vec![vec![0]; depths], extents: None }
    }

    /// Ends a box at `depth`. It holds all that has been added below since the last one ended.
    pub(super) fn close(&mut self, depth: usize) {
        let end = if depth == 0 { self.order.len() } else { self.depths[depth - 1].len() - 1 };
        self.depths[depth].add(end as u32);
    }

    /// The entries of each of the lowest boxes.
    pub fn boxes(&self) -> impl ExactSizeIterator<Item = &[u32]> {
        (0..self.depths[0].len() - 1).map(|index| &self.order[span(&self.depths[0], index)])
    }

    pub(super) fn without_leaves(mut self) -> Self {
        let leaves = self.depths.remove(0);
        Self { depths: Self::regroup(&self.depths, &leaves), ..self }
    }

    /// The tree of the next coarser level, whose entries are the agglomerates in order.
    /// Those made from the lowest box `b` are `made[b]..made[b + 1]`.
    pub fn above(&self, made: &[u32]) -> Self {
        let order = (0..made[made.len() - 1]).to_vec();
        Self { order, depths: Self::regroup(&self.depths[1..], made), extents: None }
    }

    /// `depths`, with the children of its lowest boxes replaced by their own `contents`.
    fn regroup(depths: &[Vec<u32>], contents: &[u32]) -> Vec<Vec<u32>> {
        let root = || vec![vec![0, contents.len() as u32 - 1]];
        let mut depths = if depths.is_empty() {
            root()
        } else {
            depths.iter().map(|offsets| offsets.iter().copied().to_vec()).collect()
        };
        depths[0].iter_mut().for_each(|offset| *offset = contents[*offset as usize]);
        depths
    }
}
