//! What the method needs of ranks. One rank is the trivial case of the same code.

mod channel;
mod colouring;
mod halo;
pub(crate) mod partition;
mod pool;
mod redistribution;
mod threads;

pub(crate) use channel::{Channel, Route, Traffic};
pub use channel::{End, Link};
pub(crate) use colouring::{Colouring, Side};
pub(crate) use halo::Halo;
pub(crate) use pool::{Pool, Pools, in_pieces};
pub(crate) use redistribution::Redistribution;
pub(crate) use threads::Team;

use crate::error::{Error, Fault, Result, catching};
use std::any::Any;
use std::sync::Arc;

/// A value that threads hand to each other without a copy.
pub type Parcel = Arc<dyn Any + Send + Sync>;

/// The place of a row: its owner, and its number there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    pub(crate) rank: u32,
    pub(crate) index: u32,
}

impl Address {
    /// The row `index` of `rank`.
    pub fn new(rank: usize, index: usize) -> Self {
        Self { rank: rank as u32, index: index as u32 }
    }

    pub(crate) fn to_word(self) -> u64 {
        u64::from(self.rank) << 32 | u64::from(self.index)
    }

    pub(crate) fn from_word(word: u64) -> Self {
        Self { rank: (word >> 32) as u32, index: word as u32 }
    }
}

/// The other party's rank, and the words sent or received.
pub type Message = (usize, Vec<u64>);

/// The other party's rank, and the length of a message.
pub type Envelope = (usize, usize);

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

/// How the ranks' numbers are combined.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reduction {
    /// Their sum.
    Sum,
    /// The largest.
    Max,
}

/// The ranks that share a matrix. Every method but the first two is collective.
///
/// These are the bare operations. Setup calls those of `dyn Communicator`, which first ask whether
/// any rank has failed.
pub trait Communicator {
    /// This rank's number, from zero.
    fn rank(&self) -> usize;
    /// The number of ranks.
    fn size(&self) -> usize;
    /// Combines each of `values` over the ranks. All get the same result.
    fn reduce(&self, values: &mut [f64], reduction: Reduction);
    /// Like [`Self::reduce`], unless a rank `has_failed`: then all get the lowest such rank's number.
    /// One that has failed does not know what the others came to combine, and gives no values.
    fn reduce_or_fail(
        &self,
        has_failed: bool,
        values: &mut [f64],
        reduction: Reduction,
    ) -> Result<(), usize> {
        let from_last = if has_failed { self.size() - self.rank() } else { 0 };
        // A single maximum rides along with the news.
        let rides = reduction == Reduction::Max && values.len() == 1;
        let mut news = [from_last as f64, if rides { values[0] } else { 0.0 }];
        self.reduce(&mut news, Reduction::Max);
        match values {
            _ if news[0] > 0.0 => return Err(self.size() - news[0] as usize),
            [] => {}
            [only] if rides => *only = news[1],
            _ => self.reduce(values, reduction),
        }
        Ok(())
    }
    /// Gives every rank the `parcel` that one of them has, or nothing unless they share their memory.
    fn hand_round(&self, _parcel: Option<Parcel>) -> Option<Parcel> {
        None
    }
    /// The sum of `count` over the lower ranks.
    fn scan(&self, count: usize) -> usize;
    /// Sends at most one message to each other rank, and returns those received, in any order.
    fn deliver(&self, sent: Vec<Message>) -> Vec<Message>;
    /// A fixed pattern of messages between this rank and the `partners` of each of its two ends.
    fn link(&self, partners: [Vec<Envelope>; 2]) -> Box<dyn Link>;
    /// Tells the ranks that wait on a link that this one has failed, if there is a way to.
    fn abandon(&self, _: &Error) {}
    /// Puts the ranks back in step after a failure, which some have met earlier than others.
    fn recover(&self) {}
}

