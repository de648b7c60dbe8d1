//! Communication on the PC's communicator.

use super::{call, get, slice, sys};
use r3mg_core::host::{
    Collect, Communicator, End, Envelope, Error, Link, Message, Reduction, Result, Serial, memory,
};
use std::ffi::{c_int, c_void};
use std::mem::ManuallyDrop;
use std::ptr::null_mut;

pub(super) struct Mpi {
    pub comm: sys::MPI_Comm,
    rank: usize,
    size: usize,
}

/// MPI fails only when the program is beyond saving, so its callers have no way to return that.
fn surely<T>(outcome: Result<T>) -> T {
    outcome.unwrap_or_else(|error| error.raise())
}

fn count(len: usize) -> c_int {
    surely(len.try_into().map_err(|_| Error::TooLarge("words in a message")))
}

impl Mpi {
    pub fn of(pc: sys::PC) -> Result<Self> {
        let (comm, mut rank) = (get!(PetscObjectGetComm(pc.cast()))?, 0);
        let size = get!(r3mg_ranks(comm, &mut rank))?;
        Ok(Self { comm, rank: rank as usize, size: size as usize })
    }

    /// Tells other ranks what they will be sent, and returns what this one will be.
    fn announce(&self, outgoing: &[Envelope]) -> Vec<Envelope> {
        let (ranks, lengths): (Vec<_>, Vec<_>) =
            outgoing.iter().map(|&(rank, len)| (count(rank), count(len))).unzip();
        let (mut senders, mut from, mut sizes) = (0, null_mut(), null_mut());
        surely(call!(r3mg_announce(
            self.comm,
            count(ranks.len()),
            ranks.as_ptr(),
            lengths.as_ptr(),
            &mut senders,
            &mut from,
            &mut sizes
        )));
        // SAFETY: PETSc has just returned a rank and a size for each sender.
        let pairs =
            unsafe { slice(from, senders as usize).iter().zip(slice(sizes, senders as usize)) };
        let incoming = pairs.map(|(&rank, &len)| (rank as usize, len as usize)).collect();
        surely(call!(r3mg_free(from.cast())).and(call!(r3mg_free(sizes.cast()))));
        incoming
    }

    /// These ranks, as the core wants them.
    pub fn ranks(&self) -> &dyn Communicator {
        if self.size == 1 { &Serial } else { self }
    }
}

impl Communicator for Mpi {
    fn rank(&self) -> usize {
        self.rank
    }

    fn size(&self) -> usize {
        self.size
    }

    fn reduce(&self, values: &mut [f64], reduction: Reduction) {
        let maximum = (reduction == Reduction::Max).into();
        surely(call!(r3mg_reduce(self.comm, values.as_mut_ptr(), count(values.len()), maximum)));
    }

    fn scan(&self, count: usize) -> usize {
        surely(get!(r3mg_count_before(self.comm, count as i64))) as usize
    }

    fn deliver(&self, sent: Vec<Message>) -> Vec<Message> {
        let outgoing: Vec<_> = sent.iter().map(|(rank, words)| (*rank, words.len())).collect();
        let incoming = self.announce(&outgoing).into_iter();
        let received = incoming.map(|(rank, len)| (rank, memory::filled(0, len))).to_vec();
        let mut requests = Requests::new(self, sent.len() + received.len());
        // If anything unwinds before the wait is over, the messages are leaked, since MPI still has them.
        let [mut received, mut sent] = [received, sent].map(ManuallyDrop::new);
        for (messages, sending) in [(&mut received, false), (&mut sent, true)] {
            for (rank, words) in messages.iter_mut() {
                // SAFETY: the words stay where they are until the wait is over.
                unsafe { requests.start((*rank, words.len()), words.as_mut_ptr().cast(), sending) };
            }
        }
        requests.wait();
        drop(ManuallyDrop::into_inner(sent));
        ManuallyDrop::into_inner(received)
    }

    fn link(&self, partners: [Vec<Envelope>; 2]) -> Box<dyn Link> {
        let requests = Requests::new(self, partners[0].len() + partners[1].len());
        let buffers =
            partners.each_ref().map(|all| memory::filled(0.0, all.iter().map(|to| to.1).sum()));
        Box::new(MpiLink { requests, partners, buffers })
    }

    /// PETSc counts its message tags down on each rank, and a rank that failed has drawn fewer.
    fn recover(&self) {
        let draw = || -f64::from(surely(get!(PetscCommGetNewTag(self.comm))));
        let mut drawn = draw();
        let mut furthest = [drawn];
        self.reduce(&mut furthest, Reduction::Max);
        while drawn < furthest[0] {
            drawn = draw();
        }
    }
}

/// Messages in flight, under a tag of their own.
struct Requests {
    comm: sys::MPI_Comm,
    tag: c_int,
    requests: Vec<sys::MPI_Request>,
    started: usize,
}

// SAFETY: MPI's handles are tied to no thread.
unsafe impl Send for Requests {}

impl Requests {
    /// With room for `most` at a time. Collective.
    fn new(mpi: &Mpi, most: usize) -> Self {
        let requests = (0..most).map(|_| Default::default()).to_vec();
        // A debugging PETSc waits for every rank as it draws a tag.
        mpi.ranks().checkpoint();
        Self {
            comm: mpi.comm,
            tag: surely(get!(PetscCommGetNewTag(mpi.comm))),
            requests,
            started: 0,
        }
    }

    /// # Safety
    /// `words` must point to as many of eight bytes as the envelope says, until [`Self::wait`].
    unsafe fn start(&mut self, (rank, len): Envelope, words: *mut c_void, sending: bool) {
        let request = &mut self.requests[self.started];
        surely(call!(r3mg_start_message(
            self.comm,
            self.tag,
            count(rank),
            words,
            count(len),
            sending.into(),
            request
        )));
        self.started += 1;
    }

    fn wait(&mut self) {
        if self.started > 0 {
            surely(call!(r3mg_wait(count(self.started), self.requests.as_mut_ptr())));
            self.started = 0;
        }
    }
}

struct MpiLink {
    requests: Requests,
    partners: [Vec<Envelope>; 2],
    buffers: [Vec<f64>; 2],
}

impl Drop for MpiLink {
    /// A panic between `start` and `wait` leaves MPI with the buffers. Waiting for it here could hang.
    fn drop(&mut self) {
        if self.requests.started > 0 {
            std::mem::forget(std::mem::take(&mut self.buffers));
        }
    }
}

impl Link for MpiLink {
    fn buffer(&mut self, end: End) -> &mut [f64] {
        &mut self.buffers[end as usize]
    }

    fn start(&mut self, end: End, sending: bool) {
        let mut rest = &mut self.buffers[end as usize][..];
        for &partner in &self.partners[end as usize] {
            let words = rest.split_off_mut(..partner.1).expect("the buffer has every message");
            // SAFETY: the buffer is this link's own, and outlives it unless it is waited for.
            unsafe { self.requests.start(partner, words.as_mut_ptr().cast(), sending) };
        }
    }

    fn wait(&mut self) {
        self.requests.wait();
    }
}
