//! Agglomerating by pairs of pairs in the graph of strong couplings (after Notay, 2010).
//!
//! A pair's *quality* is `w (1/m₁ + 1/m₂)` for its weight and masses. It is the energy, relative to
//! the diagonal, of the one error that merging the pair leaves to the smoother. So two large masses
//! with a weak link between them are never merged, however near they lie.

use super::graph::Graph;
use super::{Agglomerates, Agglomerator, Boxes, Nodes, Tree, Ungrouped, single_rows};
use crate::matrix::{Groups, NO_GROUP};
use crate::memory::{self, Collect, Grow};
use crate::presets::{Pairing, Strength};
use crate::survey::Points;

/// Pairing stops once the mean group is within this factor of the size wanted.
const SIZE_SLACK: f64 = 1.3;
/// No pair of a lower quality is merged at first, which trades smaller groups for fewer iterations. Where
/// pairing stalls the floor is halved, down to the last.
const LEAST_QUALITY: f32 = 0.2;
const LAST_QUALITY: f32 = 0.002;
/// Pairing has stalled if it keeps this share of the vertices.
const STALLED_PAIRING: f64 = 0.95;
/// The share of groups that may lose all their edges before the matrix is read again, which costs a pass.
const STRANDED: f64 = 0.2;

pub(super) struct ByGraph {
    pub finest: Pairing,
    pub coarse: Pairing,
}

impl Agglomerator for ByGraph {
    fn finest(&self, level: &Ungrouped<'_, Points<'_>>) -> Option<Agglomerates> {
        let (labels, count) = match self.finest.parts_components {
            true => single_rows(level.scale),
            false => level.nodes.point_blocks(level.scale),
        };
        let vertices = Groups::from_labels(&labels, count);
        let nodes = |vertex: usize| vertices.group(vertex).iter().copied();
        agglomerate(level, (&vertices, &labels), self.finest, nodes)
    }

    fn coarse(&self, level: &Ungrouped<'_, Boxes>, _: Option<Tree>) -> Option<Agglomerates> {
        let (boxes, strength) = (level.nodes, self.coarse.strength);
        let counts = |row: usize| strength == Strength::Size || boxes.constant(row) != 0.0;
        let labels = (0..level.operator.rows())
            .map(|row| if counts(row) { boxes.node_of(row) as u32 } else { NO_GROUP })
            .to_vec();
        let vertices = Groups::from_labels(&labels, boxes.count());
        agglomerate(level, (&vertices, &labels), self.coarse, |node| [node as u32])
    }
}

/// Agglomerates of `vertices`, which are the rows with each of the `labels` and stand for some `nodes`.
fn agglomerate<I: IntoIterator<Item = u32>>(
    level: &Ungrouped<'_, impl Nodes>,
    (vertices, labels): (&Groups, &[u32]),
    pairing: Pairing,
    nodes: impl Fn(usize) -> I,
) -> Option<Agglomerates> {
    let read = |groups: &Groups| {
        let mut labels = memory::filled(NO_GROUP, labels.len());
        for (members, group) in groups.iter().zip(0..) {
            let rows = members.iter().flat_map(|&vertex| vertices.group(vertex as usize));
            rows.for_each(|&row| labels[row as usize] = group);
        }
        Graph::new(level, &Groups::from_labels(&labels, groups.count()), &labels, pairing.strength)
    };
    let groups = merge(Graph::new(level, vertices, labels, pairing.strength), pairing, read);
    let mut all = Agglomerates::reserved(level.nodes.count());
    for members in groups.iter() {
        all.push(members.iter().flat_map(|&vertex| nodes(vertex as usize)), level.nodes, None);
    }
    let [before, after] = level.comm.totals([vertices.count(), all.count()]);
    (after < before).then_some(all)
}

