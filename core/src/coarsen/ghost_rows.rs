//! What the Galerkin product needs of other ranks' prolongations.

use super::Prolongation;
use crate::matrix::simd::WIDTH;
use crate::matrix::{Layout, Operator};
use crate::memory::{self, Grow};
use crate::parallel::{Address, Communicator, Words};
use std::collections::HashMap;
use std::ops::Range;

/// The rows of `P` that belong to this rank's ghosts.
pub(crate) struct GhostRows {
    /// For each ghost: its agglomerate, counted in `agglomerates`, and where its values start.
    pub(super) rows: Vec<(u32, usize)>,
    pub(super) values: Vec<f64>,
    /// Each foreign agglomerate's range of `coarse_ghosts`.
    pub(super) agglomerates: Vec<Range<u32>>,
    pub coarse_ghosts: Vec<Address>,
}

impl GhostRows {
    pub fn fetch(
        comm: &dyn Communicator,
        operator: &Operator<'_>,
        layout: &Layout,
        prolongation: &Prolongation,
    ) -> Self {
        let records = operator.halo.fetch(comm, |row, words| {
            let slot = layout.slots[row] as usize;
            if layout.slots[row] == layout.spare_slot() {
                return words.add_all([0, 0]);
            }
            let agglomerate =
                layout.agglomerates.partition_point(|&start| start as usize <= slot / WIDTH) - 1;
            let (panels, rows, block) = prolongation.block(layout, agglomerate);
            words.add_all([rows.start as u64, rows.len() as u64]);
            let values = &block[(slot / WIDTH - panels.start) * rows.len()..][..rows.len()];
            words.add_all(values.iter().map(|lanes| f64::from(lanes[slot % WIDTH]).to_bits()));
        });
        let (rows, values, agglomerates, coarse_ghosts) = Default::default();
        let mut all = Self { rows, values, agglomerates, coarse_ghosts };
        let (mut words, mut known) = (Words(&records), HashMap::new());
        let ghosts = operator.ghosts.len();
        known.try_reserve(ghosts).unwrap_or_else(|_| memory::out_of_memory::<[usize; 4]>(ghosts));
        for ghost in &operator.ghosts {
            let (first, count) = (words.count(), words.count());
            let agglomerate = *known.entry((ghost.rank, first, count)).or_insert_with(|| {
                let start = all.coarse_ghosts.len() as u32;
                all.coarse_ghosts.add_all(
                    (first..first + count).map(|row| Address::new(ghost.rank as usize, row)),
                );
                all.agglomerates.add(start..start + count as u32);
                all.agglomerates.len() as u32 - 1
            });
            all.rows.add((agglomerate, all.values.len()));
            all.values.add_all((0..count).map(|_| words.real()));
        }
        all
    }
}
