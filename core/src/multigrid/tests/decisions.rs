//! The thresholds of the first guess, each with a case on either side.

use super::grids::Grid;
use crate::matrix::noise;
use crate::multigrid::smoothed::Storage;
use crate::multigrid::{Hierarchy, Role};
use crate::parallel::Serial;
use crate::presets::Features;

fn features(grid: &Grid) -> Features {
    grid.hierarchy("").settings.features
}

fn storage(hierarchy: &Hierarchy) -> Storage {
    hierarchy.levels[0].smoothed().expect("the finest level is smoothed").storage()
}

fn rows(hierarchy: &Hierarchy) -> Vec<usize> {
    hierarchy.levels.iter().map(|level| level.symbolic.layout.active_rows()).collect()
}

#[test]
fn smooth_problems_get_boxes_and_sixteen_bits() {
    for (dimension, side) in [(2, 60), (3, 16)] {
        let hierarchy = Grid::uniform(dimension, side).hierarchy("");
        let settings = &hierarchy.settings;
        assert!(settings.features.is_plain() && !settings.by_graph());
        assert_eq!((settings.features.dimension, storage(&hierarchy)), (dimension, Storage::Fixed));
    }
}

#[test]
fn nine_rough_rows_among_ninety_thousand_choose_the_graph() {
    assert!(Grid::with_island(300, 1e3).hierarchy("").settings.by_graph());
    assert!(!Grid::with_island(300, 3.0).hierarchy("").settings.by_graph());
}

#[test]
fn stiff_rows_that_a_penalty_holds_are_not_rough() {
    let held = Grid::uniform(2, 40).stiffened(|row| if row < 40 { 1e3 } else { 1.0 });
    assert!(!features(&held).rough && features(&Grid::with_island(40, 1e3)).rough);
}

#[test]
fn any_tree_option_keeps_boxes() {
    let grid = Grid::with_island(40, 1e3);
    for option in
        ["tree=packed", "min_entries=3", "skip_leaves=no", "agglomerate_size=30", "threshold=0.1"]
    {
        assert!(!grid.hierarchy(option).settings.by_graph(), "{option}");
    }
}

#[test]
fn precision_rises_with_the_contrast() {
    let stored = |contrast| storage(&Grid::with_island(40, contrast).hierarchy(""));
    assert_eq!([1.0, 1e2, 1e6].map(stored), [Storage::Fixed, Storage::Single, Storage::Double]);
}

#[test]
fn boxes_follow_an_anisotropy_from_a_ratio_of_four() {
    let has_long_boxes = |ratio: f64| {
        let pull =
            |a: [f64; 3], b: [f64; 3]| f64::from(a[0] == b[0]) + ratio * f64::from(a[1] == b[1]);
        let hierarchy = Grid::new(2, 40, pull).hierarchy("");
        let boxes = &hierarchy.levels[0].symbolic.coarsening().expect("it is coarsened").bounds;
        let sides = |axis: usize| boxes.iter().map(|bounds| bounds.side(axis)).sum::<f64>();
        sides(0) > 2.0 * sides(1)
    };
    assert_eq!([1.0, 3.0, 10.0, 1e4].map(has_long_boxes), [false, false, true, true]);
}

#[test]
fn a_sheet_in_space_has_two_dimensions() {
    let flat = Grid::uniform(2, 40);
    let points = flat.points.chunks(2).flat_map(|p| [0.6 * p[0], p[1], 0.8 * p[0]]).collect();
    assert_eq!(features(&Grid { dimension: 3, points, ..flat }).dimension, 2);
}

#[test]
fn made_up_coordinates_have_the_dimension_of_the_mesh() {
    for (dimension, side) in [(1, 20_000), (2, 150), (3, 30)] {
        let found = features(&Grid::uniform(dimension, side).without_points());
        assert_eq!((found.made_up, found.dimension), (true, dimension));
    }
}

#[test]
fn shuffled_points_look_wrong_and_jittered_ones_do_not() {
    let grid = Grid::uniform(2, 60);
    let jittered = |reach: f64| {
        let points = grid.points.iter().zip(0..).map(|(x, k)| x + reach * noise(k)).collect();
        features(&Grid { points, ..grid.clone() }).scattered
    };
    assert_eq!([0.0, 1.0, 1000.0].map(jittered), [false, false, true]);
}

#[test]
fn a_short_time_step_needs_only_the_smoother() {
    let step = |factor| Grid::uniform(2, 60).stiffened(|_| factor).hierarchy("");
    assert!(
        matches!(&step(1.5).levels[..], [only] if matches!(only.symbolic.role, Role::Smoothed { .. }))
    );
    assert!(step(1.001).level_count() > 1);
}

#[test]
fn only_a_large_penalty_takes_rows_out_of_the_hierarchy() {
    let penalised = |penalty| {
        rows(
            &Grid::uniform(2, 40)
                .stiffened(|row| if row < 40 { penalty } else { 1.0 })
                .hierarchy(""),
        )[0]
    };
    assert_eq!([1e3, 1e9].map(penalised), [1600, 1560]);
}

#[test]
fn coarsening_stops_at_the_first_small_level() {
    let grid = Grid::uniform(2, 150);
    for (options, limit) in [("", 200), ("preset=reference", 2000), ("coarse_eq_limit=40", 40)] {
        let rows = rows(&grid.hierarchy(options));
        assert!(
            matches!(rows[..], [.., above, last] if above > limit && last <= limit),
            "{rows:?}"
        );
    }
}

#[test]
fn reuse_ends_when_the_coefficient_has_moved_too_far() {
    let is_reused = |before, after| {
        let old = Grid::with_island(40, before).hierarchy("reuse_interpolation=true");
        old.refresh(&Serial, &Grid::with_island(40, after).operator()).unwrap().is_some()
    };
    assert!(is_reused(1.0, 2.0) && !is_reused(1.0, 1e6));
    assert!(is_reused(1e3, 2e3) && !is_reused(1e3, 1e8));
}
