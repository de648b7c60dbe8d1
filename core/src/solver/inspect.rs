//! What a solver can tell about itself, in the caller's numbering of the rows.

use super::multigrid::{Multigrid, Part};
use super::setup::Engine;
use super::{Matrix, Setup};
use crate::adapt::{Note, OnDevice};
use crate::error::{Error, Result};
use crate::matrix::Triplets;
use crate::memory::{self, Collect, Grow};
use crate::multigrid::{Host, aligned};
use crate::survey::Point;
use r3mg_gpu as gpu;

impl Setup {
    /// The number of levels, counting the finest.
    pub fn levels(&self) -> usize {
        match &self.engine {
            Engine::Host(own) => own.parts[0].adapted.hierarchy.level_count(),
            Engine::Device(own) => own.hierarchy.sizes().len(),
            Engine::Composed(own) => own.parts().first().map_or(1, |part| part.1.levels()),
        }
    }

    /// Where the coordinates came from, given the name of their `source`, and what was measured, tried
    /// and chosen.
    pub fn notes(&self, source: Option<&str>) -> Vec<String> {
        let (about_coordinates, notes) = match &self.engine {
            Engine::Host(Multigrid { parts, .. }) => {
                (parts[0].adapted.hierarchy.about_coordinates(source), &parts[0].adapted.notes[..])
            }
            Engine::Composed(_) => (Vec::new(), &[][..]),
            Engine::Device(own) => (
                Vec::from_iter(source.map(|name| format!("coordinates from: {name}"))),
                &own.notes[..],
            ),
        };
        about_coordinates
            .into_iter()
            .chain(self.remarks.iter().chain(notes).map(ToString::to_string))
            .collect()
    }

    /// Those notes, the settings, and the table of levels. It is the same on every rank.
    pub fn report(&self, host: &dyn Host, source: Option<&str>) -> Result<Vec<String>> {
        let table = match &self.engine {
            Engine::Host(own) => own.table(host)?,
            Engine::Device(own) => device_table(own),
            Engine::Composed(own) => {
                let mut lines = vec![own.describe()];
                for (name, part) in own.parts() {
                    lines.push(format!("for {name}:"));
                    lines.extend(part.report(host, source)?.iter().map(|line| format!("  {line}")));
                }
                lines
            }
        };
        Ok([self.notes(source), table].concat())
    }

    /// The device that runs its cycle, unless the host does.
    pub fn device(&self) -> Option<gpu::Device> {
        if let Engine::Device(own) = &self.engine { Some(own.hierarchy.device()) } else { None }
    }

    /// Whether the finest level is factorised.
    pub fn is_exact(&self) -> bool {
        self.character.is_exact
    }

    /// How the matrix has shown itself to be indefinite, if it has only one block.
    pub fn indefinite(&self) -> Option<&Error> {
        self.remarks.iter().find_map(|note| match note {
            Note::Indefinite { error, .. } => Some(error),
            _ => None,
        })
    }

    /// What the user should hear of without reading the view.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let own = self.remarks.iter().filter(|note| matches!(note, Note::DoubtsGradient));
        let parts = if let Engine::Composed(own) = &self.engine { own.parts() } else { Vec::new() };
        own.map(Note::to_string).chain(parts.iter().flat_map(|part| part.1.warnings())).collect()
    }

    /// Whether some rows were zeroed while their columns were not. The matrix is then symmetric only
    /// on vectors that vanish there, as residuals do after the [`Self::lifting`]. The same on every rank.
    pub fn has_zeroed_rows(&self) -> bool {
        self.character.has_zeroed_rows
    }

    /// Each row that its diagonal solves, with the reciprocal of that.
    pub fn lifting(&self) -> Result<Vec<(usize, f64)>> {
        Ok(match &self.engine {
            Engine::Host(own) => own.lifting().to_vec(),
            Engine::Composed(own) => own.lifting()?,
            Engine::Device(OnDevice { hierarchy: gpu::Hierarchy { rows, .. }, .. }) => {
                let (stages, reciprocals) =
                    (rows.stages().download()?, rows.reciprocals().download()?);
                reciprocals
                    .into_iter()
                    .enumerate()
                    .filter(|own| stages[own.0] == gpu::ISOLATED)
                    .to_vec()
            }
        })
    }

    /// Only the host's hierarchies show what they are made of.
    pub(super) fn inspected(&self) -> Result<&Multigrid> {
        match &self.engine {
            Engine::Host(multigrid) => Ok(multigrid),
            Engine::Device(_) => Err(Error::Input(
                "the levels are on a device, and cannot be read: set the option device to cpu"
                    .into(),
            )),
            Engine::Composed(_) => Err(Error::Input(
                "the preconditioner has no single hierarchy to show: ask for that of a real, \
                 definite matrix of nodal elements"
                    .into(),
            )),
        }
    }

    /// Writes the points and the agglomerates to a `.vtu` file. Only the first rank can fail.
    pub fn draw(&self, host: &dyn Host, path: &str) -> Result<()> {
        self.inspected()?.draw(host, path)
    }

    /// The prolongation from the level below `depth`, which must not be the coarsest.
    pub fn interpolation(&self, host: &dyn Host, depth: usize) -> Result<Triplets> {
        self.inspected()?.interpolation(host, depth)
    }

    /// The matrix at `depth`, formed again from the `finest`, which must have the pattern of the setup.
    pub fn operator(&self, host: &dyn Host, finest: Matrix<'_>, depth: usize) -> Result<Triplets> {
        self.inspected()?.operator(host, finest, depth)
    }

    /// The point of each row, if they were to be kept.
    pub(crate) fn points(&self) -> Vec<Point> {
        self.inspected().map(Multigrid::points).unwrap_or_default()
    }

    /// The number of each row's agglomerate among those made at `depth`, or -1.
    pub(crate) fn owners(&self, host: &dyn Host, depth: usize) -> Result<Vec<i64>> {
        self.inspected()?.owners(host, depth)
    }
}

