//! Sparse factorisations on one rank: `L D Lᵀ`, or `L D U` on the pattern of `A + Aᵀ`.
//!
//! Neither exchanges rows, so a factor's size is known before any of it is allocated.

mod block;
mod cholesky;
mod fill;
mod lu;
mod ordering;
mod pivots;
mod substitution;
mod supernodes;

pub(crate) use ordering::Ordering;
pub(crate) use substitution::Scratch;

use crate::error::{Error, Result};
use crate::matrix::dense::has_room_for_products;
use crate::matrix::simd::Isa;
use crate::matrix::{Csr, Layout, SYMMETRIC, noise};
use crate::memory;
use crate::parallel::{Pool, Pools};
use faer::Par;
use faer::dyn_stack::{MemBuffer, StackReq};
use faer::sparse::FaerError;
use std::sync::{Arc, Mutex, OnceLock};
use substitution::Schedule;
use supernodes::Supernodes;
use xxhash_rust::xxh3::xxh3_64;

/// Work on a factor of fewer entries than this is over before further threads would have woken.
const THREADED_ENTRIES: usize = 2_000_000;
/// The bytes that each row takes beside the factor: in scales, orders, indices and a solve's vectors.
const ROW_BYTES: f64 = 130.0;

/// The factors of a scaled matrix. A null pivot counts as one, which pins a null vector and gives a
/// generalised inverse that is definite.
pub(crate) struct Factor {
    isa: Isa,
    supernodes: Arc<Supernodes>,
    /// `L`, with `D` on its diagonal.
    lower: Vec<f64>,
    /// `Uᵀ`, in the same places. It is empty for a symmetric matrix.
    upper: Vec<f64>,
    schedule: Option<Schedule>,
    pub facts: Facts,
}

/// The pattern of a first factor, for later matrices. It has a hash of the entries that were not zero.
#[derive(Default)]
pub(crate) struct Analysis(OnceLock<(u64, Arc<Supernodes>)>);

/// What a factorisation may use.
#[derive(Clone, Copy)]
pub(crate) struct Resources {
    pub isa: Isa,
    pub threads: usize,
    /// The most memory, at its peak.
    pub bytes: f64,
}

/// What a direct solver has found.
#[derive(Clone, Copy, Debug, Default)]
pub struct Facts {
    /// The solver's name, for the view.
    pub name: &'static str,
    /// The entries that it keeps on this rank, as far as it knows.
    pub entries: usize,
    /// Whether the matrix is not symmetric.
    pub is_unsymmetric: bool,
    /// Whether it has a null vector.
    pub is_singular: bool,
    /// Whether it is symmetric, and has a negative pivot that the rounding of its entries explains.
    pub is_rounded: bool,
    /// Whether it has one that rounding does not explain.
    pub is_indefinite: bool,
}

/// `factor S A S`, with rows and columns in the slots of a layout.
#[derive(Clone, Copy)]
pub(crate) struct Scaled<'a> {
    pub matrix: &'a Csr<'a>,
    pub layout: &'a Layout,
    pub factor: f64,
    pub analysis: &'a Analysis,
}

impl Scaled<'_> {
    fn rows(self) -> usize {
        self.layout.active_rows()
    }

    /// Shows `visit` the row, the column and the value of each entry that is not zero, row by row.
    #[inline(always)]
    fn for_each(self, mut visit: impl FnMut(u32, u32, f64)) {
        let Layout { rows, slots, scale, .. } = self.layout;
        for (&row, own) in rows.as_flattened()[..self.rows()].iter().zip(0..) {
            let unit = self.factor * scale[row as usize];
            let entries = self.matrix.entries(row as usize);
            entries
                .filter(|&(j, a)| a != 0.0 && scale[j] != 0.0)
                .for_each(|(j, a)| visit(own, slots[j], unit * a * scale[j]));
        }
    }
}

impl Factor {
    /// Factors a `matrix` whose layout puts its rows in a good order.
    pub fn new(matrix: Scaled<'_>, resources: Resources) -> Result<Self> {
        let mut factor = Self::of_indefinite(matrix, resources)?;
        factor.judge_pivots();
        Ok(factor)
    }

