//! Properties of every tree.

use super::{Boxes, Tree, bisection, packed, pieces, rstar};
use crate::matrix::{Csr, Operator, noise, span};
use crate::parallel::Serial;
use crate::survey::{Bounds, Point};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const CLOUDS: u32 = 5;

/// Scattered, heavily duplicated, collinear, coincident, or graded over many decades.
fn cloud(kind: u32, count: usize, dimension: usize, seed: u32) -> Vec<Point> {
    let coordinate = |point: usize, axis: usize| {
        let random = |axis: usize| noise(seed.wrapping_add((3 * point + axis) as u32));
        match kind {
            _ if axis >= dimension => 0.0,
            0 => random(axis),
            1 => (2.0 * random(axis)).round(),
            2 => random(0) * (axis + 1) as f64,
            3 => 7.0,
            _ => (200.0 * random(axis)).exp(),
        }
    };
    (0..count).map(|point| std::array::from_fn(|axis| coordinate(point, axis))).collect()
}

/// Each entry appears once, and each depth partitions the one below, up to one root. So all leaves
/// have one depth.
fn check_nesting(tree: &Tree, count: usize) {
    let mut entries = tree.order.clone();
    entries.sort_unstable();
    assert!(entries.into_iter().eq(0..count as u32));
    let mut below = count;
    for offsets in &tree.depths {
        assert!(offsets.is_sorted());
        assert_eq!((offsets[0], offsets[offsets.len() - 1] as usize), (0, below));
        below = offsets.len() - 1;
    }
    assert_eq!(below, 1);
}

fn check_order(tree: &Tree, m: usize) {
    for (depth, offsets) in tree.depths.iter().enumerate() {
        let least = if depth + 1 == tree.depths.len() { 2 * depth.min(1) } else { m };
        for node in 0..offsets.len() - 1 {
            assert!((least..=2 * m).contains(&span(offsets, node).len()), "{offsets:?}");
        }
    }
}

/// Makes the boxes of each level as the setup does, and checks that they hold their points.
fn check_boxes(mut tree: Tree, points: &[Point]) {
    let unused = Operator::new(&Serial, Csr::empty(), Csr::empty(), Vec::new());
    let mut children: Vec<Bounds> = points.iter().copied().map(Bounds::at).collect();
    for _ in 0..tree.depths.len() {
        let nodes = Boxes { bounds: children, ..Boxes::reserved(1, 0, 0) };
        let level = pieces::split(&tree, &nodes, &unused, &[], 0.0);
        for (index, bounds) in level.bounds.iter().enumerate() {
            assert!(level.members(index).all(|child| bounds.union(nodes.bounds[child]) == *bounds));
        }
        (tree, children) = (level.tree.expect("boxes keep their tree"), level.bounds);
    }
    assert_eq!(children.len(), points.len().min(1));
}

fn check_all_trees(points: &[Point], dimension: usize, m: usize) {
    let numbered = || (0..).zip(points.iter().copied());
    let boxes = || numbered().map(|(index, point)| (index, Bounds::at(point)));
    for tree in [packed::tree(boxes(), m), rstar::tree(boxes(), m, dimension)] {
        check_nesting(&tree, points.len());
        check_order(&tree, m);
        check_boxes(tree, points);
    }
    check_nesting(&packed::tree(boxes(), m).without_leaves(), points.len());
    let mesh = bisection::MeshSpacing { dimension, spacing: &|_| 0.05 };
    let tree = bisection::tree(points.len(), numbered(), (4 * m) as f64, 4, mesh);
    check_nesting(&tree, points.len());
    assert!(tree.boxes().all(|leaf| leaf.len() <= 6 * m));
    check_boxes(tree, points);
}

#[test]
fn trees_of_every_small_size_are_sound() {
    for count in 0..=300 {
        for kind in 0..CLOUDS {
            let dimension = 1 + (count + kind as usize) % 3;
            check_all_trees(&cloud(kind, count, dimension, 0), dimension, 2 + count / 7 % 3);
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 100,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn random_trees_are_sound(
        kind in 0..CLOUDS, count in 0..3000_usize, dimension in 1..=3_usize, m in 2..=8_usize, seed: u32,
    ) {
        check_all_trees(&cloud(kind, count, dimension, seed), dimension, m);
    }
}
