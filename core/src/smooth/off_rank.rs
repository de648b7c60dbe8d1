//! The part `G` of a level's matrix that couples it to other ranks.
//!
//! It acts through the right-hand side. Whenever ghost values arrive, `b` is corrected so that it
//! holds the level's right-hand side less `G x`. So the smoothers' kernels see only a local problem.

use super::borders::Stages;
use super::{Source, Vectors};
use crate::matrix::simd::{
    Batch, Isa, Lanes, Real, WIDTH, convert, panels, slots, slots_mut, vectorized,
};
use crate::matrix::{Panel, Panels};
use crate::memory::{self, Collect, Grow, Prefetch};
use crate::parallel::{Channel, Communicator, Route, Side};
use std::ops::Range;

/// The couplings to the ranks on one side.
struct Half {
    /// The panels that have such couplings, ascending.
    panels: Vec<u32>,
    entries: Entries,
    /// From the ranks on this side to this one, with slots for rows.
    route: Route,
}

/// As precise as the level's other entries are, or more so.
enum Entries {
    Single(Panels<f32>),
    Double(Panels<f64>),
}

/// Evaluates `$body` with `$panels` bound to the panels of `$entries`, whichever their precision.
macro_rules! with_panels {
    ($entries:expr, |$panels:ident| $body:expr) => {
        match $entries {
            Entries::Single($panels) => $body,
            Entries::Double($panels) => $body,
        }
    };
}

/// What a [`Half`] needs during a cycle.
pub(super) struct Exchange<const N: usize> {
    pub channel: Channel<N>,
    /// What has so far been taken off `b`: on the panels or, for the transpose, on the shared rows.
    subtracted: Vec<[f64; N]>,
}

pub(crate) struct OffRankBlock {
    isa: Isa,
    halves: [Half; 2],
}

/// Sorts the remote parts of a level's panels by side.
pub(crate) struct OffRankBuilder {
    block: OffRankBlock,
    /// The side of each ghost, and its number among those on that side.
    ghosts: Vec<(Side, u32)>,
    slots: Vec<u32>,
    values: Vec<Lanes<f64>>,
}

impl OffRankBuilder {
    pub fn new(isa: Isa, level: &Source<'_>, is_double: bool) -> Self {
        let Source { operator, layout, borders, .. } = *level;
        let mut counts = [0; 2];
        let mut place = |side: Side| {
            counts[side as usize] += 1;
            (side, counts[side as usize] - 1)
        };
        let ghosts = operator
            .ghosts
            .iter()
            .map(|ghost| place(borders.colouring.side(ghost.rank as usize)))
            .to_vec();
        let halves = [Side::Earlier, Side::Later].map(|side| Half {
            panels: Vec::new(),
            entries: match counts[side as usize] as usize {
                width if is_double => Entries::Double(Panels::new(width, 0)),
                width => Entries::Single(Panels::new(width, 0)),
            },
            route: operator.halo.partial_route(
                |reader| borders.colouring.side(reader) != side,
                |owner| borders.colouring.side(owner) == side,
                |row| layout.slots[row as usize],
            ),
        });
        Self { block: OffRankBlock { isa, halves }, ghosts, slots: Vec::new(), values: Vec::new() }
    }

    /// Takes the remote part of panel `index`, which has ghosts for slots.
    pub fn add(&mut self, index: usize, panel: Panel<'_>) {
        for (side, half) in self.block.halves.iter_mut().enumerate() {
            self.slots.clear();
            self.values.clear();
            for (ghost, values) in panel.columns() {
                let (ghost_side, number) = self.ghosts[ghost as usize];
                if ghost_side as usize == side {
                    self.slots.add(number);
                    self.values.add(*values);
                }
            }
            if !self.slots.is_empty() {
                half.panels.add(index as u32);
                let panel = Panel { slots: &self.slots, values: &self.values };
                with_panels!(&mut half.entries, |entries| entries.push(panel));
            }
        }
    }

    pub fn finish(self) -> OffRankBlock {
        self.block
    }
}

/// The half through which values come `from` the ranks on one side, and go on to the other side.
/// The transpose uses the other half in reverse.
fn flow(from: Side, transposed: bool) -> usize {
    (if transposed { from.opposite() } else { from }) as usize
}

impl OffRankBlock {
    /// Collective.
    pub(super) fn exchanges<const N: usize>(&self, comm: &dyn Communicator) -> [Exchange<N>; 2] {
        self.halves.each_ref().map(|half| {
            let most = (half.panels.len() * WIDTH).max(half.route.shared.len());
            Exchange { channel: half.route.open(comm), subtracted: memory::filled([0.0; N], most) }
        })
    }

