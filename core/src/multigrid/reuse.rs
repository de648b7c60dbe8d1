//! Taking new values into an old hierarchy.

use super::numeric::{Findings, NumericSetup, diagnosed};
use super::{Hierarchy, Host, Level, Phase, Solver};
use crate::error::{Fault, Result};
use crate::matrix::{NO_ROW, Operator, span};
use crate::parallel::Communicator;
use crate::survey::classify;

/// An old hierarchy is not reused once the diagonal has changed this unevenly: over the whole level,
/// or within one graph agglomerate.
const REUSE_DRIFT: f64 = 1e4;
const GRAPH_REUSE_DRIFT: f64 = 10.0;

impl Hierarchy {
    /// All that outlives a change of values, shared with this one. It is of no use until it is refreshed.
    pub fn skeleton(&self) -> Self {
        let Self { settings, scaling, excluded, levels, points, .. } = self;
        let stale = |level: &Level| Level {
            symbolic: level.symbolic.clone(),
            solver: Solver::Stale,
            ..*level
        };
        let (scaling, excluded, points) = (scaling.clone(), excluded.clone(), points.clone());
        let (settings, levels) = (settings.clone(), levels.iter().map(stale).collect());
        Self { settings, scaling, excluded, levels, points, ..*self }
    }

    /// Takes new values with the old pattern, keeping each level's agglomerates and prolongation.
    /// Gives `None` if those no longer fit. Collective, and fails on every rank or none.
    pub fn refresh(mut self, host: &dyn Host, operator: &Operator<'_>) -> Result<Option<Self>> {
        match diagnosed(host, operator, || self.take_values(host, operator)) {
            // Values that have lost their symmetry need a factor of twice the size.
            Err(error) if error.fault() == Fault::Range => Ok(None),
            fits => Ok(fits?.then_some(self)),
        }
    }

    fn take_values(&mut self, host: &dyn Host, operator: &Operator<'_>) -> Result<bool> {
        let comm = host.comm();
        let rescaled = self.scaling.as_ref().map(|scaling| scaling.apply(comm, operator));
        let operator = rescaled.as_ref().unwrap_or(operator);
        let fitting = host.timed(Phase::Survey, || {
            let mut rows = classify(comm, operator, self.isolation)?;
            if comm.any(!self.excluded.are(&rows)) {
                return Ok(None);
            }
            let scale = self.levels[0].symbolic.carry(comm, std::mem::take(&mut rows.scale));
            Ok::<_, crate::Error>(self.growth(comm, &scale).map(|growth| (rows, growth)))
        })?;
        let Some((rows, growth)) = fitting else { return Ok(false) };
        self.factor = rows.sign / growth;
        let mut numeric = NumericSetup::new(host, &self.settings, self.factor, rows.contrast);
        numeric.scaling = self.scaling.as_deref();
        if !numeric.redo(&mut self.levels, operator)? {
            return Ok(false);
        }
        let Findings { excluded, evidence, is_symmetric } =
            numeric.finish(&mut self.levels, operator, rows)?;
        (self.excluded, self.evidence, self.is_symmetric) =
            (excluded.into(), evidence, is_symmetric);
        Ok(true)
    }

    /// The factor by which the diagonal has grown on the whole, given its new `scale`, unless it has
    /// changed too unevenly. Graph agglomerates follow the values, and so must have changed evenly
    /// within themselves too.
    fn growth(&self, comm: &dyn Communicator, scale: &[f64]) -> Option<f64> {
        let layout = &self.levels[0].symbolic.layout;
        let (mut least, mut most, mut local) = (f64::MAX, 0.0_f64, 1.0_f64);
        for agglomerate in 0..layout.agglomerate_count() {
            let rows = layout.rows[span(&layout.agglomerates, agglomerate)].as_flattened().iter();
            let roots = rows
                .filter(|&&row| row != NO_ROW)
                .map(|&row| layout.scale[row as usize] / scale[row as usize]);
            let (low, high) =
                roots.fold((f64::MAX, 0.0), |(low, high), root| (root.min(low), root.max(high)));
            (least, most, local) = (least.min(low), most.max(high), local.max(high / low));
        }
        let (least, most, local) = (comm.smallest(least), comm.largest(most), comm.largest(local));
        let follows_values = self.settings.by_graph() && self.levels.len() > 1;
        let fits = most > 0.0
            && (most / least).powi(2) <= REUSE_DRIFT
            && (!follows_values || local.powi(2) <= GRAPH_REUSE_DRIFT);
        fits.then_some(least * most)
    }
}
