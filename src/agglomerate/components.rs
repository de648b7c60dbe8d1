//! Giving each row its point and, in a vector problem, its component.

use super::{Nodes, Points};
use crate::error::{Error, Result};
use crate::matrix::{Operator, noise};
use crate::parallel::Communicator;
use std::borrow::Cow;

pub(crate) const MAX_COMPONENTS: usize = 32;
const SAMPLES: usize = 63;
const UNKNOWN: u8 = u8::MAX;

impl<'a> Points<'a> {
    /// Checks the user's `coordinates`, one point per row or per block of rows, and `components`.
    pub fn new(
        operator: &Operator<'_>,
        dimension: usize,
        coordinates: &'a [f64],
        components: Option<&'a [u8]>,
    ) -> Result<Self> {
        if !(1..=3).contains(&dimension) {
            return Err(Error::Dimension(dimension as i64));
        }
        let (rows, count) = (operator.rows(), coordinates.len() / dimension);
        let block = rows.checked_div(count).unwrap_or(1);
        if count * block != rows
            || !(1..=MAX_COMPONENTS).contains(&block)
            || count * dimension != coordinates.len()
        {
            return Err(Error::PointCount { points: count, rows });
        }
        if let Some(at) = coordinates.iter().position(|x| !x.is_finite()) {
            return Err(Error::NonFiniteCoordinate(at / dimension));
        }
        if let Some(given) = components.map(<[u8]>::len).filter(|&given| given != rows) {
            return Err(Error::Input(format!(
                "got {given} components for {rows} local rows: give one per row"
            )));
        }
        let components = Cow::Borrowed(components.unwrap_or_default());
        let points =
            Self { dimension, coordinates: coordinates.into(), components, component_count: 1 };
        Ok(if block > 1 { points.expand(operator, block) } else { points })
    }

    /// Repeats each point for the `block` rows that share it.
    fn expand(self, operator: &Operator<'_>, block: usize) -> Self {
        let (rows, count) = (operator.rows(), self.count());
        let interleaved = |row: usize| (row / block, row % block);
        let stacked = |row: usize| (row % count, row / count);
        // Of the two usual orders, the true one puts coupled rows close together.
        let reach = |place: &dyn Fn(usize) -> (usize, usize)| -> f64 {
            let pairs = sample(rows)
                .flat_map(|row| operator.local.entries(row).map(move |(j, _)| (row, j)));
            let ends = pairs.map(|(i, j)| (self.point(place(i).0), self.point(place(j).0)));
            ends.map(|(a, b)| (0..3).map(|axis| (a[axis] - b[axis]).powi(2)).sum::<f64>()).sum()
        };
        let place: &dyn Fn(usize) -> (usize, usize) =
            if reach(&stacked) < reach(&interleaved) { &stacked } else { &interleaved };
        let coordinates =
            (0..rows).flat_map(|row| self.point(place(row).0).into_iter().take(self.dimension));
        let coordinates = coordinates.collect();
        let components = match self.components {
            given if !given.is_empty() => given,
            _ => (0..rows).map(|row| place(row).1 as u8).collect(),
        };
        Self { coordinates, components, ..self }
    }

    /// Counts the components. If none are known and most points appear several times, the rows
    /// that share a point are taken to be its components, in order.
    pub fn settle_components(&mut self, comm: &dyn Communicator, operator: &Operator<'_>) {
        let known = self.components.iter().max().map_or(1, |&last| usize::from(last) + 1);
        self.component_count = comm.largest(known as f64) as usize;
        if self.component_count == 1 {
            let repeats = self.usual_repeats();
            let plausible = if repeats <= MAX_COMPONENTS { repeats } else { 1 };
            let weighted = comm.total(plausible * self.count()) as f64;
            self.component_count =
                (weighted / comm.total(self.count()).max(1) as f64).round().max(1.0) as usize;
            if self.component_count > 1 {
                self.components = self.components_by_order(operator).into();
            }
        }
    }

    /// A hash of a row's point. Adding zero makes the two zeros one.
    #[inline(always)]
    fn fingerprint(&self, row: usize) -> u64 {
        let mix = |hash: u64, x: f64| {
            (hash.rotate_left(31) ^ (x + 0.0).to_bits()).wrapping_mul(0x9E37_79B9_7F4A_7C15)
        };
        self.point(row).into_iter().fold(0, mix)
    }

    /// The median number of rows at a sampled row's point.
    fn usual_repeats(&self) -> usize {
        const BITS: u32 = 10;
        let bucket = |fingerprint: u64| (fingerprint >> (64 - BITS)) as usize;
        let mut table = vec![(1, 0); 1 << BITS];
        for fingerprint in sample(self.count()).map(|row| self.fingerprint(row)) {
            table[bucket(fingerprint)].0 = fingerprint;
        }
        for fingerprint in (0..self.count()).map(|row| self.fingerprint(row)) {
            let (wanted, count) = &mut table[bucket(fingerprint)];
            if *wanted == fingerprint {
                *count += 1;
            }
        }
        let mut counts: Vec<usize> =
            table.iter().map(|entry| entry.1).filter(|&count| count > 0).collect();
        counts.sort_unstable();
        counts.get(counts.len() / 2).copied().unwrap_or(1)
    }

    fn components_by_order(&self, operator: &Operator<'_>) -> Vec<u8> {
        let mut rows: Vec<_> = (0..self.count()).map(|row| (self.fingerprint(row), row)).collect();
        rows.sort_unstable();
        let mut ordered = vec![UNKNOWN; rows.len()];
        for group in
            rows.chunk_by(|a, b| a.0 == b.0).filter(|group| group.len() == self.component_count)
        {
            group.iter().zip(0..).for_each(|(&(_, row), component)| ordered[row] = component);
        }
        // Where a point lacks some rows, each of the rest joins the component that it pulls on most.
        let strongest = |row: usize| {
            let mut pull = vec![0.0; self.component_count];
            for (column, value) in
                operator.local.entries(row).filter(|&(j, _)| ordered[j] != UNKNOWN)
            {
                pull[usize::from(ordered[column])] -= value * operator.diagonal[row].signum();
            }
            (0..pull.len()).max_by(|&a, &b| pull[a].total_cmp(&pull[b])).unwrap_or(0) as u8
        };
        (0..rows.len())
            .map(|row| if ordered[row] == UNKNOWN { strongest(row) } else { ordered[row] })
            .collect()
    }
}

fn sample(rows: usize) -> impl Iterator<Item = usize> {
    (0..SAMPLES.min(rows)).map(move |k| (noise(k as u32).abs() * rows as f64) as usize % rows)
}
