//! From a tree's boxes to agglomerates, by splitting each into its strongly connected pieces.
//!
//! One polynomial cannot follow a solution across a slit, or across a jump in the coefficient.

use super::{Agglomerates, Nodes, Tree};
use crate::matrix::{Operator, RowBuffer, root};
use crate::memory::{self, Grow};

/// Splits the lowest boxes of `tree` where `|a_ij| <= threshold max(a_ii, a_jj)`.
/// A threshold of zero keeps them whole.
pub(super) fn split(
    tree: &Tree,
    nodes: &impl Nodes,
    operator: &Operator<'_>,
    scale: &[f64],
    threshold: f64,
) -> Agglomerates {
    let (mut all, mut made) = (Agglomerates::reserved(tree.order.len()), vec![0]);
    let mut splitter =
        (threshold > 0.0).then(|| Splitter::new(tree, nodes, operator, scale, threshold));
    for (index, members) in tree.boxes().enumerate() {
        match splitter.as_mut().and_then(|splitter| splitter.split(members)) {
            Some(labelled) => {
                all.splits += labelled.chunk_by(|a, b| a.0 == b.0).count() - 1;
                for piece in labelled.chunk_by(|a, b| a.0 == b.0) {
                    all.push(piece.iter().map(|&(_, at)| members[at as usize]), nodes, None);
                }
            }
            None if members.is_empty() => {}
            None => {
                let extent = tree.extents.as_ref().map(|extents| extents[index]);
                all.push(members.iter().copied(), nodes, extent);
            }
        }
        made.add(all.count() as u32);
    }
    all.tree = Some(tree.above(&made));
    all
}

/// Union-find over one box at a time.
struct Splitter<'a, N> {
    nodes: &'a N,
    operator: &'a Operator<'a>,
    scale: &'a [f64],
    threshold: f64,
    /// The place of each row's node in the tree's order.
    places: Vec<u32>,
    /// The place of the current box's first node.
    first: u32,
    /// For each member: its piece, named by a member of it.
    labels: Vec<u32>,
    /// For each member, and then for all others: a coupling must exceed this to be strong.
    bars: Vec<f64>,
    reached: Vec<bool>,
    strong: Vec<u32>,
    buffer: RowBuffer,
    labelled: Vec<(u32, u32)>,
}

impl<'a, N: Nodes> Splitter<'a, N> {
    fn new(
        tree: &Tree,
        nodes: &'a N,
        operator: &'a Operator<'a>,
        scale: &'a [f64],
        threshold: f64,
    ) -> Self {
        let mut places = memory::filled(u32::MAX, operator.rows());
        for (place, &node) in tree.order.iter().enumerate() {
            places[nodes.rows(node as usize)].fill(place as u32);
        }
        let (labels, bars, reached, strong, buffer, labelled) = Default::default();
        Self {
            nodes,
            operator,
            scale,
            threshold,
            places,
            first: 0,
            labels,
            bars,
            reached,
            strong,
            buffer,
            labelled,
        }
    }

    /// The next box's members as sorted pairs of piece and place, or `None` if it is in one piece.
    fn split(&mut self, members: &[u32]) -> Option<&[(u32, u32)]> {
        let Self { nodes, operator, scale, threshold, .. } = *self;
        let energy =
            |row: usize| operator.diagonal[row].abs() * nodes.amplitude(row, scale).powi(2);
        let bar =
            |&node: &u32| threshold * nodes.rows(node as usize).map(energy).fold(0.0, f64::max);
        self.bars.clear();
        self.bars.add_all(members.iter().map(bar));
        self.bars.add(f64::INFINITY);
        members
            .iter()
            .for_each(|&node| operator.local.prefetch_row(nodes.rows(node as usize).start));
        self.labels.clear();
        self.labels.add_all(0..members.len() as u32);
        self.reached.clear();
        self.reached.resize_to(members.len(), false);

        // A few rows usually join the whole box: first read those that nothing has reached.
        let mut pieces = members.len();
        for first_pass in [true, false] {
            for (at, &node) in members.iter().enumerate() {
                if pieces > 1 && !(first_pass && self.reached[at]) {
                    pieces -= self.join_neighbours(at, node as usize);
                }
            }
        }
        self.first += members.len() as u32;
        if pieces <= 1 {
            return None;
        }
        self.labelled.clear();
        for at in 0..members.len() {
            let piece = root(&mut self.labels, at) as u32;
            self.labelled.add((piece, at as u32));
        }
        self.labelled.sort_unstable();
        Some(&self.labelled)
    }

    /// Joins the member `at` to its strong neighbours, and returns the number of pieces lost.
    fn join_neighbours(&mut self, at: usize, node: usize) -> usize {
        let (mut lost, own) = (0, root(&mut self.labels, at));
        // One row for each component is enough: the first of a box is its smoothest function.
        let mut component = None;
        for row in self.nodes.rows(node) {
            if component.replace(self.nodes.component(row)) == Some(self.nodes.component(row)) {
                continue;
            }
            let amplitude = self.nodes.amplitude(row, self.scale);
            let (columns, values) = self.operator.local.read(row, &mut self.buffer);
            // Listed without branches, since which neighbours are in the box is a coin toss.
            self.strong.resize_to(self.strong.len().max(columns.len()), 0);
            let (mut count, outside) = (0, self.labels.len());
            for (&column, value) in columns.iter().zip(values) {
                let other =
                    (self.places[column as usize].wrapping_sub(self.first) as usize).min(outside);
                let coupling =
                    value.abs() * amplitude * self.nodes.amplitude(column as usize, self.scale);
                self.strong[count] = other as u32;
                count += usize::from((coupling > self.bars[at]) & (coupling > self.bars[other]));
            }
            for index in 0..count {
                let other = self.strong[index] as usize;
                let root = root(&mut self.labels, other);
                lost += usize::from(root != own);
                (self.labels[root], self.reached[other]) = (own as u32, true);
            }
        }
        lost
    }
}
