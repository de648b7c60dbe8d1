//! The bisection tree: compact boxes of about a chosen size, for any number of points.
//!
//! Cuts are placed by length, not by count, so boxes stay square on graded meshes and points that
//! share a coordinate stay together.

use super::Tree;
use crate::matrix::simd::{Isa, WIDTH, vectorized};
use crate::memory::{self, Prefetch};
use crate::options::Kernels;
use crate::survey::{Bounds, Point};
use std::array::from_fn;
use std::hint::black_box;

/// A box is cut while it holds more than this many times the size wanted.
const BOX_SLACK: f64 = 1.5;
/// Cuts by length make no promise of balance; past this many in a row, they go by count.
const MOST_CUTS: usize = 150;
/// Cuts are moved by this share of a side, so that they miss the lines of a regular grid.
const OFF_GRID: f64 = 1.3e-4;

/// An entry's three coordinates and then its number, which a cut moves as one piece.
type Item = [f64; 4];

/// What the mesh is like around the entries.
#[derive(Clone, Copy)]
pub(super) struct MeshSpacing<'a> {
    pub dimension: usize,
    /// The distance between entries near this one, or infinity if that is not known.
    pub spacing: &'a dyn Fn(usize) -> f64,
}

/// The tree whose lowest boxes hold about `leaf_size` entries, and the others `fan_out` boxes.
pub(super) fn tree(
    most_entries: usize,
    entries: impl Iterator<Item = (u32, Point)>,
    leaf_size: f64,
    fan_out: usize,
    mesh: MeshSpacing<'_>,
) -> Tree {
    let mut items: Vec<Item> = memory::populated(most_entries);
    items.extend(entries.map(|(index, [x, y, z])| [x, y, z, index.into()]));
    let mut sizes = vec![leaf_size.max(1.0)];
    while BOX_SLACK * sizes[sizes.len() - 1] < items.len() as f64 {
        sizes.push(sizes[sizes.len() - 1] * fan_out as f64);
    }
    let root = sizes.len() - 1;

    let mut cutter = Cutter {
        mesh,
        tree: Tree::with_depths(sizes.len()),
        sizes,
        keys: Vec::new(),
        copy: Vec::new(),
    };
    cutter.tree.order = memory::populated(items.len());
    let bounds = bounds_of(&items);
    cutter.boxes(&mut items, bounds, root, 0);
    cutter.tree
}

struct Cutter<'a> {
    mesh: MeshSpacing<'a>,
    tree: Tree,
    /// The number of entries wanted in a box at each depth.
    sizes: Vec<f64>,
    keys: Vec<u64>,
    copy: Vec<Item>,
}

