//! A partition of items into numbered groups.

use super::span;
use crate::memory::{self, Collect};

/// The label of an item that is in no group.
pub(crate) const NO_GROUP: u32 = u32::MAX;

pub(crate) struct Groups {
    /// The items, group after group.
    pub items: Vec<u32>,
    /// The first item of each group, and the end of the last.
    pub starts: Vec<u32>,
}

impl Groups {
    /// The `count` groups that the items' `labels` name, each in ascending order.
    pub fn from_labels(labels: &[u32], count: usize) -> Self {
        let labelled = || labels.iter().zip(0..).filter(|&(&label, _)| label != NO_GROUP);
        let mut starts = memory::filled(0, count + 1);
        labelled().for_each(|(&label, _)| starts[label as usize + 1] += 1);
        (0..count).for_each(|group| starts[group + 1] += starts[group]);
        let mut next = starts.iter().copied().to_vec();
        let mut items = memory::filled(0, starts[count] as usize);
        for (&label, item) in labelled() {
            items[next[label as usize] as usize] = item;
            next[label as usize] += 1;
        }
        Self { items, starts }
    }

    pub fn count(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline(always)]
    pub fn group(&self, index: usize) -> &[u32] {
        &self.items[span(&self.starts, index)]
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u32]> + Clone {
        (0..self.count()).map(|index| self.group(index))
    }
}

/// The root of the tree that has `item`, in a forest of `parents`. It halves the path on its way.
#[inline]
pub(crate) fn root(parents: &mut [u32], mut item: usize) -> usize {
    while parents[item] as usize != item {
        parents[item] = parents[parents[item] as usize];
        item = parents[item] as usize;
    }
    item
}
