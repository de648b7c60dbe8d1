//! The top-down packed R-tree, which reproduces the published figures.

use super::Tree;
use crate::memory::{Collect, Grow};
use crate::survey::{Bounds, Point};

type Entry = (u32, Point);

/// The tree of order `(m, 2m)` over `entries`.
pub(super) fn tree(entries: impl Iterator<Item = (u32, Bounds)>, m: usize) -> Tree {
    let mut cut_box = Bounds::EMPTY;
    let grow = |(_, bounds): &(u32, Bounds)| cut_box = cut_box.union(*bounds);
    let mut entries: Vec<Entry> =
        entries.inspect(grow).map(|(index, bounds)| (index, bounds.centre())).to_vec();
    let root = (0..).find(|&depth| (2 * m).pow(depth + 1) >= entries.len()).unwrap_or(0) as usize;
    let mut packer = Packer { m, tree: Tree::with_depths(root + 1) };
    packer.node(&mut entries, cut_box, root);
    packer.tree
}

struct Packer {
    m: usize,
    tree: Tree,
}

impl Packer {
    fn node(&mut self, entries: &mut [Entry], cut_box: Bounds, depth: usize) {
        if depth == 0 {
            self.tree.order.add_all(entries.iter().map(|entry| entry.0));
        } else {
            self.children(entries, cut_box, depth);
        }
        self.tree.close(depth);
    }

    /// Cuts `entries` until each part fits in a child of a node at `depth`.
    fn children(&mut self, entries: &mut [Entry], cut_box: Bounds, depth: usize) {
        let cap = (2 * self.m).pow(depth as u32);
        if entries.len() <= cap {
            return self.node(entries, cut_box, depth - 1);
        }
        let (axis, count) = (cut_box.longest_axis(), lower_count(entries.len(), cap));
        // Ties go by the other coordinates, so that the tree does not depend on the numbering.
        let key = |entry: &Entry| [0, 1, 2].map(|turn| entry.1[(axis + turn) % 3]);
        entries.select_nth_unstable_by(count, |a, b| key(a).partial_cmp(&key(b)).expect("finite"));
        let (mut lower_box, mut upper_box) = (cut_box, cut_box);
        lower_box.high[axis] = cut_box.centre()[axis];
        upper_box.low[axis] = cut_box.centre()[axis];
        let (lower, upper) = entries.split_at_mut(count);
        self.children(lower, lower_box, depth);
        self.children(upper, upper_box, depth);
    }
}

/// How many of `count` entries go below a cut, so that subtrees get `cap / 2` to `cap` of them.
fn lower_count(count: usize, cap: usize) -> usize {
    let least = cap / 2;
    match (count / cap, count % cap) {
        (full, 0) => full / 2 * cap,
        (full, rest) if rest >= least => full.div_ceil(2) * cap,
        _ => match ((count - least) / cap, (count - least) % cap) {
            (full, 0) => full.div_ceil(2) * cap,
            (0, rest) => rest,
            (full, _) => (full / 2 + 1) * cap,
        },
    }
}