impl Cutter<'_> {
    /// Makes `items` into one or more boxes at `depth`.
    fn boxes(&mut self, items: &mut [Item], bounds: Bounds, depth: usize, cuts: usize) {
        // The number of boxes that the items should make: by their count, or else by their length.
        let mut wanted = items.len() as f64 / self.sizes[depth];
        let is_root = depth + 1 == self.sizes.len();
        if wanted <= BOX_SLACK && items.len() > WIDTH && !is_root {
            wanted = self.boxes_long(items, &bounds, depth);
        }
        if wanted <= BOX_SLACK {
            match depth {
                0 => self.panels(items, bounds),
                _ => self.boxes(items, bounds, depth - 1, cuts),
            }
            return self.tree.close(depth);
        }
        let parts = (wanted + 0.5) as usize;
        let axis = bounds.longest_axis();
        // Slightly off, so that rounding does not scatter a grid plane over both sides.
        let fraction = (parts / 2) as f64 / parts as f64 + OFF_GRID;
        let position = bounds.low[axis] + fraction * bounds.side(axis);

        let (mut count, mut halves) = partition(items, axis, position);
        if count == 0 || count == items.len() || cuts > MOST_CUTS {
            count = items.len() / 2;
            items.select_nth_unstable_by(count, |a, b| {
                a[axis].total_cmp(&b[axis]).then(a[3].total_cmp(&b[3]))
            });
            halves = [bounds_of(&items[..count]), bounds_of(&items[count..])];
        }
        for (part, bounds) in <[_; 2]>::from(items.split_at_mut(count)).into_iter().zip(halves) {
            self.boxes(part, bounds, depth, cuts + 1);
        }
    }

    /// The length of a box, in usual boxes at `depth`. A cut that grazes the edge of a rank or a
    /// body leaves a sliver, which has the usual number of entries but is far too long.
    fn boxes_long(&self, items: &[Item], bounds: &Bounds, depth: usize) -> f64 {
        let MeshSpacing { dimension, spacing } = self.mesh;
        let at = |item: &Item| spacing(item[3] as usize);
        let across = self.sizes[depth].powf(1.0 / dimension as f64);
        let length = bounds.side(bounds.longest_axis()) / across;
        // One entry may lie where the mesh is unusually fine, so a second must agree to a cut.
        match length / at(&items[0]) {
            boxes if boxes <= BOX_SLACK => boxes,
            boxes => boxes.min(length / at(&items[items.len() - 1])).min(items.len() as f64),
        }
    }

    /// Appends `items` to the order so that each run of a panel's length is compact.
    fn panels(&mut self, items: &mut [Item], bounds: Bounds) {
        if items.len() <= WIDTH {
            return self.tree.order.extend(items.iter().map(|item| item[3] as u32));
        }
        // Sorts along the longest side, tilted so that ties go by the other coordinates.
        let axis = bounds.longest_axis();
        let unit = 1e9 / bounds.side(axis);
        let mut tilt = [0.0; 3];
        (tilt[axis], tilt[(axis + 1) % 3], tilt[(axis + 2) % 3]) = (unit, unit * 1e-2, unit * 1e-4);
        let key =
            |item: &Item| (0..3).map(|k| tilt[k] * (item[k] - bounds.low[k])).sum::<f64>() as u32;
        self.keys.clear();
        self.keys.extend(items.iter().zip(0..).map(|(item, at)| u64::from(key(item)) << 32 | at));
        self.keys.sort_unstable();
        self.copy.clear();
        self.copy.extend_from_slice(items);
        for (item, &key) in items.iter_mut().zip(&self.keys) {
            *item = self.copy[key as u32 as usize];
        }
        for part in <[_; 2]>::from(items.split_at_mut(items.len().div_ceil(WIDTH) / 2 * WIDTH)) {
            let bounds = if part.len() > WIDTH { bounds_of(part) } else { bounds };
            self.panels(part, bounds);
        }
    }
}

/// Bounds with a fourth side that means nothing, so that they grow by whole vectors.
#[derive(Clone, Copy)]
struct Hull([Item; 2]);

impl Hull {
    const EMPTY: Self = Self([[f64::INFINITY; 4], [f64::NEG_INFINITY; 4]]);

    #[inline(always)]
    fn with(self, item: &Item) -> Self {
        let Self([low, high]) = self;
        Self([
            from_fn(|k| if low[k] < item[k] { low[k] } else { item[k] }),
            from_fn(|k| if high[k] > item[k] { high[k] } else { item[k] }),
        ])
    }

    #[inline(always)]
    fn bounds(self) -> Bounds {
        // Were the fourth side plainly unused, the compiler would go back to single numbers.
        let [low, high] = black_box(self.0).map(|[x, y, z, _]| [x, y, z]);
        Bounds { low, high }
    }
}

fn bounds_of(items: &[Item]) -> Bounds {
    items.iter().fold(Hull::EMPTY, Hull::with).bounds()
}

/// Moves the items below `position` to the front. Returns their number, and both parts' bounds.
/// Meshes number neighbours together, so the scans from both ends run long and move little.
fn partition(items: &mut [Item], axis: usize, position: f64) -> (usize, [Bounds; 2]) {
    vectorized!(Isa::widest(Kernels::Avx2), f64, |_simd| {
        let (mut below, mut above, mut count) = (Hull::EMPTY, Hull::EMPTY, 0);
        let (mut rest, is_below) = (items, |item: &Item| item[axis] < position);
        loop {
            while let Some(item) = rest.first().filter(|item| is_below(item)) {
                Prefetch::NEAR.of(item);
                (below, count) = (below.with(item), count + 1);
                rest.split_off_first_mut();
            }
            while let Some(item) = rest.last().filter(|item| !is_below(item)) {
                Prefetch::BACKWARD.of(item);
                above = above.with(item);
                rest.split_off_last_mut();
            }
            match rest {
                [first, .., last] => std::mem::swap(first, last),
                _ => break (count, [below.bounds(), above.bounds()]),
            }
        }
    })
}
