//! Readying the finest level: its ranks, its points, and the settings that suit it.

use super::{Host, Phase, Unknowns};
use crate::distribute::{self, Distributed};
use crate::memory::Collect;
use crate::options::Options;
use crate::parallel::Communicator;
use crate::presets::{Choices, Features, Settings};
use crate::survey::{self, Metric, Point, Points};

/// Brings the finest level to the ranks that will work on it, gives it points if it lacks them, and
/// chooses the settings by what it then shows. A level that `is_last` needs little of that.
pub(super) fn survey_finest(
    host: &dyn Host,
    unknowns: Unknowns<'_>,
    options: &Options,
    choices: Choices,
    finest: &mut Distributed<'_, Points<'_>>,
    is_last: bool,
) -> (Settings, Metric) {
    let (comm, has_points) = (host.comm(), unknowns.coordinates.is_some());
    let scattered = has_points
        && host.timed(Phase::Survey, || {
            survey::is_scattered(comm, &finest.operator().local, &finest.nodes)
        });
    let may_move = !is_last && options.adapts() && unknowns.cells.is_none();
    host.timed(Phase::Redistribute, || {
        let points = Some(&finest.nodes).filter(|_| has_points && !scattered);
        if may_move
            && let Some(owners) = distribute::compact_owners(comm, finest.operator(), points)
        {
            finest.move_to(comm, &owners);
        }
    });

    let (operator, points, scale) = finest.parts();
    let (vectors, learned) = (points.vectors.count, points.vectors.is_learned);
    let known = Features { vectors, learned, ..Features::default() };
    let made_up = !has_points && !is_last && !known.has_learned_batch();
    if made_up {
        host.timed(Phase::Coordinates, || {
            survey::make_up_coordinates(comm, operator, points, scale)
        });
    }
    let (features, metric) = host.timed(Phase::Survey, || {
        points.guess_components(comm, operator);
        if known.has_learned_batch() || (!has_points && !made_up) {
            let (dimension, components) = (points.dimension, points.component_count());
            return (Features { dimension, components, ..known }, Metric::default());
        }
        let guesses = options.guess.unwrap_or(!choices.is_unguessed);
        let (features, metric) =
            survey::features(comm, operator, points, scale, options.adapts() && guesses, made_up);
        let rough =
            !is_last && guesses && survey::is_rough(comm, operator, &points.components, scale);
        // Unknowns that need vectors are not values in one unit, and all look tied.
        let may_be_tied = options.adapts() && rough && !features.nearly_dependent && vectors == 0;
        let tied = may_be_tied && survey::has_ties(comm, operator, scale);
        let features = Features { rough, tied, made_up, scattered, learned, ..features };
        (if guesses { features } else { features.without_guesses() }, metric)
    });
    let settings = Settings::new(options, choices, features);
    if may_move && comm.size() > 1 {
        host.timed(Phase::Redistribute, || {
            distribute::join_clusters(comm, settings.clusters(), metric, finest)
        });
    }
    if settings.parts_components() && !is_last {
        // Each stored zero between two components would join their agglomerates on the next level.
        host.timed(Phase::Survey, || finest.prune(comm));
    }
    if settings.smooths_coordinates() {
        let (operator, points, scale) = finest.parts();
        host.timed(Phase::Coordinates, || {
            survey::smooth_coordinates(comm, operator, points, scale)
        });
    }
    (settings, metric)
}

/// The points of the finest level, in the caller's numbering.
pub(super) fn callers_points(
    comm: &dyn Communicator,
    finest: &Distributed<'_, Points<'_>>,
) -> Vec<Point> {
    let points = &finest.nodes;
    let axes = [0, 1, 2].map(|axis| {
        let coordinate = |row: usize| points.point(row)[axis];
        let words = (0..points.rows).map(|row| coordinate(row).to_bits()).to_vec();
        finest
            .redistributions
            .iter()
            .rfold(words, |words, moved| moved.carry_back(comm, |row| words[row]))
    });
    (0..axes[0].len()).map(|row| axes.each_ref().map(|axis| f64::from_bits(axis[row]))).to_vec()
}
