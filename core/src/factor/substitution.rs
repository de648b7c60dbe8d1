//! Solving with a factor, for a batch of `N` vectors.
//!
//! It reads each entry once in each direction, so memory sets its pace. On threads, each takes some
//! subtrees of the elimination tree, and then all share the wide supernodes at its top.

use super::block::{Block, GROUP};
use super::supernodes::Supernode;
use super::{Factor, Supernodes};
use crate::matrix::simd::{WIDTH, vectorized};
use crate::memory::{self, Collect, Grow, Prefetch};
use crate::parallel::{Pool, Pools};
use rayon::prelude::*;
use std::ops::Range;

/// At the top, the threads share this many columns at a time, if they have at least that many entries.
const SHARED_COLUMNS: usize = 128;
const SHARED_ENTRIES: usize = 30_000;
/// The most entries that are fetched ahead for each supernode.
const PREFETCHED: usize = 1024;
/// No subtree has more than this share of a thread's work, so that they divide evenly.
const LARGEST_SUBTREE: f64 = 0.25;

/// Which thread does which supernodes.
pub(super) struct Schedule {
    pools: Pools,
    threads: usize,
    /// The supernodes of each subtree, ascending, and its thread.
    subtrees: Vec<(Range<usize>, usize)>,
    /// All other supernodes, and their rows.
    top: Vec<usize>,
    top_rows: Vec<u32>,
    /// The place of each of those rows in `top_rows`.
    places: Vec<u32>,
}

impl Schedule {
    pub fn new(supernodes: &Supernodes, pools: Pools, threads: usize) -> Self {
        #[derive(Clone, Copy)]
        struct Subtree {
            first: usize,
            count: usize,
            entries: usize,
        }
        let alone = |(first, node): (usize, Supernode<'_>)| Subtree {
            first,
            count: 1,
            entries: node.values().len(),
        };
        let mut below = supernodes.iter().enumerate().map(alone).to_vec();
        for (index, node) in supernodes.iter().enumerate() {
            if let Some(&row) = node.below.first() {
                let (own, parent) = (below[index], &mut below[supernodes.owner(row as usize)]);
                parent.first = parent.first.min(own.first);
                (parent.count, parent.entries) =
                    (parent.count + own.count, parent.entries + own.entries);
            }
        }
        let most = LARGEST_SUBTREE * supernodes.entries() as f64 / threads as f64;
        let (mut subtrees, mut top, mut end) = (Vec::new(), Vec::new(), supernodes.count());
        while let Some(&Subtree { first, count, entries }) = below[..end].last() {
            // A thread is lent its rows as one slice, so they must be consecutive.
            if entries as f64 <= most && first + count == end {
                subtrees.add((std::mem::replace(&mut end, first), first, entries));
            } else {
                end -= 1;
                top.add(end);
            }
        }
        top.reverse();
        subtrees.sort_unstable_by_key(|&(end, _, entries)| (usize::MAX - entries, end));
        let mut loads = vec![0; threads];
        let to_least_loaded = |(end, first, entries)| {
            let thread = (0..threads).min_by_key(|&thread| loads[thread]).unwrap_or(0);
            loads[thread] += entries;
            (first..end, thread)
        };
        let mut subtrees = subtrees.into_iter().map(to_least_loaded).to_vec();
        subtrees.sort_unstable_by_key(|(nodes, _)| nodes.start);
        let top_rows = top
            .iter()
            .flat_map(|&index| supernodes.get(index).columns)
            .map(|row| row as u32)
            .to_vec();
        let mut places = memory::filled(0, supernodes.rows());
        top_rows.iter().zip(0..).for_each(|(&row, place)| places[row as usize] = place);
        Self { pools, threads, subtrees, top, top_rows, places }
    }

    /// Has each thread do its subtrees of `x`, by `work` on their supernodes.
    fn each_subtree<const N: usize>(
        &self,
        (pool, supernodes): (&Pool, &Supernodes),
        mut x: &mut [[f64; N]],
        scratch: &mut Scratch<N>,
        work: impl Fn(Range<usize>, &mut Reach<'_, N>, &mut [[f64; N]]) + Sync,
    ) {
        let (mut parts, mut done): (Vec<Vec<_>>, _) =
            ((0..self.threads).map(|_| Vec::new()).collect(), 0);
        for (nodes, thread) in &self.subtrees {
            let (first, end) = (
                supernodes.get(nodes.start).columns.start,
                supernodes.get(nodes.end - 1).columns.end,
            );
            let rows = x.split_off_mut(..end - done).expect("subtrees ascend");
            parts[*thread].add((nodes.clone(), first, &mut rows[first - done..]));
            done = end;
        }
        let threads = parts.into_par_iter().zip(&mut scratch.0).with_max_len(1);
        pool.install(|| {
            threads.for_each(|(parts, Room { front, top })| {
                for (nodes, first, own) in parts {
                    work(nodes, &mut Reach { first, own, top, places: &self.places }, front);
                }
            });
        });
    }
}

/// What each thread writes to.
pub(crate) struct Scratch<const N: usize>(Vec<Room<N>>);

struct Room<const N: usize> {
    /// The entries of `x` in one supernode's rows.
    front: Vec<[f64; N]>,
    /// The thread's own copy of those at the top.
    top: Vec<[f64; N]>,
}

impl<const N: usize> Scratch<N> {
    pub fn new(factor: &Factor) -> Self {
        let height = factor.supernodes.iter().map(|node| node.height()).max().unwrap_or(0);
        let (threads, top) =
            factor.schedule.as_ref().map_or((1, 0), |own| (own.threads, own.top_rows.len()));
        let room = |_| Room {
            front: memory::filled([0.0; N], height),
            top: memory::filled([0.0; N], top),
        };
        Self((0..threads).map(room).collect())
    }
}

/// The entries of `x` that some supernodes touch: their `own`, from row `first` on, and those at the top.
struct Reach<'a, const N: usize> {
    first: usize,
    own: &'a mut [[f64; N]],
    top: &'a mut [[f64; N]],
    places: &'a [u32],
}

