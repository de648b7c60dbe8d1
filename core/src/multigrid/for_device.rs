//! A hierarchy on one thread, as a device needs it: each row's agglomerate, the functions on it, and the
//! smoother's blocks. The device forms the matrices from those itself.

use super::{Hierarchy, Level, OVERCORRECTION};
use crate::coarsen::Prolongation;
use crate::matrix::{Groups, Layout, NO_ROW};
use crate::memory::{self, Collect, Grow};
use r3mg_gpu as gpu;

/// Chebyshev steps on additive blocks that smooth about as well as one sweep of Gauss-Seidel.
const STEPS_PER_SWEEP: usize = 2;

/// The device's number for each row of a level. It gives all agglomerates the same number of functions.
struct Numbering {
    numbers: Vec<i32>,
    width: usize,
    rows: usize,
}

impl Numbering {
    /// That of the level below one with this `layout`.
    fn below(layout: &Layout, prolongation: &Prolongation) -> Self {
        let functions = |agglomerate| prolongation.block(layout, agglomerate).1.len();
        let all = 0..layout.agglomerate_count();
        let width = all.clone().map(functions).max().unwrap_or(0).max(1);
        let numbers = all.clone().flat_map(|own| (0..functions(own)).map(move |k| own * width + k));
        Self {
            numbers: numbers.map(|number| number as i32).to_vec(),
            width,
            rows: all.len() * width,
        }
    }
}

impl Hierarchy {
    /// Each row's stage, as [`gpu::Rows`] has them.
    pub fn stages(&self) -> Vec<i32> {
        let mut stages = memory::filled(gpu::ACTIVE, self.levels[0].symbolic.layout.slots.len());
        self.excluded.isolated().for_each(|(row, _)| stages[row] = gpu::ISOLATED);
        for (layer, stage) in self.excluded.constraints().zip(gpu::ACTIVE + 1..) {
            layer.for_each(|row| stages[row] = stage);
        }
        stages
    }

    /// Whether every level bears single precision.
    pub fn is_single(&self) -> bool {
        self.levels.iter().filter_map(Level::smoothed).all(|level| level.allows_single())
    }

    /// The rows of the coarse level that a device would invert.
    pub fn dense_rows(&self) -> usize {
        let above = self.direct().and(self.levels.iter().nth_back(1)).map(|level| &level.symbolic);
        above
            .and_then(|own| Some(Numbering::below(&own.layout, own.prolongation()?).rows))
            .unwrap_or(0)
    }

    /// The levels that are smoothed, from the finest down.
    pub fn for_device(&self) -> impl Iterator<Item = gpu::HostLevel> {
        let rows = self.levels[0].symbolic.layout.slots.len();
        let mut numbering = Numbering { numbers: (0..rows as i32).to_vec(), width: 1, rows };
        self.levels.iter().enumerate().map_while(move |(depth, level)| {
            let (layout, patches) = (&level.symbolic.layout, level.smoothed()?.patches());
            let (block_starts, block_members) = blocks(layout, patches, &numbering);
            let functions = level.symbolic.prolongation().map(|prolongation| {
                let fine =
                    std::mem::replace(&mut numbering, Numbering::below(layout, prolongation));
                let units = self.scaling.as_ref().filter(|_| depth == 0).map(|own| &own.right[..]);
                functions(layout, prolongation, units, &fine, numbering.width)
            });
            let options = self.smoother_options(depth);
            let steps = options.smoother_steps.unwrap_or(1)
                * options.chebyshev_degree.unwrap_or(STEPS_PER_SWEEP);
            let weight = if level.repeats == 2 { OVERCORRECTION } else { 1.0 };
            let effort = gpu::Effort { steps, repeats: level.repeats, weight };
            Some(gpu::HostLevel { functions, block_starts, block_members, effort })
        })
    }
}

/// The layout's blocks, with the `patches` in the place of those that they have grown from.
fn blocks(
    layout: &Layout,
    patches: Option<&Groups>,
    numbering: &Numbering,
) -> (Vec<i32>, Vec<i32>) {
    let (mut starts, mut members) = (vec![0], memory::reserved(numbering.numbers.len()));
    let mut add = |slots: &mut dyn Iterator<Item = u32>| {
        let first = members.len();
        members.add_all(
            slots.map(|slot| numbering.numbers[layout.rows.as_flattened()[slot as usize] as usize]),
        );
        members[first..].sort_unstable();
        starts.add(members.len() as i32);
    };
    let mut has_grown = memory::filled(false, layout.spare_slot() as usize);
    for slots in patches.into_iter().flat_map(Groups::iter) {
        has_grown[slots[0] as usize] = true;
        add(&mut slots.iter().copied());
    }
    let plain = layout.blocks.iter().filter(|block| !has_grown[block.slots().start as usize]);
    plain.for_each(|block| add(&mut block.slots()));
    (starts, members)
}

fn functions(
    layout: &Layout,
    prolongation: &Prolongation,
    units: Option<&[f64]>,
    fine: &Numbering,
    width: usize,
) -> gpu::Functions {
    let (mut owners, mut values) =
        (memory::filled(-1, fine.rows), memory::filled(0.0, fine.rows * width));
    for agglomerate in 0..layout.agglomerate_count() {
        let (panels, columns, block) = prolongation.block(layout, agglomerate);
        for (at, lanes) in block.iter().enumerate() {
            let rows = layout.rows[panels.start + at / columns.len()].iter().zip(lanes);
            for (row, &value) in
                rows.filter(|lane| *lane.0 != NO_ROW).map(|(&row, own)| (row as usize, own))
            {
                let (number, unit) =
                    (fine.numbers[row] as usize, units.map_or(1.0, |all| all[row]));
                owners[number - number % fine.width..][..fine.width].fill(agglomerate as i32);
                values[number * width + at % columns.len()] =
                    f64::from(value) * layout.scale[row] * unit;
            }
        }
    }
    gpu::Functions { count: layout.agglomerate_count(), width, owners, values }
}