    /// Notes that `b` is new, and has had nothing taken off it.
    pub fn reset<T, const N: usize>(&self, vectors: &mut Vectors<T, N>) {
        vectors.exchanges.iter_mut().for_each(|exchange| exchange.subtracted.fill([0.0; N]));
    }

    /// Brings `b` up to date with the values of `x` on the ranks on these `sides`. With
    /// `and_residual`, the residual changes by as much.
    pub fn update<T: Real, const N: usize>(
        &self,
        sides: &[Side],
        transposed: bool,
        vectors: &mut Vectors<T, N>,
        and_residual: bool,
    ) {
        for half in sides.iter().map(|&side| flow(side, transposed)) {
            vectors.exchanges[half].channel.start_receiving(transposed);
            self.start_sending(half, transposed, vectors);
        }
        for &side in sides {
            self.subtract(flow(side, transposed), transposed, vectors, and_residual);
        }
    }

    /// One sweep that comes `from` the ranks on one side: forward from the earlier ones, or backward
    /// from the later ones. `relax` does a range of blocks. `b` must be up to date with the other side.
    pub fn sweep<T: Real, const N: usize>(
        &self,
        from: Side,
        transposed: bool,
        stages: &Stages,
        vectors: &mut Vectors<T, N>,
        relax: &mut dyn FnMut(Range<usize>, &mut Vectors<T, N>),
    ) {
        let half = flow(from, transposed);
        let [first, last] = if from == Side::Earlier { [0, 2] } else { [2, 0] };
        relax(stages[first].clone(), vectors);
        vectors.exchanges[half].channel.start_receiving(transposed);
        self.subtract(half, transposed, vectors, false);
        relax(stages[1].clone(), vectors);
        self.start_sending(half, transposed, vectors);
        // MPI may move a long message only while both ranks are inside it.
        vectors.exchanges[half].channel.wait();
        relax(stages[last].clone(), vectors);
    }

    pub fn stored(&self) -> usize {
        self.halves.iter().map(|half| with_panels!(&half.entries, |entries| entries.stored())).sum()
    }

    pub fn bytes(&self) -> usize {
        self.halves.iter().map(|half| with_panels!(&half.entries, |entries| entries.bytes())).sum()
    }

    fn start_sending<T: Real, const N: usize>(
        &self,
        half: usize,
        transposed: bool,
        vectors: &mut Vectors<T, N>,
    ) {
        let (channel, half) = (&mut vectors.exchanges[half].channel, &self.halves[half]);
        if !transposed {
            let x = slots::<T, N>(&vectors.x);
            return channel.start_sending(|slot| x[slot].map(T::to_f64));
        }
        let sums = channel.ghosts();
        sums.fill([0.0; N]);
        vectorized!(self.isa, f64, |simd| for (at, &panel) in half.panels.iter().enumerate() {
            let x = panels::<T, N>(&vectors.x)[panel as usize].each_ref().map(convert::<T, f64>);
            let x = simd.load_panel(&x);
            with_panels!(&half.entries, |entries| {
                entries.view().scatter(simd, at, x, sums, Prefetch::FORWARD)
            });
        });
        channel.start_returning();
    }

    /// Waits for the messages, and replaces what was last taken off `b` by their product.
    fn subtract<T: Real, const N: usize>(
        &self,
        half: usize,
        transposed: bool,
        vectors: &mut Vectors<T, N>,
        and_residual: bool,
    ) {
        let (Exchange { channel, subtracted }, half) =
            (&mut vectors.exchanges[half], &self.halves[half]);
        channel.wait();
        let (b, residual) =
            (slots_mut::<T, N>(&mut vectors.b), slots_mut::<T, N>(&mut vectors.residual));
        let mut replace = |slot: usize, old: &mut [f64; N], new: [f64; N]| {
            for k in 0..N {
                let change = T::from_f64(std::mem::replace(&mut old[k], new[k]) - new[k]);
                b[slot][k] += change;
                if and_residual {
                    residual[slot][k] += change;
                }
            }
        };
        if transposed {
            return channel
                .returned()
                .zip(subtracted)
                .for_each(|((slot, new), old)| replace(slot, old, new));
        }
        let ghosts = &*channel.ghosts();
        let (olds, mut new) = (subtracted.as_chunks_mut::<WIDTH>().0, [[0.0; WIDTH]; N]);
        vectorized!(self.isa, f64, |simd| for (at, (&panel, old)) in
            half.panels.iter().zip(olds).enumerate()
        {
            let product = with_panels!(&half.entries, |entries| {
                entries.view().gather(simd, at, ghosts, Prefetch::FORWARD)
            });
            simd.store_panel(product, &mut new);
            for (lane, &new) in slots::<f64, N>(&new).iter().enumerate() {
                replace(panel as usize * WIDTH + lane, &mut old[lane], new);
            }
        });
    }
}