fn device_table(OnDevice { hierarchy, is_from_host, .. }: &OnDevice) -> Vec<String> {
    let (sizes, mut visits) = (hierarchy.sizes(), 1);
    let mut table =
        vec![["level", "rows", "entries", "memory (MB)", "visits", "steps"].map(String::from)];
    for (size, level) in sizes.iter().zip((0..sizes.len()).rev()) {
        visits *= size.effort.map_or(1, |effort| effort.repeats);
        let [level, rows, entries, visits] =
            [level, size.rows, size.entries, visits].map(|count| count.to_string());
        let steps = size.effort.map_or("-".into(), |effort| effort.steps.to_string());
        table.push([
            level,
            rows,
            entries,
            format!("{:.2}", size.bytes as f64 / 1e6),
            visits,
            steps,
        ]);
    }
    let (maker, precision) = (
        if *is_from_host { "host" } else { "device" },
        if hierarchy.precision == gpu::Precision::Single { "single" } else { "double" },
    );
    let mut lines = vec![
        format!(
            "device: {}, for the Galerkin products, the smoothers, the cycle and the coarsest solve",
            hierarchy.device()
        ),
        format!("agglomerates and their functions made on the {maker}"),
        format!("smoother chebyshev, in {precision} precision"),
    ];
    lines.extend(aligned(&table));
    lines
}

impl Multigrid {
    fn table(&self, host: &dyn Host) -> Result<Vec<String>> {
        let tables = self.each(host, |host, _, scratch, part| {
            Ok(part.adapted.hierarchy.report(host.comm(), scratch.used()))
        });
        let mut lines = tables?.swap_remove(0);
        let (used, asked) = (self.parts.len(), self.threads.asked);
        lines.extend((asked > 1).then(|| match used {
            _ if used == asked => format!("threads: {used}, which the table counts as ranks"),
            _ if host.comm().size() > 1 => {
                "threads: not used, since there are several ranks".into()
            }
            _ => format!(
                "threads: {used} of {asked}, as many as the problem and its options can use"
            ),
        }));
        Ok(lines)
    }

    fn draw(&self, host: &dyn Host, path: &str) -> Result<()> {
        let refuse = |error| {
            Error::Input(format!(
                "cannot write {path} ({error}): give the picture a file that can be written"
            ))
        };
        self.each(host, |host, _, _, part| {
            part.adapted.hierarchy.draw(host.comm(), path).map_err(refuse)
        })
        .map(drop)
    }

    fn lifting(&self) -> impl Iterator<Item = (usize, f64)> {
        self.parts.iter().flat_map(|Part { adapted, share }| {
            let number =
                move |row: usize| share.as_ref().map_or(row, |share| share.rows()[row] as usize);
            adapted.hierarchy.lifting().map(move |(row, reciprocal)| (number(row), reciprocal))
        })
    }

    fn interpolation(&self, host: &dyn Host, depth: usize) -> Result<Triplets> {
        let parts = self
            .each(host, |host, _, _, part| Ok(part.adapted.hierarchy.interpolation(host, depth)))?;
        Ok(self.joined(parts, depth, depth + 1))
    }

    fn operator(&self, host: &dyn Host, finest: Matrix<'_>, depth: usize) -> Result<Triplets> {
        let parts = self.each(host, |host, _, _, Part { adapted, share }| {
            finest.with_operator(host.comm(), share.as_ref(), |finest| {
                adapted.hierarchy.operator(host, finest, depth)
            })
        })?;
        Ok(self.joined(parts, depth, depth))
    }

    /// One matrix from each thread's rows, whose rows and columns are those of the levels at these depths.
    fn joined(&self, mut parts: Vec<Triplets>, row_depth: usize, column_depth: usize) -> Triplets {
        let Some(division) = &self.threads.division else { return parts.swap_remove(0) };
        let number = |depth: usize, place: usize| {
            if depth == 0 { division.threads.items[place] as usize } else { place }
        };
        let mut all = Triplets { local_shape: [0; 2], entries: Vec::new() };
        for Triplets { local_shape: [rows, columns], entries } in parts {
            all.local_shape = [all.local_shape[0] + rows, all.local_shape[1] + columns];
            all.entries.add_all(
                entries
                    .into_iter()
                    .map(|(i, j, value)| (number(row_depth, i), number(column_depth, j), value)),
            );
        }
        all
    }

    fn points(&self) -> Vec<Point> {
        let kept = self.parts.iter().any(|part| !part.adapted.hierarchy.points().is_empty());
        if kept {
            self.by_row(self.parts.iter().map(|part| part.adapted.hierarchy.points()))
        } else {
            Vec::new()
        }
    }

    fn owners(&self, host: &dyn Host, depth: usize) -> Result<Vec<i64>> {
        let parts = self
            .each(host, |host, _, _, part| Ok(part.adapted.hierarchy.owners(host.comm(), depth)))?;
        Ok(self.by_row(parts.iter().map(Vec::as_slice)))
    }

    fn by_row<'a, T: Copy + Default + 'a>(&self, parts: impl Iterator<Item = &'a [T]>) -> Vec<T> {
        let mut all = memory::filled(T::default(), self.rows);
        for (thread, part) in parts.enumerate() {
            for (row, &item) in part.iter().enumerate() {
                all[self.rows_of(thread).map_or(row, |rows| rows[row] as usize)] = item;
            }
        }
        all
    }
}
