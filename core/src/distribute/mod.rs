//! Moving rows between ranks and threads.

mod balance;
mod clusters;
mod division;

pub(crate) use balance::{compact_owners, join_clusters, settle_coarse};

use crate::agglomerate::Nodes;
use crate::matrix::{Operator, Pruning};
use crate::memory;
use crate::parallel::{Communicator, Redistribution};
use std::ops::Deref;

/// A level's matrix: the caller's, or one of r3mg's own.
pub(crate) enum Held<'a> {
    Borrowed(&'a Operator<'a>),
    Owned(Box<Operator<'a>>),
}

impl<'a> Deref for Held<'a> {
    type Target = Operator<'a>;

    fn deref(&self) -> &Operator<'a> {
        match self {
            Self::Borrowed(operator) => operator,
            Self::Owned(operator) => operator,
        }
    }
}

/// A level's matrix and nodes, on whichever ranks have them so far.
pub(crate) struct Distributed<'a, N> {
    operator: Held<'a>,
    pub nodes: N,
    pub scale: Vec<f64>,
    pub redistributions: Vec<Redistribution>,
    /// It comes after the redistributions.
    pruning: Option<Pruning>,
}

impl<'a, N: Nodes> Distributed<'a, N> {
    pub fn new(operator: Held<'a>, nodes: N, scale: Vec<f64>) -> Self {
        Self { operator, nodes, scale, redistributions: Vec::new(), pruning: None }
    }

    pub fn operator(&self) -> &Operator<'a> {
        &self.operator
    }

    pub fn into_matrix(self) -> (Held<'a>, Vec<Redistribution>, Option<Pruning>) {
        (self.operator, self.redistributions, self.pruning)
    }

    /// The number of rows, on all ranks, that are not left out.
    pub fn active_rows(&self, comm: &dyn Communicator) -> usize {
        comm.total(self.scale.iter().filter(|&&scale| scale != 0.0).count())
    }

    /// A row's coefficient in the function that is one on the active rows.
    pub fn constant(&self, row: usize) -> f64 {
        if self.scale[row] == 0.0 { 0.0 } else { self.nodes.constant(row) }
    }

    /// The matrix, with the nodes and the scale free to change.
    pub fn parts(&mut self) -> (&Operator<'a>, &mut N, &mut Vec<f64>) {
        (&self.operator, &mut self.nodes, &mut self.scale)
    }

    /// Moves the level to the first rank, unless one has it all. Collective.
    pub fn gather(&mut self, comm: &dyn Communicator) {
        if comm.total(self.scale.len().min(1)) > 1 {
            self.move_to(comm, &memory::filled(0, self.scale.len()));
        }
    }

    /// Leaves out the stored zeros, if there are many. Collective.
    pub fn prune(&mut self, comm: &dyn Communicator) {
        self.pruning = Pruning::new(comm, &self.operator);
        if let Some(pruning) = &self.pruning {
            self.operator = Held::Owned(Box::new(pruning.apply(comm, &self.operator)));
        }
    }

    /// Moves each row to its rank in `owners`. Collective.
    pub fn move_to(&mut self, comm: &dyn Communicator, owners: &[u32]) {
        let redistribution = Redistribution::new(comm, owners);
        self.nodes = self.nodes.redistribute(comm, &redistribution);
        self.scale = redistribution.carry(comm, &self.scale);
        self.operator = Held::Owned(Box::new(self.operator.redistribute(comm, &redistribution)));
        self.redistributions.push(redistribution);
        // Its places are no longer the entries'. Only a level that is factorised moves so late, and
        // a factor takes any pattern.
        self.pruning = None;
    }
}
