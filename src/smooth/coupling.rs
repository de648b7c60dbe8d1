//! The part of a level's matrix that couples it to other ranks.
//!
//! Gauss-Seidel lets these couplings `G` lag. To stay convergent it adds an ℓ1 term `Λ` to its
//! diagonal (Baker, Falgout, Kolev and Yang, 2011), so what lags is `E = G - Λ`. With `D` for
//! its diagonal blocks, it converges when `D + 2 Λ - G` is positive definite.

use crate::matrix::simd::{Isa, Lanes, Real, Simd, WIDTH, convert, vectorized};
use crate::matrix::{Block, Columns, Layout, Lookahead, NO_ROW, Operator, Panel, Panels, dense};
use crate::parallel::{Channel, Communicator, Traffic};

/// The share of a diagonal block that may go toward outweighing `G`. The rest keeps it smoothing.
const SPARE: f64 = 0.8;

/// What a rank must know of its ghosts to read their columns.
pub(crate) struct GhostColumns {
    slots: Vec<u32>,
    scale: Vec<f64>,
    sizes: Vec<f64>,
}

impl GhostColumns {
    pub fn fetch(
        comm: &dyn Communicator,
        operator: &Operator<'_>,
        layout: &Layout,
        factor: f64,
    ) -> Self {
        let records = operator.halo.fetch(comm, |row, words| {
            words.extend(
                [layout.scale[row], row_size(operator, layout, factor, row)].map(f64::to_bits),
            );
        });
        let (scale, sizes) =
            records.chunks(2).map(|r| (f64::from_bits(r[0]), f64::from_bits(r[1]))).unzip();
        Self { slots: (0..operator.ghosts.len() as u32).collect(), scale, sizes }
    }

    pub fn columns(&self) -> Columns<'_> {
        Columns { slots: &self.slots, scale: &self.scale }
    }
}

/// The square root of a row's scaled diagonal entry.
fn row_size(operator: &Operator<'_>, layout: &Layout, factor: f64, row: usize) -> f64 {
    (factor * operator.diagonal[row] * layout.scale[row].powi(2)).max(dense::NULL_PIVOT).sqrt()
}

/// `E`, on the panels that have a row with ghosts or a row that is a ghost elsewhere.
pub(crate) struct CouplingBuilder<T> {
    panels: Vec<u32>,
    entries: Panels<T>,
    shifts: Vec<Lanes<T>>,
    shared: Vec<bool>,
    shifted: bool,
    inverse: Vec<Lanes<f64>>,
    work: Vec<Lanes<f64>>,
    roots: Vec<f64>,
}

impl<T: Real> CouplingBuilder<T> {
    pub fn new(operator: &Operator<'_>, layout: &Layout, channel: &Channel, shifted: bool) -> Self {
        let mut shared = vec![false; layout.panels() + 1];
        channel
            .shared_rows()
            .iter()
            .for_each(|&row| shared[layout.slots[row as usize] as usize / WIDTH] = true);
        let entries = Panels::new(operator.ghosts.len(), 0);
        Self {
            panels: Vec::new(),
            entries,
            shifts: Vec::new(),
            shared,
            shifted,
            inverse: Vec::new(),
            work: Vec::new(),
            roots: Vec::new(),
        }
    }

    /// Takes the remote part of panel `index`.
    #[inline(always)]
    pub fn add(
        &mut self,
        operator: &Operator<'_>,
        layout: &Layout,
        factor: f64,
        ghosts: &GhostColumns,
        index: usize,
        panel: Panel<'_>,
    ) {
        if panel.slots.is_empty() && !self.shared[index] {
            return;
        }
        let mut shift = [0.0; WIDTH];
        for (ghost, values) in panel.columns() {
            let weight = ghosts.sizes[ghost as usize].recip();
            (0..WIDTH).for_each(|lane| shift[lane] += values[lane].abs() * weight);
        }
        self.entries.push(panel);
        // Half of the sum is the least that keeps `2 Λ - G` positive semi-definite. It is taken
        // at unit diagonal, or it would swamp rows of little energy, such as a floating island's.
        for (shift, &row) in
            shift.iter_mut().zip(&layout.rows[index]).filter(|&(_, &row)| row != NO_ROW)
        {
            *shift *= if self.shifted {
                0.5 * row_size(operator, layout, factor, row as usize)
            } else {
                0.0
            };
        }
        self.panels.push(index as u32);
        self.shifts.push(convert(&shift));
    }

