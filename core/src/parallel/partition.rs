//! Which rank should own what.

use super::Communicator;
use crate::memory;

/// A level whose ranks average fewer rows than this spends its time on messages.
const FEWEST_ROWS_PER_RANK: usize = 1000;

/// The rank that takes this rank's `rows` when a level moves onto `groups` ranks.
/// Consecutive ranks join, as they are usually neighbours in space, into groups of equal load.
pub(crate) fn join_ranks(comm: &dyn Communicator, rows: usize, groups: usize) -> u32 {
    let middle = comm.count_before(rows) + rows / 2;
    let group = (middle * groups / comm.total(rows).max(1)).min(groups - 1);
    (group * comm.size() / groups) as u32
}

/// The number of ranks that a level should shrink to, if it is spread too thinly.
pub(crate) fn fewer_ranks(total_rows: usize, active_ranks: usize) -> Option<usize> {
    (active_ranks > 1 && total_rows < FEWEST_ROWS_PER_RANK * active_ranks)
        .then(|| (total_rows / (2 * FEWEST_ROWS_PER_RANK)).max(1))
}

/// A rank for each of `count` points, by recursive coordinate bisection over all ranks.
/// Coincident points stay together.
pub(crate) fn compact_parts(
    comm: &dyn Communicator,
    count: usize,
    point: impl Fn(usize) -> [f64; 3],
) -> Vec<u32> {
    // A part is known by its first rank, which also indexes its number of ranks.
    let mut owners = memory::filled(0, count);
    let mut widths = vec![0; comm.size()];
    widths[0] = comm.size();
    while widths.iter().any(|&width| width > 1) {
        let cuts = find_cuts(comm, &owners, &widths, &point);
        for (index, owner) in owners.iter_mut().enumerate() {
            let (axis, position) = cuts[*owner as usize];
            if point(index)[axis] >= position {
                *owner += (widths[*owner as usize] / 2) as u32;
            }
        }
        for part in (0..widths.len()).rev() {
            let (lower, width) = (widths[part] / 2, widths[part]);
            if lower > 0 {
                (widths[part], widths[part + lower]) = (lower, width - lower);
            }
        }
    }
    owners
}

/// The axis and position that divide each part's points as its ranks will divide.
fn find_cuts(
    comm: &dyn Communicator,
    owners: &[u32],
    widths: &[usize],
    point: impl Fn(usize) -> [f64; 3],
) -> Vec<(usize, f64)> {
    const HALVINGS: usize = 20;
    let mut extremes = vec![[[f64::MIN; 2]; 3]; widths.len()];
    for (index, &owner) in owners.iter().enumerate() {
        for ([low, high], x) in extremes[owner as usize].iter_mut().zip(point(index)) {
            (*low, *high) = (low.max(-x), high.max(x));
        }
    }
    comm.max(extremes.as_flattened_mut().as_flattened_mut());
    let longest = |sides: &[[f64; 2]; 3]| {
        let length = |axis: usize| sides[axis][0] + sides[axis][1];
        let axis = (0..3).max_by(|&a, &b| length(a).total_cmp(&length(b))).unwrap_or(0);
        (axis, -sides[axis][0], sides[axis][1])
    };
    let mut brackets: Vec<_> = extremes.iter().map(longest).collect();
    // Off centre, so that no cut runs through a plane of a regular grid.
    let probe = |&(axis, low, high): &(usize, f64, f64)| (axis, low + 0.499_31 * (high - low));
    for _ in 0..HALVINGS {
        let mut counts = vec![[0.0; 2]; widths.len()];
        for (index, &owner) in owners.iter().enumerate() {
            let (axis, position) = probe(&brackets[owner as usize]);
            counts[owner as usize][usize::from(point(index)[axis] >= position)] += 1.0;
        }
        comm.sum(counts.as_flattened_mut());
        for ((bracket, [below, above]), &width) in brackets.iter_mut().zip(counts).zip(widths) {
            let too_low = below * (width as f64) < (below + above) * (width / 2) as f64;
            let position = probe(bracket).1;
            *(if too_low { &mut bracket.1 } else { &mut bracket.2 }) = position;
        }
    }
    brackets.iter().map(probe).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::parallel::Serial;

    #[test]
    fn a_thin_level_shrinks_to_ranks_that_have_room_to_coarsen() {
        assert_eq!(fewer_ranks(16_000, 16), None);
        assert_eq!(fewer_ranks(15_999, 16), Some(7));
        assert_eq!(fewer_ranks(1999, 2), Some(1));
        assert_eq!(fewer_ranks(10, 1), None);
    }

    #[test]
    fn a_cut_crosses_the_longest_side_and_shares_points_as_the_ranks_are_shared() {
        let point = |index: usize| [(index % 10) as f64, (index as f64).powi(2), 0.0];
        for (ranks, below) in [(2, 450), (3, 300), (5, 360)] {
            let (axis, position) = find_cuts(&Serial, &[0; 900], &[ranks], point)[0];
            let count = (0..900).filter(|&index| point(index)[axis] < position).count();
            assert!(axis == 1 && count.abs_diff(below) <= 1, "{count}");
        }
    }
}