/// Pairs vertices, and then pairs, until the groups have the size wanted. Those that were merged first
/// stay next to each other, so that a smoother's blocks hold the strongest couplings.
///
/// A graph keeps only the strong edges, and merging may swallow all of a group's, as where two fields
/// are locked together. If that befalls many, the groups' graph is `read` from the matrix once more.
fn merge(mut graph: Graph, pairing: Pairing, read: impl Fn(&Groups) -> Graph) -> Groups {
    let (vertices, Pairing { size, latitude, .. }) = (graph.count(), pairing);
    let mut groups =
        Groups { items: (0..vertices as u32).to_vec(), starts: (0..=vertices as u32).to_vec() };
    let mean_size = |groups: &Groups| vertices as f64 / groups.count().max(1) as f64;
    let is_small = |groups: &Groups| SIZE_SLACK * mean_size(groups) < size as f64;
    let most = (latitude.most * size as f64) as usize;
    // Only pulls cancel within a group, and so give it the mass that it truly has.
    let mut read = Some(read).filter(|_| pairing.strength == Strength::Pull);
    let mut floor = LEAST_QUALITY;
    let stranded = graph.share_without_edges() + STRANDED;
    while is_small(&groups) && groups.count() > 1 {
        let (labels, count) = pair(&graph, |vertex| groups.group(vertex).len(), floor, most);
        if count as f64 > STALLED_PAIRING * graph.count() as f64 {
            // Wide stencils have no good pairs at all, and must still coarsen.
            if floor == 0.0 || mean_size(&groups) > latitude.least * size as f64 {
                break;
            }
            floor = if floor > LAST_QUALITY { floor / 2.0 } else { 0.0 };
            continue;
        }
        let pairs = Groups::from_labels(&labels, count);
        let mut merged = Groups { items: memory::populated(vertices), starts: vec![0] };
        for members in pairs.iter() {
            members.iter().for_each(|&member| merged.items.extend(groups.group(member as usize)));
            merged.starts.add(merged.items.len() as u32);
        }
        groups = merged;
        if is_small(&groups) {
            graph = graph.contract(&pairs, &labels);
            if let Some(read) = read.take_if(|_| graph.share_without_edges() > stranded) {
                graph = read(&groups);
            }
        }
    }
    groups
}

/// Pairs each vertex with its best free neighbour, or else joins it to its best neighbour's group,
/// at a quality above `floor` and within `most` members. Returns the labels, and their number.
fn pair(
    graph: &Graph,
    size: impl Fn(usize) -> usize,
    floor: f32,
    most: usize,
) -> (Vec<u32>, usize) {
    // Earlier neighbours win ties, which keeps the groups of a regular grid regular.
    const TIE: f32 = 1.0001;
    let lightness = graph.masses.iter().map(|mass| mass.recip()).to_vec();
    let mut labels = memory::filled(NO_GROUP, graph.count());
    let mut sizes = memory::reserved::<usize>(graph.count());
    let mut waiting = memory::filled(NO_GROUP, if floor == 0.0 { graph.count() + 1 } else { 0 });
    for vertex in 0..graph.count() {
        if labels[vertex] != NO_GROUP {
            continue;
        }
        let (mut best, mut free) = ((floor, None), (floor, None));
        for edge in graph.edges(vertex) {
            let other = edge.to as usize;
            let quality = edge.weight * (lightness[vertex] + lightness[other]);
            if quality > TIE * best.0 {
                best = (quality, Some(other));
            }
            if quality > TIE * free.0
                && labels[other] == NO_GROUP
                && size(vertex) + size(other) <= most
            {
                free = (quality, Some(other));
            }
        }
        let partner = free.1;
        let has_room = |&group: &u32| {
            sizes.get(group as usize).is_some_and(|&members| members + size(vertex) <= most)
        };
        // Once no pair is too poor, a vertex that finds no room joins others in the same plight:
        // the further leaves of its hub, or further bodies that have shrunk to one vertex. The
        // smoother deals with those, and many of them would stall the coarsening.
        let queue = best.1.unwrap_or(graph.count());
        let joined = best.1.map(|other| labels[other]).filter(has_room);
        let may_queue = floor == 0.0 && partner.is_none() && joined.is_none();
        let group = if may_queue { Some(waiting[queue]).filter(has_room) } else { joined };
        labels[vertex] = group.filter(|_| partner.is_none()).unwrap_or(sizes.len() as u32);
        if may_queue {
            waiting[queue] = if group.is_some() { NO_GROUP } else { labels[vertex] };
        }
        sizes.resize(sizes.len().max(labels[vertex] as usize + 1), 0);
        for member in partner.into_iter().chain([vertex]) {
            labels[member] = labels[vertex];
            sizes[labels[vertex] as usize] += size(member);
        }
    }
    (labels, sizes.len())
}
