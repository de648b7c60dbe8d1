//! Telling a vector problem's components apart, from the rows that share a point.

use super::{MAX_COMPONENTS, Points};
use crate::matrix::{Groups, NO_GROUP, Operator, sample};
use crate::memory::{self, Collect};
use crate::parallel::Communicator;
use crate::tuning::{DISCONTINUOUS_PULL, SMALL_SAMPLE};

const UNKNOWN: u8 = u8::MAX;

impl Points<'_> {
    /// Guesses the components, unless they are known. If most points appear several times, the
    /// rows that share one are taken to be its components, in order. Collective.
    pub fn guess_components(&mut self, comm: &dyn Communicator, operator: &Operator<'_>) {
        if self.counted.is_some() {
            return;
        }
        let (repeats, is_uneven) = self.usual_repeats();
        let plausible = repeats <= MAX_COMPONENTS
            && !(repeats > 1 && self.is_discontinuous(operator, is_uneven));
        let [weighted, rows] =
            comm.totals([if plausible { repeats } else { 1 } * self.rows, self.rows]);
        self.counted = Some((weighted as f64 / rows.max(1) as f64).round().max(1.0) as usize);
        if self.component_count() > 1 {
            self.components = self.components_by_order(operator).into();
        }
    }

    /// Whether the rows at a point are one function's values in different cells. The penalty pulls
    /// those together, and either their number `is_uneven` or each reaches other points than the rest.
    /// Components are equally many everywhere, and reach the same points.
    fn is_discontinuous(&self, operator: &Operator<'_>, is_uneven: bool) -> bool {
        let reached = |row: usize| {
            let mut points = operator.local.entries(row).map(|(j, _)| self.fingerprint(j)).to_vec();
            points.sort_unstable();
            points.dedup();
            points
        };
        let vote = |row: usize| {
            let twins = || {
                let entries = operator.local.entries(row);
                entries
                    .filter(move |&(j, a)| j != row && a != 0.0 && self.point(j) == self.point(row))
            };
            let pull = -twins().map(|(_, value)| value).sum::<f64>() / operator.diagonal[row];
            let (twin, _) = twins().next()?;
            Some(pull > DISCONTINUOUS_PULL && (is_uneven || reached(row) != reached(twin)))
        };
        let votes: Vec<bool> = sample(self.rows, SMALL_SAMPLE).filter_map(vote).collect();
        2 * votes.iter().filter(|&&vote| vote).count() > votes.len()
    }

    /// The *sites* of the rows with a non-zero `scale`, and their number. A site is the rows of
    /// different components at one point, and sites are numbered as their first rows are.
    pub fn sites(&self, scale: &[f64]) -> (Vec<u32>, usize) {
        let mut firsts = (0..self.rows as u32).to_vec();
        if self.component_count() > 1 {
            let mut rows = self.by_point();
            rows.retain(|&(_, row)| scale[row] != 0.0);
            for group in rows.chunk_by(|a, b| a.0 == b.0) {
                let (mut first, mut present) = (group[0].1, 0_u32);
                for &(_, row) in group {
                    if present >> self.component(row) & 1 == 1 {
                        (first, present) = (row, 0);
                    }
                    present |= 1 << self.component(row);
                    firsts[row] = first as u32;
                }
            }
        }
        let (mut sites, mut count) = (firsts, 0);
        for row in 0..self.rows {
            sites[row] = match sites[row] as usize {
                _ if scale[row] == 0.0 => NO_GROUP,
                first if first < row => sites[first],
                _ => {
                    count += 1;
                    count - 1
                }
            };
        }
        (sites, count as usize)
    }

    /// The rows that the matrix's blocks put at one point, if the components go in blocks.
    pub(super) fn blocks(&self) -> Option<Groups> {
        let size = self.component_count();
        let count = self.rows / size;
        let interleaved = |row: usize| (row / size, row % size);
        let stacked = |row: usize| (row % count, row / count);
        let places: [&dyn Fn(usize) -> (usize, usize); 2] = [&interleaved, &stacked];
        let fits = |place: &&dyn Fn(usize) -> (usize, usize)| {
            (0..self.rows).all(|row| place(row).1 == usize::from(self.component(row)))
        };
        let place =
            places.into_iter().filter(|_| size > 1 && count * size == self.rows).find(fits)?;
        Some(Groups::from_labels(&(0..self.rows).map(|row| place(row).0 as u32).to_vec(), count))
    }

    /// The rows with their fingerprints, so ordered that those at one point are together.
    fn by_point(&self) -> Vec<(u64, usize)> {
        let mut rows = (0..self.rows).map(|row| (self.fingerprint(row), row)).to_vec();
        rows.sort_unstable();
        rows
    }

    /// A hash of a row's point. Adding zero makes the two zeros one.
    #[inline(always)]
    fn fingerprint(&self, row: usize) -> u64 {
        let mix = |hash: u64, x: f64| {
            (hash.rotate_left(31) ^ (x + 0.0).to_bits()).wrapping_mul(0x9E37_79B9_7F4A_7C15)
        };
        self.point(row).into_iter().fold(0, mix)
    }

    /// The median number of rows at a sampled row's point, and whether many points have another.
    fn usual_repeats(&self) -> (usize, bool) {
        const BITS: u32 = 10;
        let bucket = |fingerprint: u64| (fingerprint >> (64 - BITS)) as usize;
        let mut table = vec![(1, 0); 1 << BITS];
        for fingerprint in sample(self.rows, SMALL_SAMPLE).map(|row| self.fingerprint(row)) {
            table[bucket(fingerprint)].0 = fingerprint;
        }
        for fingerprint in (0..self.rows).map(|row| self.fingerprint(row)) {
            let (wanted, count) = &mut table[bucket(fingerprint)];
            if *wanted == fingerprint {
                *count += 1;
            }
        }
        let mut counts: Vec<usize> =
            table.iter().map(|entry| entry.1).filter(|&count| count > 0).collect();
        counts.sort_unstable();
        let octile = |k: usize| counts.get(k * counts.len() / 8).copied().unwrap_or(1);
        (octile(4), octile(1) != octile(7))
    }

    fn components_by_order(&self, operator: &Operator<'_>) -> Vec<u8> {
        let rows = self.by_point();
        let mut ordered = memory::filled(UNKNOWN, rows.len());
        for group in
            rows.chunk_by(|a, b| a.0 == b.0).filter(|group| group.len() == self.component_count())
        {
            group.iter().zip(0..).for_each(|(&(_, row), component)| ordered[row] = component);
        }
        // Where a point lacks some rows, each of the rest joins the component that it pulls on most.
        let strongest = |row: usize| {
            let mut pull = vec![0.0; self.component_count()];
            for (column, value) in
                operator.local.entries(row).filter(|&(j, _)| ordered[j] != UNKNOWN)
            {
                pull[usize::from(ordered[column])] -= value * operator.diagonal[row].signum();
            }
            (0..pull.len()).max_by(|&a, &b| pull[a].total_cmp(&pull[b])).unwrap_or(0) as u8
        };
        (0..rows.len())
            .map(|row| if ordered[row] == UNKNOWN { strongest(row) } else { ordered[row] })
            .to_vec()
    }
}
