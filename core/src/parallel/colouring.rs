//! An order among neighbouring ranks, in which they do their parts of a Gauss-Seidel sweep.
//!
//! The ranks are coloured so that neighbours differ (Jones and Plassmann, 1993), and go by colour.
//! So the longest chain of ranks that wait for each other does not grow with their number.

use super::{Communicator, Halo};

/// Whether a neighbouring rank takes its turn before or after this one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Side {
    Earlier,
    Later,
}

impl Side {
    pub fn opposite(self) -> Self {
        match self {
            Self::Earlier => Self::Later,
            Self::Later => Self::Earlier,
        }
    }
}

#[derive(Default)]
pub(crate) struct Colouring {
    /// Ascending.
    earlier: Vec<usize>,
}

impl Colouring {
    pub fn new(comm: &dyn Communicator, halo: &Halo) -> Self {
        const NONE: u64 = u64::MAX;
        // Scrambled, so that a line of ranks does not choose one after another.
        let precedence = |rank: usize| (rank as u32).wrapping_mul(0x9E37_79B9);
        let mut others: Vec<_> = halo.neighbours().into_iter().map(|rank| (rank, NONE)).collect();
        let mut own = if others.is_empty() { 0 } else { NONE };
        while comm.any(own == NONE) {
            let must_wait = |&(rank, colour): &(usize, u64)| {
                colour == NONE && precedence(rank) < precedence(comm.rank())
            };
            if own == NONE && !others.iter().any(must_wait) {
                own = (0..).find(|&free| others.iter().all(|other| other.1 != free)).unwrap_or(0);
            }
            let news = comm.exchange(others.iter().map(|other| (other.0, vec![own])).collect());
            others.iter_mut().zip(news).for_each(|(other, (_, colour))| other.1 = colour[0]);
        }
        Self { earlier: others.iter().filter(|other| other.1 < own).map(|other| other.0).collect() }
    }

    pub fn side(&self, neighbour: usize) -> Side {
        if self.earlier.binary_search(&neighbour).is_ok() { Side::Earlier } else { Side::Later }
    }
}
