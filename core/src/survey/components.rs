//! Telling a vector problem's components apart, from the rows that share a point.

use super::SMALL_SAMPLE;
use super::{MAX_COMPONENTS, Points};
use crate::matrix::{Csr, Groups, NO_GROUP, Operator, sample};
use crate::memory::{self, Collect};
use crate::parallel::Communicator;

/// Rows at one point are one discontinuous field, and not components, if they pull on each other
/// this strongly. The components of a solid hardly pull on each other at one point.
const DISCONTINUOUS_PULL: f64 = 0.1;

/// Components are interleaved if filling up the short blocks would add few rows: up to this factor.
const INTERLEAVED: f64 = 1.25;
pub(super) const UNKNOWN: u8 = u8::MAX;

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

    /// The *point blocks* of the rows with a non-zero `scale`, and their number. A point block is the rows of
    /// different components at one point, and point blocks are numbered as their first rows are.
    pub fn point_blocks(&self, scale: &[f64]) -> (Vec<u32>, usize) {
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
        let (mut point_blocks, mut count) = (firsts, 0);
        for row in 0..self.rows {
            point_blocks[row] = match point_blocks[row] as usize {
                _ if scale[row] == 0.0 => NO_GROUP,
                first if first < row => point_blocks[first],
                _ => {
                    count += 1;
                    count - 1
                }
            };
        }
        (point_blocks, count as usize)
    }

    /// The rows that the matrix's blocks put at one point, if the components go in blocks.
    pub(super) fn blocks(&self) -> Option<Groups> {
        let size = self.component_count();
        if size == 1 {
            return None;
        }
        let count = self.rows / size;
        if count * size == self.rows
            && (0..self.rows).all(|row| row / count == usize::from(self.component(row)))
        {
            return Some(Groups::from_labels(
                &(0..self.rows).map(|row| (row % count) as u32).to_vec(),
                count,
            ));
        }
        // Interleaved, a block ends where the component stops rising. In a random order, half do.
        let is_first = |&row: &usize| row == 0 || self.component(row) <= self.component(row - 1);
        let starts =
            (0..self.rows).filter(is_first).chain([self.rows]).map(|row| row as u32).to_vec();
        let is_regular = ((starts.len() - 1) * size) as f64 <= INTERLEAVED * self.rows as f64;
        is_regular.then(|| Groups { items: (0..self.rows as u32).to_vec(), starts })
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
        complete(&operator.local, &ordered, self.component_count())
    }
}

/// Where a point lacks some rows, each of the rest joins the component that it pulls on most.
pub(super) fn complete(matrix: &Csr<'_>, known: &[u8], count: usize) -> Vec<u8> {
    let strongest = |row: usize| {
        let (mut pull, sign) = (vec![0.0; count], matrix.entry(row, row).signum());
        for (column, value) in matrix.entries(row).filter(|&(j, _)| known[j] != UNKNOWN) {
            pull[usize::from(known[column])] -= value * sign;
        }
        (0..count).max_by(|&a, &b| pull[a].total_cmp(&pull[b])).unwrap_or(0) as u8
    };
    (0..known.len())
        .map(|row| if known[row] == UNKNOWN { strongest(row) } else { known[row] })
        .to_vec()
}
