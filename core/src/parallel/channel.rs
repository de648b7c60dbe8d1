//! Carrying vector entries between ranks in the cycle. Nothing here allocates once it is made.

use super::{Communicator, Envelope};
use crate::memory::Collect;

/// The two ends of a [`Link`] on one rank.
#[derive(Clone, Copy)]
pub enum End {
    /// This rank's rows that others read.
    Owned,
    /// Other ranks' rows that this one reads.
    Ghosts,
}

/// A fixed pattern of messages with its buffers. Only ranks that have partners wait on it.
pub trait Link: Send {
    /// An end's messages, one after another. They must be left alone between `start` and `wait`.
    fn buffer(&mut self, end: End) -> &mut [f64];
    /// Starts to send an end's buffer to its partners or, unless `sending`, to receive it.
    fn start(&mut self, end: End, sending: bool);
    /// Waits for all that has been started.
    fn wait(&mut self);
}

/// A count of what crossed between ranks.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Traffic {
    pub messages: usize,
    pub bytes: usize,
}

impl std::ops::AddAssign for Traffic {
    fn add_assign(&mut self, other: Self) {
        self.messages += other.messages;
        self.bytes += other.bytes;
    }
}

/// Which rows go to which ranks. It never changes, and each [`Channel`] on it has buffers of its own.
#[derive(Clone)]
pub(crate) struct Route {
    /// The owned row behind each entry that goes to a reader. A row that several read appears for each.
    pub shared: Vec<u32>,
    pub(super) readers: Vec<Envelope>,
    pub(super) owners: Vec<Envelope>,
}

impl Route {
    /// A channel that carries a batch of `N` vectors in each message. Collective.
    pub fn open<const N: usize>(&self, comm: &dyn Communicator) -> Channel<N> {
        let ends = [&self.readers, &self.owners]
            .map(|all| all.iter().map(|&(rank, rows)| (rank, N * rows)).to_vec());
        let mut per_use = Traffic::default();
        for (_, words) in ends[0].iter().filter(|reader| reader.0 != comm.rank()) {
            per_use += Traffic { messages: 1, bytes: size_of::<f64>() * words };
        }
        let shared = self.shared.iter().copied().to_vec();
        Channel { shared, link: comm.link(ends), per_use, traffic: Traffic::default() }
    }
}

/// Carries vector entries from owners to ghosts or, *in reverse*, from ghosts to owners.
///
/// Sending and receiving start apart, so that a rank can use what it receives before it sends.
pub(crate) struct Channel<const N: usize> {
    shared: Vec<u32>,
    link: Box<dyn Link>,
    per_use: Traffic,
    /// All that this rank has moved as an owner.
    pub traffic: Traffic,
}

impl<const N: usize> Channel<N> {
    /// The ghosts' values: those received, or those to be sent in reverse.
    pub fn ghosts(&mut self) -> &mut [[f64; N]] {
        self.link.buffer(End::Ghosts).as_chunks_mut().0
    }

    /// What has come in reverse, as pairs of an owned row and the value of one of its ghosts.
    pub fn returned(&mut self) -> impl Iterator<Item = (usize, [f64; N])> {
        let values = self.link.buffer(End::Owned).as_chunks().0.iter().copied();
        self.shared.iter().map(|&row| row as usize).zip(values)
    }

    /// Starts to send `value(row)` of each shared row to its ghosts.
    pub fn start_sending(&mut self, value: impl Fn(usize) -> [f64; N]) {
        for (entry, &row) in
            self.link.buffer(End::Owned).as_chunks_mut().0.iter_mut().zip(&self.shared)
        {
            *entry = value(row as usize);
        }
        self.traffic += self.per_use;
        self.link.start(End::Owned, true);
    }

    /// Starts to send [`Self::ghosts`] to their owners.
    pub fn start_returning(&mut self) {
        self.traffic += self.per_use;
        self.link.start(End::Ghosts, true);
    }

    pub fn start_receiving(&mut self, reverse: bool) {
        self.link.start(if reverse { End::Owned } else { End::Ghosts }, false);
    }

    pub fn wait(&mut self) {
        self.link.wait();
    }

    /// `value(row)` of each ghost.
    pub fn gather(&mut self, value: impl Fn(usize) -> [f64; N]) -> &[[f64; N]] {
        self.start_receiving(false);
        self.start_sending(value);
        self.wait();
        self.ghosts()
    }

    /// Sends [`Self::ghosts`] to their owners, and gives what has [`Self::returned`].
    pub fn scatter(&mut self) -> impl Iterator<Item = (usize, [f64; N])> {
        self.start_receiving(true);
        self.start_returning();
        self.wait();
        self.returned()
    }
}