    /// Lowers `Λ` on a `block` by as much as its `entries` can spare. On simplices of high degree
    /// the whole of it would cost a quarter more iterations.
    #[inline(always)]
    pub fn end_block(&mut self, simd: impl Simd<f64>, block: Block, entries: &[Lanes<f64>]) {
        let inside = |&&panel: &&u32| panel as usize >= block.panels().start;
        let first = self.panels.len() - self.panels.iter().rev().take_while(inside).count();
        if first == self.panels.len() || !self.shifted {
            return;
        }
        entries.clone_into(&mut self.inverse);
        self.work.resize(block.panels().len(), [0.0; WIDTH]);
        if dense::invert(simd, &mut self.inverse, block.rows(), &mut self.work) <= dense::NULL_PIVOT
        {
            return;
        }
        // Gershgorin's bound on the eigenvalues of `2 Λ D⁻¹`, in its symmetric form.
        let mut roots = std::mem::take(&mut self.roots);
        roots.clear();
        roots.extend(
            block.panels().flat_map(|index| self.shift(index)).map(|shift| (2.0 * shift).sqrt()),
        );
        let disc = |(column, root): (&[Lanes<f64>], &f64)| {
            root * column
                .as_flattened()
                .iter()
                .zip(&roots)
                .map(|(entry, root)| entry.abs() * root)
                .sum::<f64>()
        };
        let bound = self.inverse.chunks(self.work.len()).zip(&roots).map(disc).fold(0.0, f64::max);
        self.roots = roots;
        let share = T::narrow((1.0 - SPARE / bound).max(0.0));
        self.shifts[first..]
            .as_flattened_mut()
            .iter_mut()
            .for_each(|shift| *shift = *shift * share);
    }

    /// `Λ` on panel `index`.
    pub fn shift(&self, index: usize) -> Lanes<f64> {
        self.panels
            .binary_search(&(index as u32))
            .map_or([0.0; WIDTH], |at| convert(&self.shifts[at]))
    }

    pub fn finish(
        self,
        isa: Isa,
        layout: &Layout,
        mut channel: Channel,
        ghosts: usize,
    ) -> Coupling<T> {
        channel.renumber(&layout.slots);
        let Self { panels, entries, shifts, .. } = self;
        let lagged = vec![[T::ZERO; WIDTH]; panels.len()];
        Coupling { isa, panels, entries, shifts, lagged, channel, ghosts: vec![T::ZERO; ghosts] }
    }
}

pub(crate) struct Coupling<T> {
    isa: Isa,
    panels: Vec<u32>,
    entries: Panels<T>,
    shifts: Vec<Lanes<T>>,
    /// What the last product left on `panels`.
    lagged: Vec<Lanes<T>>,
    /// Its rows are slots.
    channel: Channel,
    ghosts: Vec<T>,
}

impl<T: Real> Coupling<T> {
    /// The panels on which `E` reads `x` and writes its product, ascending.
    pub fn panels(&self) -> &[u32] {
        &self.panels
    }

    /// Starts the exchange for a product with `x`, which must be final on [`Self::panels`].
    pub fn begin(&mut self, transposed: bool, x: &[Lanes<T>]) {
        if !transposed {
            return self.channel.send(|slot| x.as_flattened()[slot].widen());
        }
        self.ghosts.fill(T::ZERO);
        vectorized!(self.isa, T, |simd| for (at, &panel) in self.panels.iter().enumerate() {
            self.entries.view().scatter(
                simd,
                at,
                simd.load(&x[panel as usize]),
                &mut self.ghosts,
                Lookahead::FORWARD,
            );
        });
        self.channel.send_back(|ghost| self.ghosts[ghost].widen());
    }

    /// Ends the exchange, and adds `E x` or its transposed counterpart to `y`.
    pub fn end(&mut self, transposed: bool, x: &[Lanes<T>], y: &mut [Lanes<T>]) {
        if transposed {
            self.channel
                .receive_back()
                .for_each(|(slot, sum)| y.as_flattened_mut()[slot] += T::narrow(sum));
        } else {
            self.ghosts
                .iter_mut()
                .zip(self.channel.receive())
                .for_each(|(ghost, &x)| *ghost = T::narrow(x));
        }
        vectorized!(self.isa, T, |simd| for (at, &panel) in self.panels.iter().enumerate() {
            let (x, y) = (simd.load(&x[panel as usize]), &mut y[panel as usize]);
            let remote = if transposed {
                simd.zero()
            } else {
                self.entries.view().gather(simd, at, &self.ghosts, Lookahead::FORWARD)
            };
            *y = simd.lanes(
                simd.add(simd.load(y), simd.sub(remote, simd.mul(simd.load(&self.shifts[at]), x))),
            );
            self.lagged[at] = *y;
        });
    }

    pub fn apply(&mut self, transposed: bool, x: &[Lanes<T>], y: &mut [Lanes<T>]) {
        self.begin(transposed, x);
        self.end(transposed, x, y);
    }

    /// Subtracts from `y` the last product, which must have been added to a zero vector.
    pub fn take_back(&self, y: &mut [Lanes<T>]) {
        for (&panel, lagged) in self.panels.iter().zip(&self.lagged) {
            y[panel as usize].iter_mut().zip(lagged).for_each(|(y, &lagged)| *y = *y - lagged);
        }
    }

    pub fn forget_traffic(&mut self) {
        self.channel.traffic = Traffic::default();
    }

    pub fn traffic(&self) -> Traffic {
        self.channel.traffic
    }

    pub fn stored(&self) -> usize {
        self.entries.stored()
    }

    pub fn bytes(&self) -> usize {
        self.entries.bytes() + 2 * size_of_val(&*self.shifts) + size_of_val(&*self.ghosts)
    }
}
