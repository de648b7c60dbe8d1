//! The table of levels.

use super::{Hierarchy, Level, Solver};
use crate::agglomerate::Bounds;
use crate::matrix::simd::Isa;
use crate::options::DECLARATIONS;
use crate::parallel::{Communicator, Traffic};

/// A level's figures, over all ranks.
struct Summary {
    rows: usize,
    entries: usize,
    bytes: usize,
    ranks: usize,
    imbalance: f64,
    traffic: Traffic,
}

impl Summary {
    fn new(comm: &dyn Communicator, level: &Level) -> Self {
        let plan = &level.plan;
        let (mut bytes, mut traffic) = match &level.solver {
            Solver::Smoothed(stage) => (stage.footprint().bytes, stage.footprint().traffic),
            Solver::Direct(solver, _) => (solver.bytes(), Traffic::default()),
            Solver::Stale => Default::default(),
        };
        bytes +=
            plan.layout.bytes() + plan.coarsening.as_ref().map_or(0, |c| c.prolongation.bytes());
        bytes += plan.recording.as_ref().map_or(0, |recording| recording.bytes());
        traffic +=
            plan.migration.as_ref().map(|migration| migration.channel.traffic).unwrap_or_default();
        let own_rows = plan.layout.slots.len();
        let (rows, ranks) = (comm.total(own_rows), comm.total(own_rows.min(1)));
        Self {
            rows,
            entries: comm.total(level.entries),
            bytes: comm.total(bytes),
            ranks,
            imbalance: comm.largest(own_rows as f64) * ranks as f64 / rows.max(1) as f64,
            traffic: Traffic {
                messages: comm.total(traffic.messages),
                bytes: comm.total(traffic.bytes),
            },
        }
    }
}

impl Hierarchy {
    /// The settings and the table of levels, line by line. Collective, and the same on every rank.
    pub fn report(&self, comm: &dyn Communicator) -> Vec<String> {
        let mut options = self.settings.as_options();
        options.kernels = Some(Isa::widest(self.settings.kernels).name());
        let shown = DECLARATIONS
            .iter()
            .filter_map(|option| Some(format!("{} {}", option.name, option.show(&options)?)));
        let mut lines: Vec<String> =
            shown.collect::<Vec<_>>().chunks(5).map(|line| line.join(", ")).collect();
        let isolated = comm.total(self.isolated.rows().len());
        lines.push(format!(
            "components: {}, rows solved by their diagonal: {isolated}",
            self.components
        ));

        let summaries: Vec<Summary> =
            self.levels.iter().map(|level| Summary::new(comm, level)).collect();
        let headings = [
            "level",
            "rows",
            "entries",
            "agglomerates",
            "dropped",
            "box diagonal",
            "memory (MB)",
            "visits",
            "steps",
            "ranks",
            "imbalance",
            "messages",
            "bytes",
        ];
        let mut table = vec![headings.map(String::from)];
        let (mut visits, applications) = (1, self.applications.max(1));
        for (depth, (level, summary)) in self.levels.iter().zip(&summaries).enumerate() {
            visits *= level.repeats;
            let [agglomerates, dropped, diagonal] = self.origin(comm, depth);
            let steps = level.plan.coarsening.as_ref().map(|_| self.settings.steps_at(depth));
            table.push([
                (self.levels.len() - 1 - depth).to_string(),
                summary.rows.to_string(),
                summary.entries.to_string(),
                agglomerates,
                dropped,
                diagonal,
                format!("{:.2}", summary.bytes as f64 / 1e6),
                visits.to_string(),
                steps.map_or("-".into(), |steps| steps.to_string()),
                summary.ranks.to_string(),
                format!("{:.2}", summary.imbalance),
                (summary.traffic.messages / applications).to_string(),
                (summary.traffic.bytes / applications).to_string(),
            ]);
        }
        lines.extend(aligned(&table));

        let complexity = |size: fn(&Summary) -> usize| {
            summaries.iter().map(size).sum::<usize>() as f64 / size(&summaries[0]).max(1) as f64
        };
        let (grid, operator) = (complexity(|level| level.rows), complexity(|level| level.entries));
        lines.push(format!("grid complexity {grid:.3}, operator complexity {operator:.3}"));
        lines.push(format!("levels in single precision: {}", self.single_levels()));
        if let Some(Solver::Direct(solver, _)) = self.levels.last().map(|level| &level.solver) {
            lines.push(format!("coarsest solver: {}", solver.name()));
        }
        lines
    }

    /// The number of agglomerates that make the level at `depth`, of functions dropped from them,
    /// and the longest diagonal of their boxes.
    fn origin(&self, comm: &dyn Communicator, depth: usize) -> [String; 3] {
        match depth.checked_sub(1).and_then(|above| self.levels[above].plan.coarsening.as_ref()) {
            None => ["-"; 3].map(String::from),
            Some(coarsening) => [
                comm.total(coarsening.bounds.len()).to_string(),
                comm.total(coarsening.dropped).to_string(),
                format!(
                    "{:.4e}",
                    comm.largest(
                        coarsening.bounds.iter().map(Bounds::diagonal).fold(0.0, f64::max)
                    )
                ),
            ],
        }
    }
}

fn aligned<const N: usize>(table: &[[String; N]]) -> impl Iterator<Item = String> {
    let widths: [usize; N] =
        std::array::from_fn(|at| table.iter().map(|row| row[at].len()).max().unwrap_or(0));
    table.iter().map(move |row| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:>width$}"));
        cells.collect::<Vec<_>>().join("  ")
    })
}
