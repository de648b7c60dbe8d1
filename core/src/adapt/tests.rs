//! The policy, on scripted measurements.

use super::cost::Costs;
use super::note::Reason;
use super::policy::{Factor, Outlook, Situation, Step};
use super::remedy::Remedy;
use super::scope::Scope;
use super::trial::Trial;
use crate::multigrid::Plan;
use crate::multigrid::tests::grids::parsed;
use crate::options::Options;
use crate::presets::Features;
use crate::survey::Constants;

const COSTS: Costs =
    Costs { rows: 1e5, entries: 2.7e6, distinct: 1.0, ranks: 1.0, by_host: false, solves: 1.0 };
const PLAIN: Outlook =
    Outlook { components: 1, has_points: true, has_vectors: false, is_tied: false, is_hard: false };

fn situation(options: &Options, factor: Factor) -> Situation<'_> {
    let scope = Scope { options, constants: Constants::Smooth, has_coarse_solver: false };
    let solves = options.expected_solves.unwrap_or(1) as f64;
    Situation { scope, costs: Costs { solves, ..COSTS }, factor, spent: 0.0 }
}

/// Boxes on a scalar problem, which the probe has measured.
fn boxes(iterations: f64) -> Trial {
    Trial {
        predicted: Some(iterations),
        price: COSTS.forecast(1.0),
        levels: 4,
        is_symmetric: true,
        features: Features { components: 1, ..Features::default() },
        ..Trial::default()
    }
}

fn in_iterations(count: f64) -> f64 {
    count * COSTS.forecast(1.0).iteration
}

fn estimated(iterations: f64) -> Factor {
    Factor::Estimated { cost: in_iterations(iterations), least: 0.0 }
}

fn remedies() -> [Remedy; 4] {
    Remedy::all(&boxes(1.0))
}

fn next(options: &str, factor: Factor, best: Trial) -> Step {
    situation(&parsed(options), factor).next(&best, &remedies())
}

#[test]
fn a_quick_hierarchy_is_kept_unless_learning_is_asked_for() {
    assert_eq!(next("expected_solves=1000", estimated(1.0), boxes(9.0)), Step::Keep);
    assert_eq!(next("learn=always", estimated(1.0), boxes(9.0)), Step::Try(Remedy::Learn));
}

#[test]
fn a_remedy_is_tried_once_the_solves_would_repay_it() {
    assert_eq!(next("", Factor::RuledOut, boxes(25.0)), Step::Keep);
    assert_eq!(next("", Factor::RuledOut, boxes(200.0)), Step::Try(Remedy::Graph));
    assert_eq!(next("expected_solves=20", Factor::RuledOut, boxes(25.0)), Step::Try(Remedy::Graph));
}

#[test]
fn boxes_on_a_rough_solid_are_kept_while_quick_and_then_give_way_to_the_graph() {
    let options = Options::default();
    let features = Features { components: 3, dimension: 3, rough: true, ..Features::default() };
    let solid = |iterations| Trial { features, ..boxes(iterations) };
    let situation = situation(&options, Factor::RuledOut);
    let next = |best| situation.next(&best, &Remedy::all(&best));
    assert_eq!([30.0, 70.0].map(solid).map(next), [Step::Keep, Step::Try(Remedy::Graph)]);
    let graph = Trial { by_graph: true, price: COSTS.forecast(3.0), ..solid(40.0) };
    assert!(situation.beats(&graph, &solid(70.0)) && !situation.beats(&graph, &boxes(70.0)));
}

#[test]
fn a_tied_sheet_joins_its_components_only_where_parting_them_fails() {
    let options = parsed("learn=never");
    let features =
        Features { components: 3, dimension: 2, rough: true, tied: true, ..Features::default() };
    let sheet =
        |iterations| Trial { features, by_graph: true, is_parted: true, ..boxes(iterations) };
    let situation = situation(&options, Factor::RuledOut);
    let next = |best| situation.next(&best, &Remedy::all(&best));
    assert_eq!([90.0, 170.0].map(sheet).map(next), [Step::Keep, Step::Try(Remedy::Graph)]);
}

#[test]
fn forbidding_the_factor_changes_nothing_else() {
    for iterations in (10..400).step_by(5) {
        let [never, usual] =
            ["direct=never", ""].map(|own| next(own, Factor::RuledOut, boxes(iterations.into())));
        assert_eq!(never, usual, "at {iterations} iterations");
    }
}

#[test]
fn a_cheap_factor_is_ordered_and_then_taken() {
    assert!(matches!(next("", estimated(10.0), boxes(200.0)), Step::Order { .. }));
    let known = |iterations| next("", Factor::Known(in_iterations(iterations)), boxes(200.0));
    assert!(matches!(known(10.0), Step::Factorise(Reason::Cost(_))));
    assert_eq!(known(500.0), Step::Try(Remedy::Graph));
}

#[test]
fn the_slower_a_hierarchy_the_less_a_remedy_is_trusted_against_a_factor() {
    let step = |iterations| next("", Factor::Known(in_iterations(100.0)), boxes(iterations));
    assert_eq!(step(120.0), Step::Try(Remedy::Graph));
    assert!(matches!(step(1000.0), Step::Factorise(_)));
}

#[test]
fn remedies_that_failed_count_against_the_next() {
    let options = Options::default();
    let after = Situation { spent: in_iterations(100.0), ..situation(&options, Factor::RuledOut) };
    assert_eq!(after.next(&boxes(200.0), &remedies()), Step::Keep);
}

#[test]
fn no_remedy_overrules_or_changes_an_option() {
    let options = parsed("agglomeration=point learn=never direct=never");
    let situation = situation(&options, Factor::RuledOut);
    assert_eq!(situation.next(&boxes(1000.0), &remedies()), Step::Keep);
    let old = Plan { options: options.clone(), ..Plan::default() };
    for remedy in remedies() {
        assert_eq!(remedy.plan(situation.scope, &boxes(1000.0), &old).options, options);
    }
}

#[test]
fn doubt_or_many_solves_send_a_matrix_to_a_cheap_factor_at_once() {
    let first = |options: &str, factor, outlook| situation(&parsed(options), factor).first(outlook);
    let (solid, known) = (Outlook { components: 3, ..PLAIN }, Factor::Known(in_iterations(20.0)));
    assert_eq!(first("", estimated(15.0), PLAIN), Step::Keep);
    assert!(matches!(first("", estimated(15.0), solid), Step::Order { .. }));
    let hard = Outlook { is_hard: true, ..PLAIN };
    assert!(matches!(first("", estimated(15.0), hard), Step::Order { .. }));
    assert_eq!(first("", estimated(100.0), solid), Step::Keep);
    assert_eq!(first("", known, solid), Step::Factorise(Reason::LittleFill));
    assert_eq!(first("expected_solves=10", known, PLAIN), Step::Factorise(Reason::ManySolves));
}

#[test]
fn a_close_race_goes_to_boxes() {
    let options = Options::default();
    let first =
        |iterations| situation(&options, Factor::Known(in_iterations(iterations))).first(PLAIN);
    assert_eq!([15.0, 10.0].map(first), [Step::Keep, Step::Factorise(Reason::LittleFill)]);
}

#[test]
fn a_first_look_that_lost_is_not_repeated() {
    let looked = Factor::Estimated { cost: in_iterations(900.0), least: in_iterations(900.0) };
    assert_eq!(situation(&Options::default(), looked).next(&boxes(800.0), &[]), Step::Keep);
}
