//! The table of levels.

use super::smoothed::Storage;
use super::{Hierarchy, Level, Solver, Workspace};
use crate::matrix::simd::Isa;
use crate::options::{CoordinateSource, DECLARATIONS, Options};
use crate::parallel::{Communicator, Traffic};
use crate::smooth::Method;
use crate::survey::Bounds;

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
    fn new(
        comm: &dyn Communicator,
        level: &Level,
        depth: usize,
        workspace: Option<&Workspace<1>>,
    ) -> Self {
        let symbolic = &level.symbolic;
        let (traffic, cycles) =
            workspace.map(|workspace| workspace.traffic(depth)).unwrap_or_default();
        let mut bytes = match &level.solver {
            Solver::Smoothed(level) => level.figures.bytes,
            Solver::Direct(level) => size_of::<f64>() * level.facts.entries,
            Solver::Stale => 0,
        };
        bytes += workspace.map_or(0, |workspace| workspace.bytes(depth));
        bytes += symbolic.layout.bytes() + symbolic.prolongation().map_or(0, |p| p.bytes());
        bytes += symbolic
            .scatter_map
            .as_ref()
            .and_then(|map| map.try_lock().ok())
            .map_or(0, |map| map.bytes());
        let own_rows = symbolic.layout.slots.len();
        let (rows, ranks) = (comm.total(own_rows), comm.total(own_rows.min(1)));
        Self {
            rows,
            entries: comm.total(level.entries),
            bytes: comm.total(bytes),
            ranks,
            imbalance: comm.largest(own_rows as f64) * ranks as f64 / rows.max(1) as f64,
            traffic: Traffic {
                messages: comm.total(traffic.messages) / cycles.max(1),
                bytes: comm.total(traffic.bytes) / cycles.max(1),
            },
        }
    }
}