impl<'a, const N: usize> Reach<'a, N> {
    fn whole(x: &'a mut [[f64; N]]) -> Self {
        Self { first: 0, own: x, top: &mut [], places: &[] }
    }

    #[inline(always)]
    fn at(&mut self, row: u32) -> &mut [f64; N] {
        match self.own.get_mut(row as usize - self.first) {
            Some(entry) => entry,
            None => &mut self.top[self.places[row as usize] as usize],
        }
    }

    #[inline(always)]
    fn columns(&mut self, node: &Supernode<'_>) -> &mut [[f64; N]] {
        &mut self.own[node.columns.start - self.first..node.columns.end - self.first]
    }
}

impl Factor {
    /// Solves in place, with the matrix or its transpose.
    pub fn solve<const N: usize>(
        &self,
        transposed: bool,
        x: &mut [[f64; N]],
        scratch: &mut Scratch<N>,
    ) {
        let (lower, upper) =
            (&self.lower, if self.upper.is_empty() { &self.lower } else { &self.upper });
        let [first, second] = if transposed { [upper, lower] } else { [lower, upper] };
        let pool = self.schedule.as_ref().and_then(|own| own.pools.lease(own.threads).ok());
        let threads = self.schedule.as_ref().zip(pool.as_ref());
        self.forward(first, x, scratch, threads);
        self.backward(second, x, scratch, threads);
    }

    /// `x = T⁻¹ x`, for the unit lower triangle `T` with these `values`.
    pub(super) fn forward<const N: usize>(
        &self,
        values: &[f64],
        x: &mut [[f64; N]],
        scratch: &mut Scratch<N>,
        threads: Option<(&Schedule, &Pool)>,
    ) {
        let sweep = Sweep { factor: self, values, threads: 1 };
        let Some((schedule, pool)) = threads else {
            return sweep.forward(
                &mut (0..self.supernodes.count()),
                &mut Reach::whole(x),
                &mut scratch.0[0].front,
            );
        };
        scratch.0.iter_mut().for_each(|room| room.top.fill([0.0; N]));
        schedule.each_subtree((pool, &self.supernodes), x, scratch, |mut nodes, x, front| {
            sweep.forward(&mut nodes, x, front)
        });
        for (&row, sum) in scratch.0.iter().flat_map(|room| schedule.top_rows.iter().zip(&room.top))
        {
            (0..N).for_each(|k| x[row as usize][k] += sum[k]);
        }
        let (sweep, front) =
            (Sweep { threads: schedule.threads, ..sweep }, &mut scratch.0[0].front);
        pool.install(|| {
            sweep.forward(&mut schedule.top.iter().copied(), &mut Reach::whole(x), front)
        });
    }

    /// `x = T⁻ᵀ D⁻¹ x`, likewise.
    fn backward<const N: usize>(
        &self,
        values: &[f64],
        x: &mut [[f64; N]],
        scratch: &mut Scratch<N>,
        threads: Option<(&Schedule, &Pool)>,
    ) {
        let sweep = Sweep { factor: self, values, threads: 1 };
        let Some((schedule, pool)) = threads else {
            return sweep.backward(
                &mut (0..self.supernodes.count()).rev(),
                &mut Reach::whole(x),
                &mut scratch.0[0].front,
            );
        };
        let (shared, front) =
            (Sweep { threads: schedule.threads, ..sweep }, &mut scratch.0[0].front);
        pool.install(|| {
            shared.backward(&mut schedule.top.iter().copied().rev(), &mut Reach::whole(x), front)
        });
        for room in &mut scratch.0 {
            room.top
                .iter_mut()
                .zip(&schedule.top_rows)
                .for_each(|(own, &row)| *own = x[row as usize]);
        }
        schedule.each_subtree((pool, &self.supernodes), x, scratch, |nodes, x, front| {
            sweep.backward(&mut nodes.rev(), x, front)
        });
    }
}

