//! Taking new values into an old hierarchy.

use super::numeric::{Findings, NumericSetup, diagnosed};
use super::{Hierarchy, Host, Level, Phase, Solver};
use crate::error::{Fault, Result};
use crate::matrix::Operator;
use crate::parallel::Communicator;
use crate::survey::classify;

/// An old hierarchy is not reused once the diagonal has changed this unevenly. A larger bound would save
/// setups, but leave boxes across new jumps, where nothing may call for a probe.
const REUSE_DRIFT: f64 = 1e4;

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
        let Findings { excluded, suspect_boxes, is_symmetric } =
            numeric.finish(&mut self.levels, operator, rows)?;
        (self.excluded, self.suspect_boxes, self.is_symmetric) =
            (excluded.into(), suspect_boxes, is_symmetric);
        Ok(true)
    }

    /// The factor by which the diagonal has grown on the whole, given its new `scale`, unless it has
    /// changed too unevenly.
    fn growth(&self, comm: &dyn Communicator, scale: &[f64]) -> Option<f64> {
        let layout = &self.levels[0].symbolic.layout;
        let active = scale.iter().zip(&layout.scale).filter(|&(&new, _)| new != 0.0);
        let roots = active.map(|(new, old)| old / new);
        let (least, most) =
            roots.fold((f64::MAX, 0.0), |(least, most), root| (root.min(least), root.max(most)));
        let (least, most) = (comm.smallest(least), comm.largest(most));
        (most > 0.0 && (most / least).powi(2) <= REUSE_DRIFT).then_some(least * most)
    }
}
