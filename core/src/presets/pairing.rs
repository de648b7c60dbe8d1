//! How the matrix's graph is read, and how its vertices are merged.

use super::{Features, Settings};

/// What makes an edge strong.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Strength {
    /// The pull between the constants of each component.
    Pull,
    /// The norm of the block between two points, since a penalty may tie any two components.
    BlockNorm,
    /// The size of the coupling, where candidate vectors and not constants are smooth.
    Size,
    /// That, and how well those vectors agree across it.
    Affinity,
}

/// How far groups may stray from the size wanted, in multiples of it.
#[derive(Clone, Copy)]
pub(crate) struct Latitude {
    /// Poor pairs are merged only while the mean group is smaller than this.
    pub least: f64,
    /// No group grows past this.
    pub most: f64,
}

const USUAL: Latitude = Latitude { least: 1.0, most: 3.0 };
/// Where the weights vary widely, small groups are better than bad pairs, above all at a rank's border.
const ROUGH: Latitude = Latitude { least: 0.4, ..USUAL };
/// Learned vectors follow the errors only over a short way, so the largest group sets the pace.
const LEARNED: Latitude = Latitude { least: 1.0 / 3.0, most: 1.0 };

/// The pairing on one level.
#[derive(Clone, Copy)]
pub(crate) struct Pairing {
    pub strength: Strength,
    /// The vertices in an agglomerate.
    pub size: usize,
    pub latitude: Latitude,
    /// Each component has agglomerates of its own.
    pub parts_components: bool,
}

impl Settings {
    pub fn pairing(&self, is_finest: bool) -> Pairing {
        let features = self.features;
        let is_learned = features.has_learned_batch();
        let strength = match features.vectors {
            _ if is_learned && is_finest => Strength::Affinity,
            1.. => Strength::Size,
            0 if features.rough && features.components > 1 && !self.parts_components() => {
                Strength::BlockNorm
            }
            0 => Strength::Pull,
        };
        let latitude = match features.rough {
            _ if is_learned => LEARNED,
            true => ROUGH,
            false => USUAL,
        };
        let size = if is_finest { self.agglomerate_size } else { self.fan_out };
        Pairing { strength, size, latitude, parts_components: self.parts_components() }
    }

    /// Whether the components are stiff along different lines, or are tried as if they were.
    pub fn parts_components(&self) -> bool {
        let Features { components, vectors, crossed, rough, tied, .. } = self.features;
        let is_tried = (self.choices.by_graph && (tied || !rough))
            || (self.choices.parts_ties && tied && !self.features.is_solid());
        self.by_graph() && components > 1 && vectors == 0 && (crossed || is_tried)
    }
}