/// A pass over some supernodes of one triangle, in which this many `threads` share each.
#[derive(Clone, Copy)]
struct Sweep<'a> {
    factor: &'a Factor,
    values: &'a [f64],
    threads: usize,
}

impl Sweep<'_> {
    /// The `width` columns of a supernode, as many at a time as are shared.
    fn panels(self, width: usize) -> impl DoubleEndedIterator<Item = Range<usize>> {
        let step = if self.threads > 1 { SHARED_COLUMNS } else { GROUP };
        (0..width).step_by(step).map(move |first| first..width.min(first + step))
    }

    fn forward<const N: usize>(
        self,
        nodes: &mut dyn Iterator<Item = usize>,
        x: &mut Reach<'_, N>,
        front: &mut [[f64; N]],
    ) {
        let isa = self.factor.isa;
        vectorized!(isa, f64, |_simd| for index in nodes {
            let node = self.factor.supernodes.get(index);
            let (width, height, values) =
                (node.columns.len(), node.height(), &self.values[node.values()]);
            if let [solved] = *x.columns(&node) {
                for (&row, value) in node.below.iter().zip(&values[1..]) {
                    let entry = x.at(row);
                    (0..N).for_each(|k| entry[k] -= value * solved[k]);
                }
                continue;
            }
            front[..width].copy_from_slice(x.columns(&node));
            front[width..height].fill([0.0; N]);
            for panel in self.panels(width) {
                let (own, rest) = front[panel.start..height].split_at_mut(panel.len());
                let block = Block { values: &values[panel.start * (height + 1)..], height };
                for j in 0..own.len() {
                    let (solved, later) = own.split_at_mut(j + 1);
                    block.from(j + 1, j).subtract::<N, 1>(&solved[j..], later);
                }
                let block = block.from(panel.len(), 0);
                if self.threads > 1 && rest.len() * own.len() >= SHARED_ENTRIES {
                    let length = rest.len().div_ceil(self.threads).next_multiple_of(WIDTH);
                    let parts = rest.par_chunks_mut(length).enumerate();
                    parts.for_each(|(part, rest)| {
                        block.from(part * length, 0).subtract_apart(isa, own, rest)
                    });
                } else {
                    block.subtract_all(own, rest);
                }
            }
            x.columns(&node).copy_from_slice(&front[..width]);
            for (&row, sum) in node.below.iter().zip(&front[width..]) {
                let entry = x.at(row);
                (0..N).for_each(|k| entry[k] += sum[k]);
            }
        });
    }

    fn backward<const N: usize>(
        self,
        nodes: &mut dyn Iterator<Item = usize>,
        x: &mut Reach<'_, N>,
        front: &mut [[f64; N]],
    ) {
        let Factor { isa, lower, supernodes, .. } = self.factor;
        vectorized!(*isa, f64, |simd| for index in nodes {
            let node = supernodes.get(index);
            let (width, height, values) =
                (node.columns.len(), node.height(), &self.values[node.values()]);
            // The processor does not foresee a walk down through supernodes that are each read upward.
            Prefetch::BACKWARD.of(&values[..values.len().min(PREFETCHED)]);
            Prefetch::BACKWARD.of(node.below);
            if let [own] = *x.columns(&node) {
                let mut sum = own.map(|own| own / lower[node.start]);
                for (&row, value) in node.below.iter().zip(&values[1..]) {
                    let entry = x.at(row);
                    (0..N).for_each(|k| sum[k] -= value * entry[k]);
                }
                x.columns(&node)[0] = sum;
                continue;
            }
            for ((entry, own), pivot) in front.iter_mut().zip(x.columns(&node)).zip(node.pivots()) {
                *entry = own.map(|own| own / lower[pivot]);
            }
            for (entry, &row) in front[width..].iter_mut().zip(node.below) {
                *entry = *x.at(row);
            }
            for panel in self.panels(width).rev() {
                let (own, rest) = front[panel.start..height].split_at_mut(panel.len());
                let block = Block { values: &values[panel.start * (height + 1)..], height };
                if self.threads > 1 && rest.len() * own.len() >= SHARED_ENTRIES {
                    let length = own.len().div_ceil(self.threads).next_multiple_of(GROUP);
                    own.par_chunks_mut(length).enumerate().for_each(|(part, own)| {
                        block
                            .from(panel.len(), part * length)
                            .subtract_transposed_apart(*isa, rest, own);
                    });
                } else {
                    block.from(panel.len(), 0).subtract_transposed_all(simd, rest, own);
                }
                for j in (0..own.len()).rev() {
                    let (open, solved) = own.split_at_mut(j + 1);
                    block.from(j + 1, j).subtract_transposed::<N, 1>(simd, solved, &mut open[j..]);
                }
            }
            x.columns(&node).copy_from_slice(&front[..width]);
        });
    }
}
