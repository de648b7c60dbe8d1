//! The part `G` of a level's matrix that couples it to other ranks.
//!
//! It acts through the right-hand side. Whenever ghost values arrive, `b` is corrected so that it
//! holds the level's right-hand side less `G x`. So the smoothers' kernels see only a local problem.

use super::borders::Stages;
use super::{Source, Vectors};
use crate::matrix::simd::{Isa, Lanes, Real, Simd, WIDTH, vectorized};
use crate::matrix::{Panel, Panels};
use crate::memory::{self, Collect, Grow, Prefetch};
use crate::parallel::{Channel, Side, Traffic};
use std::ops::Range;

/// The couplings to the ranks on one side.
struct Half {
    /// The panels that have such couplings, ascending.
    panels: Vec<u32>,
    entries: Panels<f64>,
    /// From the ranks on this side to this one, with slots for rows.
    channel: Channel,
    /// What has so far been taken off `b`: on `panels` or, for the transpose, on the shared rows.
    subtracted: Vec<f64>,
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
    /// Collective.
    pub fn new(isa: Isa, level: &Source<'_>) -> Self {
        let Source { comm, operator, layout, borders, .. } = *level;
        let mut counts = [0; 2];
        let mut place = |side: Side| {
            counts[side as usize] += 1;
            (side, counts[side as usize] - 1)
        };
        let ghosts = operator
            .ghosts
            .iter()
            .map(|ghost| place(borders.turns.side(ghost.rank as usize)))
            .to_vec();
        let halves = [Side::Earlier, Side::Later].map(|side| Half {
            panels: Vec::new(),
            entries: Panels::new(counts[side as usize] as usize, 0),
            channel: operator.halo.partial_channel(
                comm,
                |reader| borders.turns.side(reader) != side,
                |owner| borders.turns.side(owner) == side,
                |row| layout.slots[row as usize],
            ),
            subtracted: Vec::new(),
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
                half.entries.push(Panel { slots: &self.slots, values: &self.values });
            }
        }
    }

    pub fn finish(mut self) -> OffRankBlock {
        for half in &mut self.block.halves {
            let most = (half.panels.len() * WIDTH).max(half.channel.shared_rows().len());
            half.subtracted = memory::filled(0.0, most);
        }
        self.block
    }
}

impl OffRankBlock {
    /// Notes that `b` is new, and has had nothing taken off it.
    pub fn reset(&mut self) {
        self.halves.iter_mut().for_each(|half| half.subtracted.fill(0.0));
    }

    /// The half through which values come `from` the ranks on one side, and go on to the other side.
    /// The transpose uses the other half in reverse.
    fn flow(&mut self, from: Side, transposed: bool) -> &mut Half {
        &mut self.halves[(if transposed { from.opposite() } else { from }) as usize]
    }

    /// Brings `b` up to date with the values of `x` on the ranks on these `sides`. With
    /// `and_residual`, the residual changes by as much.
    pub fn update<T: Real>(
        &mut self,
        sides: &[Side],
        transposed: bool,
        vectors: &mut Vectors<T>,
        and_residual: bool,
    ) {
        let isa = self.isa;
        for &side in sides {
            let half = self.flow(side, transposed);
            half.channel.start_receiving(transposed);
            half.start_sending(isa, transposed, &vectors.x);
        }
        for &side in sides {
            self.flow(side, transposed).subtract(isa, transposed, vectors, and_residual);
        }
    }

    /// One sweep that comes `from` the ranks on one side: forward from the earlier ones, or backward
    /// from the later ones. `relax` does a range of blocks. `b` must be up to date with the other side.
    pub fn sweep<T: Real>(
        &mut self,
        from: Side,
        transposed: bool,
        stages: &Stages,
        vectors: &mut Vectors<T>,
        mut relax: impl FnMut(Range<usize>, &mut Vectors<T>),
    ) {
        let (isa, half) = (self.isa, self.flow(from, transposed));
        let [first, last] = if from == Side::Earlier { [0, 2] } else { [2, 0] };
        relax(stages[first].clone(), vectors);
        half.channel.start_receiving(transposed);
        half.subtract(isa, transposed, vectors, false);
        relax(stages[1].clone(), vectors);
        half.start_sending(isa, transposed, &vectors.x);
        // MPI may move a long message only while both ranks are inside it.
        half.channel.wait();
        relax(stages[last].clone(), vectors);
    }

    pub fn forget_traffic(&mut self) {
        self.halves.iter_mut().for_each(|half| half.channel.traffic = Traffic::default());
    }

    pub fn traffic(&self) -> Traffic {
        let mut traffic = Traffic::default();
        self.halves.iter().for_each(|half| traffic += half.channel.traffic);
        traffic
    }

    pub fn stored(&self) -> usize {
        self.halves.iter().map(|half| half.entries.stored()).sum()
    }

    pub fn bytes(&self) -> usize {
        self.halves.iter().map(|half| half.entries.bytes() + size_of_val(&*half.subtracted)).sum()
    }
}

impl Half {
    fn start_sending<T: Real>(&mut self, isa: Isa, transposed: bool, x: &[Lanes<T>]) {
        if !transposed {
            return self.channel.start_sending(|slot| x.as_flattened()[slot].widen());
        }
        let (sums, entries) = (self.channel.ghosts(), self.entries.view());
        sums.fill(0.0);
        vectorized!(isa, f64, |simd| for (at, &panel) in self.panels.iter().enumerate() {
            entries.scatter(
                simd,
                at,
                Simd::<f64>::load_as(simd, &x[panel as usize]),
                sums,
                Prefetch::FORWARD,
            );
        });
        self.channel.start_returning();
    }

    /// Waits for the messages, and replaces what was last taken off `b` by their product.
    fn subtract<T: Real>(
        &mut self,
        isa: Isa,
        transposed: bool,
        vectors: &mut Vectors<T>,
        and_residual: bool,
    ) {
        self.channel.wait();
        let (b, residual) = (vectors.b.as_flattened_mut(), vectors.residual.as_flattened_mut());
        let mut replace = |slot: usize, old: &mut f64, new: f64| {
            let change = T::narrow(std::mem::replace(old, new) - new);
            b[slot] += change;
            if and_residual {
                residual[slot] += change;
            }
        };
        if transposed {
            let products = self.channel.returned().zip(&mut self.subtracted);
            return products.for_each(|((slot, new), old)| replace(slot, old, new));
        }
        let (ghosts, entries) = (&*self.channel.ghosts(), self.entries.view());
        let olds = self.subtracted.as_chunks_mut::<WIDTH>().0;
        vectorized!(isa, f64, |simd| for (at, (&panel, old)) in
            self.panels.iter().zip(olds).enumerate()
        {
            let new = simd.lanes(entries.gather(simd, at, ghosts, Prefetch::FORWARD));
            for lane in 0..WIDTH {
                replace(panel as usize * WIDTH + lane, &mut old[lane], new[lane]);
            }
        });
    }
}
