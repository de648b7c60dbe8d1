//! An estimate of a factor's size and work, for a small share of what ordering costs.
//!
//! Two balls in the matrix's graph are ordered, one within the other. The counts for each row grow
//! from the smaller to the larger, and are taken to go on growing by the same power of the rows. That
//! power tells a chain from a sheet and a solid, whatever the element.

use super::Ordering;
use crate::error::Result;
use crate::matrix::Csr;
use crate::memory::{self, Collect, Grow};

/// The larger ball has this many times the rows of the smaller.
const RATIO: usize = 4;

impl Ordering {
    /// Counts for a matrix with this many `rows` in all, from a `ball` of that many in its part.
    pub fn estimate(part: &Csr<'_>, ball: usize, rows: f64) -> Result<Self> {
        let reached = breadth_first(part, ball);
        let counts = |count: usize| {
            let mut own = reached[..count].iter().copied().to_vec();
            own.sort_unstable();
            Self::of_part(part, &own).map(|ball| [ball.entries, ball.multiplications])
        };
        if reached.len() < RATIO {
            return Ok(Self::default());
        }
        let (small, large) = (counts(reached.len() / RATIO)?, counts(reached.len())?);
        let growth = rows / reached.len() as f64;
        let [entries, multiplications] = [0, 1].map(|k| {
            let power = (large[k] / small[k].max(1.0)).log(RATIO as f64).max(1.0);
            large[k] * growth.powf(power)
        });
        Ok(Self { entries, multiplications, ..Self::default() })
    }
}

/// The first `count` rows that a search from the middle one reaches. It goes on from body to body.
fn breadth_first(matrix: &Csr<'_>, count: usize) -> Vec<u32> {
    let (rows, count) = (matrix.rows(), count.min(matrix.rows()));
    let (mut is_reached, mut reached) = (memory::filled(false, rows), Vec::new());
    let mut seeds = (rows / 2..rows).chain(0..rows / 2);
    for next in 0..count {
        if reached.len() >= count {
            break;
        } else if next == reached.len() {
            let seed = seeds.find(|&row| !is_reached[row]).expect("some rows are not reached");
            is_reached[seed] = true;
            reached.add(seed as u32);
        }
        for (column, _) in matrix.entries(reached[next] as usize) {
            if !std::mem::replace(&mut is_reached[column], true) {
                reached.add(column as u32);
            }
        }
    }
    reached.truncate(count);
    reached
}