impl dyn Communicator + '_ {
    /// Runs `work`, and fails on every rank if it fails on one.
    ///
    /// A rank that fails comes straight here, and joins the reduction with which each collective
    /// operation below begins. So the others learn of it at their next one, wherever they are.
    /// `work` must call `checkpoint` before it waits for other ranks in any other way.
    pub fn together<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        match catching(|| work().inspect(|_| self.checkpoint())) {
            Err(error) if self.size() > 1 && !matches!(error, Error::OnRank { .. }) => {
                self.abandon(&error);
                let first = self.reduce_or_fail(true, &mut [], Reduction::Max).err();
                Err(self.error_of(first.unwrap_or(self.rank()), Some(error)))
            }
            outcome => outcome,
        }
    }

    /// Raises the error of any rank that has failed.
    pub fn checkpoint(&self) {
        self.max(&mut []);
    }

    /// The largest `value` on any rank.
    pub fn largest(&self, value: f64) -> f64 {
        let mut values = [value];
        self.max(&mut values);
        values[0]
    }

    fn combine(&self, values: &mut [f64], reduction: Reduction) {
        if let Err(rank) = self.reduce_or_fail(false, values, reduction) {
            self.error_of(rank, None).raise();
        }
    }

    /// The error of `rank`, which has failed. Each rank gives its `own`, if it has one.
    fn error_of(&self, rank: usize, own: Option<Error>) -> Error {
        const MESSAGE_BYTES: usize = 600;
        let own = own.filter(|_| rank == self.rank());
        let original = self.hand_round(own.clone().map(|error| Arc::new(error) as Parcel));
        let original = original.and_then(|parcel| parcel.downcast_ref::<Error>().cloned());
        let mut shared = [0.0; 1 + MESSAGE_BYTES];
        if let Some(error) = own {
            let text = error.to_string();
            let bytes = [error.fault() as u8].into_iter().chain(text.bytes());
            shared.iter_mut().zip(bytes).for_each(|(slot, byte)| *slot = byte.into());
        }
        self.reduce(&mut shared, Reduction::Max);
        self.recover();
        let bytes: Vec<u8> = shared[1..].iter().map(|&b| b as u8).take_while(|&b| b != 0).collect();
        let (message, fault) =
            (String::from_utf8_lossy(&bytes).into(), Fault::ALL[shared[0] as usize]);
        let (numerical, original) = (fault == Fault::Values, original.map(Box::new));
        Error::OnRank { rank, message, numerical, fault, original }
    }

    pub(crate) fn smallest(&self, value: f64) -> f64 {
        -self.largest(-value)
    }

    /// Whether `condition` holds on any rank.
    pub fn any(&self, condition: bool) -> bool {
        self.largest(f64::from(condition)) > 0.0
    }

    /// The largest of each of `values` on any rank.
    pub fn max(&self, values: &mut [f64]) {
        self.combine(values, Reduction::Max);
    }

    pub(crate) fn sum(&self, values: &mut [f64]) {
        self.combine(values, Reduction::Sum);
    }

    pub(crate) fn sums<const N: usize>(&self, mut values: [f64; N]) -> [f64; N] {
        self.sum(&mut values);
        values
    }

    pub(crate) fn totals<const N: usize>(&self, counts: [usize; N]) -> [usize; N] {
        self.sums(counts.map(|count| count as f64)).map(|total| total as usize)
    }

    pub(crate) fn total(&self, count: usize) -> usize {
        self.totals([count])[0]
    }

    /// The sum of `count` over the lower ranks.
    pub(crate) fn count_before(&self, count: usize) -> usize {
        self.checkpoint();
        self.scan(count)
    }

    /// One value for all threads, which the first of them makes.
    pub(crate) fn made_by_first<T: Any + Send + Sync>(&self, make: impl FnOnce() -> T) -> Arc<T> {
        let made = (self.rank() == 0).then(|| Arc::new(make()) as Parcel);
        self.checkpoint();
        let parcel = self.hand_round(made).expect("threads share their memory");
        parcel.downcast().expect("all threads expect the same type")
    }

    /// Delivers at most one message to each rank, and returns those received, by ascending sender.
    pub(crate) fn exchange(&self, messages: Vec<Message>) -> Vec<Message> {
        let (own, sent): (Vec<_>, Vec<_>) =
            messages.into_iter().partition(|message| message.0 == self.rank());
        if sent.iter().any(|message| message.1.len() > i32::MAX as usize) {
            Error::TooLarge("words in a message").raise();
        }
        self.checkpoint();
        let mut received = self.deliver(sent);
        received.extend(own);
        received.sort_unstable_by_key(|message| message.0);
        received
    }
}

/// The only rank.
pub struct Serial;

impl Communicator for Serial {
    fn rank(&self) -> usize {
        0
    }
    fn size(&self) -> usize {
        1
    }
    fn reduce(&self, _: &mut [f64], _: Reduction) {}
    fn hand_round(&self, parcel: Option<Parcel>) -> Option<Parcel> {
        parcel
    }
    fn scan(&self, _: usize) -> usize {
        0
    }
    fn deliver(&self, _: Vec<Message>) -> Vec<Message> {
        Vec::new()
    }
    fn link(&self, partners: [Vec<Envelope>; 2]) -> Box<dyn Link> {
        assert!(partners.iter().all(Vec::is_empty), "one rank has nobody to talk to");
        Box::new(Self)
    }
}

impl Link for Serial {
    fn buffer(&mut self, _: End) -> &mut [f64] {
        &mut []
    }
    fn start(&mut self, _: End, _: bool) {}
    fn wait(&mut self) {}
}
