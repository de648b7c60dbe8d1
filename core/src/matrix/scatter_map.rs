//! Where a matrix's entries went in its panels, so that new values can follow without a search.

use super::reader::Shape;
use super::{Layout, NO_ROW};
use crate::memory::{self, Collect, Grow};

pub(crate) struct ScatterMap {
    /// The scale of each slot.
    scale: Vec<f64>,
    panels: Vec<Recorded>,
    slots: Vec<u32>,
    places: Vec<u16>,
}

/// A panel, and the ends of its parts of `slots` and `places`.
struct Recorded {
    shape: Shape,
    slots_end: usize,
    places_end: usize,
}

/// One panel of a scatter map.
pub(super) struct Replay<'a> {
    pub shape: Shape,
    /// The slot in each place.
    pub slots: &'a [u32],
    pub scale_of_slot: &'a [f64],
    /// The place of each entry, row after row. Invariant: all are below `shape.end`.
    pub places: &'a [u16],
}

impl ScatterMap {
    /// A blank map for a matrix with this many `entries`.
    pub fn new(layout: &Layout, entries: usize) -> Self {
        let scale = |&row: &u32| if row == NO_ROW { 0.0 } else { layout.scale[row as usize] };
        Self {
            scale: layout.rows.as_flattened().iter().map(scale).to_vec(),
            panels: memory::reserved(layout.panels()),
            slots: memory::reserved(entries),
            places: memory::reserved(entries),
        }
    }

    /// Panel `index`, if it was recorded with this many `entries`.
    pub(super) fn replay(&self, index: usize, entries: usize) -> Option<Replay<'_>> {
        let panel = self.panels.get(index)?;
        let before = self.panels[..index].last();
        let (slots, places) = before.map_or((0, 0), |panel| (panel.slots_end, panel.places_end));
        (entries > 0 && places + entries == panel.places_end).then(|| Replay {
            shape: panel.shape.clone(),
            slots: &self.slots[slots..panel.slots_end],
            scale_of_slot: &self.scale,
            places: &self.places[places..panel.places_end],
        })
    }

    /// Records panel `index`, if it is the next. One with too many columns is left blank.
    ///
    /// # Safety
    /// The places in `rows` must be below `shape.end`.
    pub(super) unsafe fn record(
        &mut self,
        index: usize,
        shape: &Shape,
        slots: &[u32],
        rows: impl Iterator<Item = impl Iterator<Item = u32>>,
    ) {
        if index != self.panels.len() {
            return;
        }
        if u16::try_from(shape.end).is_ok() {
            let before = self.places.len();
            rows.for_each(|places| self.places.add_all(places.map(|place| place as u16)));
            memory::grown(&self.places, self.places.capacity(), self.places.len() - before);
            self.slots.add_all(slots.iter().copied());
            memory::grown(&self.slots, self.slots.capacity(), slots.len());
        }
        let (slots_end, places_end) = (self.slots.len(), self.places.len());
        self.panels.push(Recorded { shape: shape.clone(), slots_end, places_end });
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.scale)
            + size_of_val(&*self.panels)
            + size_of_val(&*self.slots)
            + size_of_val(&*self.places)
    }
}
