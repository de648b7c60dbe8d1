//! Taking new values into an old hierarchy.

use super::numeric::{NumericSetup, diagnosed};
use super::{Hierarchy, Host, Phase};
use crate::error::Result;
use crate::matrix::{NO_ROW, Operator, span};
use crate::options::Agglomeration;
use crate::parallel::Communicator;
use crate::survey::{self, classify};
use crate::tuning::{GRAPH_REUSE_DRIFT, REUSE_DRIFT};

impl Hierarchy {
    /// Takes new values with the old pattern, keeping each level's agglomerates and prolongation.
    /// Gives `None` if those no longer fit. Collective, and fails on every rank or none.
    pub fn refresh(mut self, host: &dyn Host, operator: &Operator<'_>) -> Result<Option<Self>> {
        Ok(diagnosed(host, operator, || self.take_values(host, operator))?.then_some(self))
    }

    fn take_values(&mut self, host: &dyn Host, operator: &Operator<'_>) -> Result<bool> {
        let comm = host.comm();
        let fitting = host.timed(Phase::Survey, || {
            let mut rows = classify(comm, operator, self.settings.options.adapts())?;
            if comm.any(!self.excluded.are(&rows))
                || self.has_turned_rough(comm, operator, &rows.scale)
            {
                return Ok(None);
            }
            let scale = self.levels[0].symbolic.carry(comm, std::mem::take(&mut rows.scale));
            Ok::<_, crate::Error>(self.growth(comm, &scale).map(|growth| (rows, growth)))
        })?;
        let Some((rows, growth)) = fitting else { return Ok(false) };
        self.factor = rows.sign / growth;
        let mut numeric = NumericSetup::new(host, &self.settings, self.factor, rows.contrast);
        if !numeric.redo(&mut self.levels, operator)? {
            return Ok(false);
        }
        self.excluded = numeric.finish(&mut self.levels, operator, rows)?;
        self.applications = 0;
        Ok(true)
    }

    /// Whether boxes were chosen for a smooth coefficient that is now rough.
    fn has_turned_rough(
        &self,
        comm: &dyn Communicator,
        operator: &Operator<'_>,
        scale: &[f64],
    ) -> bool {
        let was_chosen = self.settings.options.leaves_agglomeration_open();
        was_chosen
            && self.settings.agglomeration != Agglomeration::Graph
            && self.levels.len() > 1
            && !self.settings.features.rough
            && self.settings.features.components == 1
            && survey::is_rough(comm, operator, &[], scale)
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
