//! The R-tree by R* insertion.

use super::Tree;
use crate::memory::{self, Collect, Grow};
use crate::survey::Bounds;
use rstar::primitives::{GeomWithData, Rectangle};
use rstar::{ParentNode, RStarInsertionStrategy, RTree, RTreeNode, RTreeParams};

type Entry<const D: usize> = GeomWithData<Rectangle<[f64; D]>, u32>;

struct Order<const M: usize>;

impl<const M: usize> RTreeParams for Order<M> {
    const MIN_SIZE: usize = M;
    const MAX_SIZE: usize = 2 * M;
    // About 30 % of a full node, as Beckmann et al. advise.
    const REINSERTION_COUNT: usize = 3 * M / 5;
    type DefaultInsertionStrategy = RStarInsertionStrategy;
}

/// The tree of order `(m, 2m)` over `entries`, for `m` from 2 to 8.
pub(super) fn tree(
    entries: impl Iterator<Item = (u32, Bounds)>,
    m: usize,
    dimension: usize,
) -> Tree {
    let entries = entries.to_vec();
    // The library aborts if it cannot have a node, so first see that there is room for them all.
    drop(std::hint::black_box(memory::reserved::<RTreeNode<Entry<3>>>(5 * entries.len())));
    macro_rules! by_order {
        ($($m:literal)*) => {
            match (m, dimension) {
                $(($m, 3) => insert::<$m, 3>(&entries), ($m, _) => insert::<$m, 2>(&entries),)*
                _ => unreachable!("the options allow no other order"),
            }
        };
    }
    by_order!(2 3 4 5 6 7 8)
}

fn insert<const M: usize, const D: usize>(entries: &[(u32, Bounds)]) -> Tree {
    // R* compares volumes, which must neither overflow nor vanish: measure in units of the whole,
    // and give every entry a little thickness.
    const THICKNESS: f64 = 1e-12;
    let whole = Bounds::around(entries.iter().map(|entry| entry.1));
    let unit = whole.side(whole.longest_axis()).max(f64::MIN_POSITIVE);
    let corner = |point: [f64; 3], margin: f64| {
        std::array::from_fn(|axis| (point[axis] - whole.low[axis]) / unit + margin)
    };
    let mut index = RTree::<Entry<D>, Order<M>>::new_with_params();
    for (entry, bounds) in entries {
        let rectangle =
            Rectangle::from_corners(corner(bounds.low, 0.0), corner(bounds.high, THICKNESS));
        index.insert(Entry::new(rectangle, *entry));
    }
    let mut tree = Tree::with_depths(0);
    flatten(index.root(), &mut tree);
    tree
}

/// Appends `node` to `tree`, and returns its depth above the leaves.
fn flatten<const D: usize>(node: &ParentNode<Entry<D>>, tree: &mut Tree) -> usize {
    let mut depth = 0;
    for child in node.children() {
        match child {
            RTreeNode::Leaf(entry) => tree.order.add(entry.data),
            RTreeNode::Parent(child) => depth = flatten(child, tree) + 1,
        }
    }
    if tree.depths.len() == depth {
        tree.depths.push(vec![0]);
    }
    tree.close(depth);
    depth
}
