//! Dividing one rank's rows among threads.

use crate::matrix::{Csr, Division, NO_GROUP, sample};
use crate::memory::{self, Collect};
use crate::survey::{Bounds, Point};

/// The rows, for each thread, by which the cuts are placed and judged, and the columns of each.
const SAMPLE: usize = 2000;
const SAMPLED_COLUMNS: usize = 16;
/// Runs of consecutive rows serve if no more than this share of the entries crosses each border.
/// Twice as much is a little faster on smooth solids, but can triple the time where the coefficient jumps.
const GOOD_CUT: f64 = 0.015;

impl Division {
    /// Compact parts of equal work, whatever the numbering: by the rows' points if they have some,
    /// and otherwise by the graph. Each run of `block` rows stays together.
    pub fn compact(
        matrix: &Csr<'_>,
        threads: usize,
        point: Option<&dyn Fn(usize) -> Point>,
        block: usize,
    ) -> Self {
        let (rows, entries) = (matrix.rows(), matrix.entry_count().max(1));
        let cut = |owner: &dyn Fn(usize) -> u32| {
            let (mut crossing, mut all) = (0, 0);
            for row in sample(rows, SAMPLE) {
                let (own, columns) = (owner(row), matrix.stored(row).0);
                let stride = 1 + columns.len() / SAMPLED_COLUMNS;
                let sampled = columns.iter().skip(row % stride).step_by(stride);
                crossing += stride * sampled.filter(|&&j| owner(j as usize) != own).count();
                all += columns.len();
            }
            crossing as f64 / all.max(1) as f64
        };
        let in_runs =
            |row: usize| (matrix.span(row - row % block).start * threads / (entries + 1)) as u32;
        let (of_runs, good) = (cut(&in_runs), GOOD_CUT * (threads as f64).sqrt());
        let by_points = point.map(|point| {
            let mut sampled = sample(rows, SAMPLE * threads)
                .map(|row| (point(row), matrix.span(row).len()))
                .to_vec();
            let tree = Cut::new(&mut sampled, 0, threads);
            move |row: usize| tree.owner(point(row))
        });
        let owners = match by_points {
            // Boxes end cleanly at a plane, so the points win unless they are clearly worse.
            Some(by_points) if cut(&by_points) < good.max(of_runs / 2.0) => {
                (0..rows).map(by_points).to_vec()
            }
            _ if of_runs < good => (0..rows).map(in_runs).to_vec(),
            _ => by_distance(matrix, threads, block),
        };
        Self::new(&owners, threads)
    }
}

/// Recursive coordinate bisection.
enum Cut {
    Thread(u32),
    Plane { axis: usize, position: f64, sides: Box<[Cut; 2]> },
}

impl Cut {
    /// Shares the weighted `points` among this many `threads`, from the `first` on.
    fn new(points: &mut [(Point, usize)], first: usize, threads: usize) -> Self {
        if threads == 1 || points.is_empty() {
            return Self::Thread(first as u32);
        }
        let bounds = Bounds::around(points.iter().map(|point| Bounds::at(point.0)));
        let (axis, lower) = (bounds.longest_axis(), threads / 2);
        points.sort_unstable_by(|a, b| a.0[axis].total_cmp(&b.0[axis]));
        let mut wanted = points.iter().map(|point| point.1).sum::<usize>() * lower / threads;
        let count = points
            .iter()
            .take_while(|point| wanted.checked_sub(point.1).map(|rest| wanted = rest).is_some())
            .count();
        // A little below a point, so that rounding does not scatter a grid plane over both sides.
        let extent = points[points.len() - 1].0[axis] - points[0].0[axis];
        let position = points[count.min(points.len() - 1)].0[axis] - 1e-9 * extent;
        let (below, above) = points.split_at_mut(count);
        let sides =
            [Self::new(below, first, lower), Self::new(above, first + lower, threads - lower)];
        Self::Plane { axis, position, sides: Box::new(sides) }
    }

    fn owner(&self, point: Point) -> u32 {
        let mut cut = self;
        loop {
            match cut {
                Self::Thread(thread) => return *thread,
                Self::Plane { axis, position, sides } => {
                    cut = &sides[usize::from(point[*axis] >= *position)]
                }
            }
        }
    }
}

/// Slabs in the order of a breadth-first search, over blocks of `block` rows.
fn by_distance(matrix: &Csr<'_>, threads: usize, block: usize) -> Vec<u32> {
    let (blocks, entries) = (matrix.rows().div_ceil(block), matrix.entry_count() + 1);
    let (mut owners, mut queue) = (memory::filled(NO_GROUP, blocks), memory::reserved(blocks));
    let (mut next, mut done) = (0, 0);
    // A short row is likely to be at the boundary. One that is only its diagonal leads nowhere.
    let is_coupled = |&index: &usize| matrix.span(index * block).len() > 1;
    let corner =
        (0..blocks).filter(is_coupled).min_by_key(|&index| matrix.span(index * block).len());
    for start in corner.into_iter().chain(0..blocks) {
        if owners[start] == NO_GROUP {
            owners[start] = 0;
            queue.push(start as u32);
        }
        while let Some(index) = queue.get(next).map(|&index| index as usize) {
            (owners[index], next) = ((done * threads / entries) as u32, next + 1);
            for row in index * block..matrix.rows().min((index + 1) * block) {
                done += matrix.span(row).len();
                for other in matrix.stored(row).0.iter().map(|&column| column as u32 / block as u32)
                {
                    if owners[other as usize] == NO_GROUP {
                        owners[other as usize] = 0;
                        queue.push(other);
                    }
                }
            }
        }
    }
    (0..matrix.rows()).map(|row| owners[row / block]).to_vec()
}
