//! A partition of a level's active nodes.

use super::{Nodes, Tree};
use crate::matrix::Groups;
use crate::memory::{self, Collect, Grow};
use crate::survey::Bounds;

pub(crate) struct Agglomerates {
    groups: Groups,
    /// Empty if the agglomerates will carry no polynomials.
    pub bounds: Vec<Bounds>,
    /// The tree over these agglomerates, if they came from one.
    pub tree: Option<Tree>,
    /// How many more they are than the tree's boxes, because those fell into pieces.
    pub splits: usize,
}

impl Agglomerates {
    /// None yet, with room for this many `nodes`.
    pub(super) fn reserved(nodes: usize) -> Self {
        let groups = Groups { items: memory::populated(nodes), starts: vec![0] };
        Self { groups, bounds: Vec::new(), tree: None, splits: 0 }
    }

    /// Runs of `length` active nodes, for a level that has no coarser one.
    pub fn consecutive(nodes: &impl Nodes, scale: &[f64], length: usize) -> Self {
        let is_active = |&node: &u32| scale[nodes.rows(node as usize).start] != 0.0;
        let items = (0..nodes.count() as u32).filter(is_active).to_vec();
        let ends = (0..items.len()).step_by(length).chain([items.len()]);
        let groups = Groups { starts: ends.map(|end| end as u32).to_vec(), items };
        Self { groups, bounds: Vec::new(), tree: None, splits: 0 }
    }

    /// Adds an agglomerate, whose box is its `extent` or else the tight one.
    pub(super) fn push(
        &mut self,
        members: impl IntoIterator<Item = u32>,
        nodes: &impl Nodes,
        extent: Option<Bounds>,
    ) {
        self.groups.items.add_all(members);
        self.groups.starts.add(self.groups.items.len() as u32);
        let tight =
            || Bounds::around(self.members(self.bounds.len()).map(|node| nodes.bounds(node)));
        self.bounds.add(extent.unwrap_or_else(tight));
    }

    pub fn count(&self) -> usize {
        self.groups.count()
    }

    pub fn members(&self, agglomerate: usize) -> impl Iterator<Item = usize> + Clone {
        self.groups.group(agglomerate).iter().map(|&node| node as usize)
    }

    /// At least as many coarse rows as these give, at up to `functions` each.
    pub(super) fn coarse_rows(&self, nodes: &impl Nodes, functions: usize) -> usize {
        let rows = |index| self.members(index).take(functions).map(|node| nodes.rows(node).len());
        (0..self.count()).map(|index| rows(index).sum::<usize>().min(functions)).sum()
    }

    /// Puts the agglomerates in a new `order`, which lists their old numbers.
    pub fn reorder(&mut self, order: &[u32]) {
        let mut groups = Self::reserved(self.groups.items.len()).groups;
        let mut numbers = memory::filled(0, order.len());
        for (&old, new) in order.iter().zip(0..) {
            groups.items.extend_from_slice(self.groups.group(old as usize));
            groups.starts.add(groups.items.len() as u32);
            numbers[old as usize] = new;
        }
        self.groups = groups;
        self.bounds =
            order.iter().filter_map(|&old| self.bounds.get(old as usize).copied()).to_vec();
        for entry in self.tree.iter_mut().flat_map(|tree| &mut tree.order) {
            *entry = numbers[*entry as usize];
        }
    }
}