impl Hierarchy {
    /// The settings and the table of levels, with the messages that `workspace` has counted.
    /// Collective, and the same on every rank.
    pub fn report(&self, comm: &dyn Communicator, workspace: Option<&Workspace<1>>) -> Vec<String> {
        let mut lines = self.choices(comm);
        let summaries: Vec<Summary> = self
            .levels
            .iter()
            .zip(0..)
            .map(|(level, depth)| Summary::new(comm, level, depth, workspace))
            .collect();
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
        let mut visits = 1;
        for (depth, (level, summary)) in self.levels.iter().zip(&summaries).enumerate() {
            visits *= level.repeats;
            let [agglomerates, dropped, diagonal] = self.origin(comm, depth);
            let steps = level.smoothed().and(self.smoother_options(depth).smoother_steps);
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
                summary.traffic.messages.to_string(),
                summary.traffic.bytes.to_string(),
            ]);
        }
        lines.extend(aligned(&table));

        let complexity = |size: fn(&Summary) -> usize| {
            summaries.iter().map(size).sum::<usize>() as f64 / size(&summaries[0]).max(1) as f64
        };
        let (grid, operator) = (complexity(|level| level.rows), complexity(|level| level.entries));
        lines.push(format!("grid complexity {grid:.3}, operator complexity {operator:.3}"));
        let single =
            self.levels.iter().filter_map(Level::smoothed).filter(|level| level.allows_single());
        lines.push(format!("levels in single precision: {}", single.count()));
        if self.levels[0].smoothed().is_some_and(|level| level.storage() == Storage::Fixed) {
            lines.push(
                "the finest smoother stores 16 bits between its blocks, with row sums kept".into(),
            );
        }
        let solver = self.direct().map_or("the smoother alone", |facts| facts.name);
        lines.push(format!("coarsest solver: {solver}"));
        lines
    }

    /// Where the coordinates came from, and a warning if they look wrong.
    pub fn about_coordinates(&self, source: Option<&str>) -> Vec<String> {
        let features = &self.settings.features;
        let source = match source {
            _ if features.made_up => {
                &format!("the matrix (made up, in {} dimensions)", features.dimension)
            }
            Some(source) if self.settings.options.source() != CoordinateSource::Matrix => source,
            _ => "nowhere, since none are needed",
        };
        let warning = "warning: the coordinates look wrong, since most rows' neighbours are no nearer than \
                       random pairs: check that the points are in the order of the rows";
        [format!("coordinates from: {source}")]
            .into_iter()
            .chain(features.scattered.then(|| warning.into()))
            .collect()
    }

    /// The settings as options, with the smoother's as they are at `depth`.
    pub(super) fn smoother_options(&self, depth: usize) -> Options {
        let mut options = self.settings.as_options();
        Method::new(&self.settings, depth).describe(&mut options);
        options
    }

    fn choices(&self, comm: &dyn Communicator) -> Vec<String> {
        let (settings, features) = (&self.settings, &self.settings.features);
        let options = Options {
            kernels: Some(Isa::widest(settings.kernels).name()),
            ..self.smoother_options(0)
        };
        let shown = DECLARATIONS
            .iter()
            .filter_map(|option| Some(format!("{} {}", option.name, option.show(&options)?)));
        let mut lines: Vec<String> =
            shown.collect::<Vec<_>>().chunks(5).map(|line| line.join(", ")).collect();

        if self.levels.len() > 1 {
            let way = match settings.by_graph() {
                true if settings.parts_components() => "the matrix's graph for each component",
                true => "the matrix's graph",
                false => "boxes",
            };
            lines.push(format!("agglomerated by {way}, because {}", settings.reason));
        }
        if self.scaling.as_ref().is_some_and(|scaling| scaling.has_weights) {
            lines.push(
                "equations divided by their diagonal, which makes them more symmetric".into(),
            );
        }
        if self.scaling.as_ref().is_some_and(|scaling| scaling.has_units) {
            lines.push("unknowns measured in units of the near-null vector".into());
        }
        if features.vectors > 0 && self.levels.len() > 1 {
            let kind = if features.learned { "learned" } else { "near-null" };
            let plural = if features.vectors > 1 { "s" } else { "" };
            lines.push(format!("coarse spaces from {} {kind} vector{plural}", features.vectors));
        }
        if settings.smooths_coordinates() {
            lines.push("coordinates smoothed by the matrix, to follow the coefficient".into());
        }
        let overlapping = self.levels[0].smoothed().map_or(0, |level| level.figures.overlapping);
        let [overlapping, blocks] =
            comm.totals([overlapping, self.levels[0].symbolic.layout.blocks.len()]);
        if overlapping > 0 {
            let reason = match settings.overlap() {
                Some(overlap) if overlap.around_ties => {
                    "their rows are tied by penalties or cut cells"
                }
                _ => "an option or a remedy asks for it",
            };
            lines.push(format!(
                "{overlapping} of {blocks} smoother blocks overlap, because {reason}"
            ));
        }
        let [isolated, constraints] = comm.totals(self.excluded.counts());
        lines.push(format!(
            "components: {}, rows solved by their diagonal: {isolated}, constraint rows: {constraints}",
            features.components
        ));
        lines
    }

    /// The number of agglomerates that make the level at `depth`, of functions dropped from them,
    /// and the longest diagonal of their boxes.
    fn origin(&self, comm: &dyn Communicator, depth: usize) -> [String; 3] {
        match depth.checked_sub(1).and_then(|above| self.levels[above].symbolic.coarsening()) {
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

/// The lines of a `table`, with its cells set to the right.
pub(crate) fn aligned<const N: usize>(table: &[[String; N]]) -> impl Iterator<Item = String> {
    let widths: [usize; N] =
        std::array::from_fn(|at| table.iter().map(|row| row[at].len()).max().unwrap_or(0));
    table.iter().map(move |row| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:>width$}"));
        cells.collect::<Vec<_>>().join("  ")
    })
}