    /// Likewise where pivots may have either sign, and a small one says nothing of null vectors.
    pub fn of_indefinite(matrix: Scaled<'_>, resources: Resources) -> Result<Self> {
        if matrix.matrix.entry_count() > i32::MAX as usize {
            return Err(Error::TooLarge("entries in a factorised level"));
        }
        // `gᵀ (L - U) g` for a random `g` vanishes if the matrix is symmetric.
        let (mut skew, mut lower_entries, mut hash) = (0.0, 0, 0_u64);
        matrix.for_each(|i, j, value| {
            skew += f64::from(i.cmp(&j) as i8) * value * noise(i) * noise(j);
            lower_entries += usize::from(j <= i);
            hash = hash.wrapping_add(xxh3_64(&(u64::from(i) << 32 | u64::from(j)).to_le_bytes()));
        });
        if !skew.is_finite() {
            return Err(Error::CoarseSolver("it has entries that are not finite".into()));
        }
        let is_unsymmetric = skew.abs() > SYMMETRIC * (matrix.rows() as f64).sqrt();
        let triangle = (!is_unsymmetric).then(|| cholesky::Triangle::read(matrix, lower_entries));
        let may_group = has_room_for_products();
        let hash = hash ^ u64::from(is_unsymmetric) ^ u64::from(may_group) << 1;
        let supernodes = match (matrix.analysis.0.get(), &triangle) {
            (Some((known, supernodes)), _) if *known == hash => supernodes.clone(),
            (_, Some(triangle)) => Supernodes::new(triangle.view().symbolic(), may_group)?.into(),
            (_, None) => lu::analyse(matrix, may_group)?.into(),
        };
        matrix.analysis.0.get_or_init(|| (hash, supernodes.clone()));
        let entries = supernodes.entries() * (1 + usize::from(is_unsymmetric));
        let working = triangle.as_ref().map_or(0, |triangle| triangle.working_bytes(&supernodes));
        let needed = (size_of::<f64>() * entries + supernodes.bytes() + working) as f64
            + ROW_BYTES * matrix.rows() as f64;
        if needed > resources.bytes {
            return Err(Error::FactorTooLarge { needed, allowed: resources.bytes });
        }

        let threads = if entries >= THREADED_ENTRIES { resources.threads } else { 1 };
        let pools = Pools::shared();
        let pool = (threads > 1).then(|| pools.lease(threads).ok()).flatten();
        let mut lower = memory::filled(0.0, supernodes.entries());
        let mut upper = memory::filled(0.0, entries - lower.len());
        in_parallel(pool.as_ref(), |par| match &triangle {
            Some(triangle) => triangle.factorise(&supernodes, &mut lower, par),
            None => lu::factorise(matrix, &supernodes, [&mut lower, &mut upper], par),
        })?;
        drop(triangle);
        let facts = Facts { entries, is_unsymmetric, ..Facts::default() };
        let schedule = pool.map(|_| Schedule::new(&supernodes, pools, threads));
        Ok(Self { isa: resources.isa, supernodes, lower, upper, schedule, facts })
    }
}

fn translated(error: FaerError) -> Error {
    match error {
        FaerError::OutOfMemory => Error::OutOfMemory { bytes: 0 },
        _ => Error::TooLarge("entries in a factor"),
    }
}

fn buffer(wanted: StackReq) -> Result<MemBuffer> {
    MemBuffer::try_new(wanted).map_err(|_| Error::OutOfMemory { bytes: wanted.size_bytes() })
}

/// Runs `work` on the `pool`, if there is one and each of its threads has room for faer's products.
fn in_parallel<T: Send>(pool: Option<&Pool>, work: impl FnOnce(Par) -> T + Send) -> T {
    let one_at_a_time = Mutex::new(());
    let has_room = |_: rayon::BroadcastContext<'_>| {
        let _turn = one_at_a_time.lock();
        has_room_for_products()
    };
    match pool.filter(|pool| !pool.broadcast(has_room).contains(&false)) {
        Some(pool) => pool.install(|| work(Par::rayon(rayon::current_num_threads()))),
        None => work(Par::Seq),
    }
}
