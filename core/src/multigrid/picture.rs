//! The agglomerates as a VTK unstructured grid: a vertex for each row, a hexahedron for each box.

use super::Hierarchy;
use crate::matrix::NO_ROW;
use crate::memory::{self, Collect, Grow};
use crate::parallel::Communicator;
use crate::survey::{Bounds, Point};
use std::fmt::Display;
use std::io::Write;

const VERTEX: u8 = 1;
const HEXAHEDRON: u8 = 12;

/// The corners of a box, in VTK's order.
fn corners(bounds: &Bounds) -> [Point; 8] {
    [0b000, 0b001, 0b011, 0b010, 0b100, 0b101, 0b111, 0b110].map(|bits| {
        std::array::from_fn(|axis| {
            if bits >> axis & 1 == 1 { bounds.high[axis] } else { bounds.low[axis] }
        })
    })
}

impl Hierarchy {
    /// Writes a `.vtu` file. The ranks send their text to the first in turn, so none holds more than
    /// one share. Collective, and only the first can fail.
    pub fn draw(&self, comm: &dyn Communicator, path: &str) -> std::io::Result<()> {
        let mut file = (comm.rank() == 0).then(|| std::fs::File::create(path)).transpose()?;
        let mut written = Ok(());
        self.draw_sections(comm, &mut |text| {
            for rank in 0..comm.size() {
                let words = text.chunks(8).map(|bytes| {
                    let mut word = [b' '; 8];
                    word[..bytes.len()].copy_from_slice(bytes);
                    u64::from_le_bytes(word)
                });
                let message =
                    (rank == comm.rank() && !text.is_empty()).then(|| (0, words.to_vec()));
                for (_, words) in comm.exchange(message.into_iter().collect()) {
                    let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).to_vec();
                    if let (Some(file), Ok(())) = (&mut file, &written) {
                        written = file.write_all(&bytes);
                    }
                }
            }
        });
        written
    }

    /// Every rank passes its part of each section to `emit`, which must write the parts in rank order.
    fn draw_sections(&self, comm: &dyn Communicator, emit: &mut dyn FnMut(&[u8])) {
        let (rows, finest) = (self.points.len(), self.levels.len() - 1);
        let owners: Vec<_> = (0..finest).map(|depth| self.owners(comm, depth)).collect();
        let mut boxes = Vec::new();
        for (depth, coarsening) in
            self.levels.iter().filter_map(|level| level.symbolic.coarsening()).enumerate()
        {
            let numbers = comm.count_before(coarsening.bounds.len())..;
            boxes.add_all(
                coarsening
                    .bounds
                    .iter()
                    .zip(numbers)
                    .map(|(bounds, number)| (bounds, finest - 1 - depth, number)),
            );
        }
        let (own_points, own_cells) = (rows + 8 * boxes.len(), rows + boxes.len());
        let first = comm.count_before(own_points);
        let mut file = Sections { emit, leads: comm.rank() == 0 };

        let (all_points, all_cells) = (comm.total(own_points), comm.total(own_cells));
        file.once("<?xml version=\"1.0\"?>\n<VTKFile type=\"UnstructuredGrid\" version=\"0.1\">\n<UnstructuredGrid>");
        file.once(&format!(
            "<Piece NumberOfPoints=\"{all_points}\" NumberOfCells=\"{all_cells}\">\n<Points>"
        ));
        let places = self.points.iter().copied().chain(boxes.iter().flat_map(|b| corners(b.0)));
        file.array(
            "type=\"Float64\" NumberOfComponents=\"3\"",
            places.map(|[x, y, z]| format!("{x:e} {y:e} {z:e}")),
        );
        file.once("</Points>\n<Cells>");
        file.integers("connectivity", first..first + own_points);
        file.integers(
            "offsets",
            (1..=rows).chain((1..=boxes.len()).map(|k| rows + 8 * k)).map(|end| first + end),
        );
        let types = (0..own_cells).map(|cell| if cell < rows { VERTEX } else { HEXAHEDRON });
        file.array("type=\"UInt8\" Name=\"types\"", types);
        file.once("</Cells>\n<CellData>");
        file.integers("level", (0..rows).map(|_| finest).chain(boxes.iter().map(|b| b.1)));
        file.integers("rank", (0..own_cells).map(|_| comm.rank()));
        file.integers("agglomerate", (0..rows).map(|_| -1).chain(boxes.iter().map(|b| b.2 as i64)));
        file.once("</CellData>\n<PointData>");
        for (depth, owners) in owners.iter().enumerate() {
            let values = owners.iter().copied().chain(std::iter::repeat_n(-1, own_points - rows));
            file.integers(&format!("agglomerate_{}", finest - 1 - depth), values);
        }
        file.once("</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>");
    }

    /// The point of each of the caller's rows, if the problem asked for them to be kept.
    pub fn points(&self) -> &[Point] {
        &self.points
    }

    /// For each of the caller's rows, the number of its agglomerate among those made at `depth`, or -1.
    pub fn owners(&self, comm: &dyn Communicator, depth: usize) -> Vec<i64> {
        let mut below: Option<Vec<u64>> = None;
        for level in self.levels[..=depth].iter().rev().map(|level| &level.symbolic) {
            let (layout, prolongation) =
                (&level.layout, level.prolongation().expect("the level is not the coarsest"));
            let first = comm.count_before(layout.agglomerate_count());
            let mut owners = memory::filled(u64::MAX, layout.slots.len());
            for agglomerate in 0..layout.agglomerate_count() {
                let (panels, coarse_rows, _) = prolongation.block(layout, agglomerate);
                let owner = below
                    .as_ref()
                    .map_or((first + agglomerate) as u64, |below| below[coarse_rows.start]);
                let rows = layout.rows[panels].as_flattened().iter().filter(|&&row| row != NO_ROW);
                rows.for_each(|&row| owners[row as usize] = owner);
            }
            below = Some(level.carry_back(comm, owners));
        }
        below.unwrap_or_default().into_iter().map(u64::cast_signed).to_vec()
    }
}

struct Sections<'a> {
    emit: &'a mut dyn FnMut(&[u8]),
    /// This rank writes the markup.
    leads: bool,
}

impl Sections<'_> {
    fn once(&mut self, line: &str) {
        (self.emit)(if self.leads { format!("{line}\n") } else { String::new() }.as_bytes())
    }

    fn array(&mut self, attributes: &str, values: impl Iterator<Item = impl Display>) {
        self.once(&format!("<DataArray {attributes} format=\"ascii\">"));
        let mut text = Vec::new();
        values.for_each(|value| text.add_all(format!("{value}\n").bytes()));
        (self.emit)(&text);
        self.once("</DataArray>")
    }

    fn integers(&mut self, name: &str, values: impl Iterator<Item = impl Display>) {
        self.array(&format!("type=\"Int64\" Name=\"{name}\""), values)
    }
}
