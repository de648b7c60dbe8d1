//! What a solver can tell about itself, in the caller's numbering of the rows.

use super::{Matrix, Part, Solver};
use crate::error::{Error, Result};
use crate::matrix::Triplets;
use crate::memory::{self, Collect, Grow};
use crate::multigrid::Host;
use crate::survey::Point;

impl Solver {
    /// The number of levels, counting the finest.
    pub fn levels(&self) -> usize {
        self.parts[0].adapted.hierarchy.level_count()
    }

    /// Where the coordinates came from, given the name of their `source`, and what was measured, tried
    /// and chosen.
    pub fn notes(&self, source: Option<&str>) -> Vec<String> {
        let adapted = &self.parts[0].adapted;
        adapted
            .hierarchy
            .about_coordinates(source)
            .into_iter()
            .chain(adapted.notes.iter().cloned())
            .collect()
    }

    /// Those notes, the settings, and the table of levels. It is the same on every rank.
    pub fn report(&self, host: &dyn Host, source: Option<&str>) -> Result<Vec<String>> {
        let mut lines = self.notes(source);
        let tables = self.each(host, |host, _, scratch, part| {
            Ok(part.adapted.hierarchy.report(host.comm(), scratch.used()))
        });
        lines.append(&mut tables?[0]);
        let (used, asked) = (self.parts.len(), self.threads);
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

    /// Writes the points and the agglomerates to a `.vtu` file. Only the first rank can fail.
    pub fn draw(&self, host: &dyn Host, path: &str) -> Result<()> {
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

    /// Whether there are [`Self::lifted_rows`].
    pub fn lifts(&self) -> bool {
        self.parts[0].adapted.hierarchy.lifted_rows().is_some()
    }

    /// The rows that were zeroed while their columns were not, each with its diagonal's reciprocal.
    /// `None` on all ranks or none.
    pub fn lifted_rows(&self) -> Option<impl Iterator<Item = (usize, f64)>> {
        let of_thread = |(thread, part): (usize, &'_ Part)| {
            let rows = part.adapted.hierarchy.lifted_rows().into_iter().flatten();
            rows.map(|(row, reciprocal)| {
                (self.rows_of(thread).map_or(row, |rows| rows[row] as usize), reciprocal)
            })
            .to_vec()
        };
        self.lifts().then(|| self.parts.iter().enumerate().flat_map(of_thread))
    }

    /// The prolongation from the level below `depth`, which must not be the coarsest.
    pub fn interpolation(&self, host: &dyn Host, depth: usize) -> Result<Triplets> {
        let parts = self
            .each(host, |host, _, _, part| Ok(part.adapted.hierarchy.interpolation(host, depth)))?;
        Ok(self.joined(parts, [depth == 0, false]))
    }

    /// The matrix at `depth`, formed again from the `finest`, which must have the pattern of the setup.
    pub fn operator(&self, host: &dyn Host, finest: Matrix<'_>, depth: usize) -> Result<Triplets> {
        let parts = self.each(host, |host, _, _, Part { adapted, share }| {
            finest.with_operator(host.comm(), share.as_ref(), |finest| {
                adapted.hierarchy.operator(host, finest, depth)
            })
        })?;
        Ok(self.joined(parts, [depth == 0; 2]))
    }

    /// One matrix from each thread's rows, whose rows and columns may be those of the `finest` level.
    fn joined(&self, mut parts: Vec<Triplets>, finest: [bool; 2]) -> Triplets {
        let Some(division) = &self.division else { return parts.swap_remove(0) };
        let number = |side: usize, place: usize| {
            if finest[side] { division.threads.items[place] as usize } else { place }
        };
        let mut all = Triplets { local_shape: [0; 2], entries: Vec::new() };
        for Triplets { local_shape: [rows, columns], entries } in parts {
            all.local_shape = [all.local_shape[0] + rows, all.local_shape[1] + columns];
            all.entries.add_all(
                entries.into_iter().map(|(i, j, value)| (number(0, i), number(1, j), value)),
            );
        }
        all
    }

    /// The point of each row, if they were to be kept.
    pub(crate) fn points(&self) -> Vec<Point> {
        let kept = self.parts.iter().any(|part| !part.adapted.hierarchy.points().is_empty());
        if kept {
            self.by_row(self.parts.iter().map(|part| part.adapted.hierarchy.points()))
        } else {
            Vec::new()
        }
    }

    /// The number of each row's agglomerate among those made at `depth`, or -1.
    pub(crate) fn owners(&self, host: &dyn Host, depth: usize) -> Result<Vec<i64>> {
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
