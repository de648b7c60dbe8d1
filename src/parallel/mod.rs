//! What the method needs of ranks. One rank is the trivial case of the same code.

mod halo;
mod migration;
pub(crate) mod partition;

pub(crate) use halo::{Channel, Halo, Traffic};
pub(crate) use migration::Migration;

use crate::error::{Error, Result, catching};

/// The place of a row: its owner, and its number there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Address {
    pub rank: u32,
    pub index: u32,
}

impl Address {
    pub fn new(rank: usize, index: usize) -> Self {
        Self { rank: rank as u32, index: index as u32 }
    }

    pub fn to_word(self) -> u64 {
        u64::from(self.rank) << 32 | u64::from(self.index)
    }

    pub fn from_word(word: u64) -> Self {
        Self { rank: (word >> 32) as u32, index: word as u32 }
    }
}

/// The other party's rank, and the words sent or received.
pub(crate) type Message = (usize, Vec<u64>);

/// A cursor over received words.
pub(crate) struct Words<'a>(pub &'a [u64]);

impl Words<'_> {
    pub fn word(&mut self) -> u64 {
        *self.0.split_off_first().expect("a record is read as it was written")
    }

    pub fn count(&mut self) -> usize {
        self.word() as usize
    }

    pub fn real(&mut self) -> f64 {
        f64::from_bits(self.word())
    }
}

/// The ranks that share a matrix. Every method but the first two is collective.
pub(crate) trait Communicator {
    fn rank(&self) -> usize;
    fn size(&self) -> usize;
    fn sum(&self, values: &mut [f64]);
    fn max(&self, values: &mut [f64]);
    /// The sum of `count` over the lower ranks.
    fn count_before(&self, count: usize) -> usize;
    /// Delivers at most one message to each rank, and returns those received, by ascending sender.
    fn exchange(&self, messages: Vec<Message>) -> Vec<Message>;
    /// A pattern in which each of this rank's `leaves` reads one of some rank's `roots`.
    fn forest(&self, roots: usize, leaves: &[Address]) -> Box<dyn Forest>;
}

/// A fixed pattern of messages with its buffers. Only ranks with roots or leaves wait on it.
pub(crate) trait Forest: Send {
    /// The root and leaf buffers. They must be left alone between `begin` and `end`.
    fn buffers(&mut self) -> (&mut [f64], &mut [f64]);
    /// Starts to copy roots to their leaves or, in `reverse`, to add leaves to their roots.
    fn begin(&mut self, reverse: bool);
    fn end(&mut self, reverse: bool);
}

impl dyn Communicator + '_ {
    pub fn total(&self, count: usize) -> usize {
        let mut value = [count as f64];
        self.sum(&mut value);
        value[0] as usize
    }

    pub fn largest(&self, value: f64) -> f64 {
        let mut value = [value];
        self.max(&mut value);
        value[0]
    }

    pub fn any(&self, condition: bool) -> bool {
        self.largest(f64::from(condition)) > 0.0
    }

    /// Runs `work`, which must not communicate, and fails on every rank if it fails on one.
    pub fn agree<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        const MESSAGE_BYTES: usize = 600;
        let outcome = catching(work);
        let precedence = if outcome.is_err() { self.size() - self.rank() } else { 0 };
        let rank = self.size() - self.largest(precedence as f64) as usize;
        if rank == self.size() || self.size() == 1 {
            return outcome;
        }
        let mut shared = [0.0; 1 + MESSAGE_BYTES];
        if let (Err(error), true) = (&outcome, rank == self.rank()) {
            shared[0] = f64::from(error.is_numerical());
            for (slot, byte) in shared[1..].iter_mut().zip(error.to_string().bytes()) {
                *slot = f64::from(byte);
            }
        }
        self.max(&mut shared);
        let bytes: Vec<u8> = shared[1..].iter().map(|&b| b as u8).take_while(|&b| b != 0).collect();
        let message = String::from_utf8_lossy(&bytes).into();
        Err(Error::OnRank { rank, message, numerical: shared[0] != 0.0 })
    }
}

/// The only rank.
pub(crate) struct Serial;

impl Communicator for Serial {
    fn rank(&self) -> usize {
        0
    }
    fn size(&self) -> usize {
        1
    }
    fn sum(&self, _: &mut [f64]) {}
    fn max(&self, _: &mut [f64]) {}
    fn count_before(&self, _: usize) -> usize {
        0
    }
    fn exchange(&self, messages: Vec<Message>) -> Vec<Message> {
        messages
    }
    fn forest(&self, roots: usize, leaves: &[Address]) -> Box<dyn Forest> {
        assert!(roots == 0 && leaves.is_empty(), "one rank has nobody to talk to");
        Box::new(Self)
    }
}

impl Forest for Serial {
    fn buffers(&mut self) -> (&mut [f64], &mut [f64]) {
        (&mut [], &mut [])
    }
    fn begin(&mut self, _: bool) {}
    fn end(&mut self, _: bool) {}
}
