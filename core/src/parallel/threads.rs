//! Threads as ranks.
//!
//! The threads live for one call, so none idles between calls, and a `fork` finds none missing.
//! What they share between calls is only memory.

use super::{Communicator, End, Envelope, Link, Message, Reduction};
use crate::error::{Error, Result, catching};
use crate::memory::{self, Collect};
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

/// How often a waiting thread looks again, and gives way to others, before it sleeps.
const LOOKS: usize = 2000;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A fixed number of ranks, each of which is a thread while the team runs.
pub(crate) struct Team(Arc<Shared>);

struct Shared {
    desks: Vec<Desk>,
    /// How often any rank has come to a barrier.
    arrivals: AtomicUsize,
    /// The slots whose second user has yet to fetch them, by link, sender, receiver and direction.
    unclaimed: Mutex<BTreeMap<[usize; 4], Arc<Slot>>>,
    /// The first failure. It ends the waits on links and, once `is_disbanded`, all others too.
    failure: Mutex<Option<Error>>,
    has_failed: AtomicBool,
    is_disbanded: AtomicBool,
}

/// What is one rank's own, but in reach of the others.
#[derive(Default)]
#[repr(align(128))]
struct Desk {
    barriers: AtomicUsize,
    links: AtomicUsize,
    /// These two go by the parity of the barrier, so that a fast rank does not disturb a slow one.
    terms: [Mutex<Vec<f64>>; 2],
    inboxes: [Mutex<Vec<Message>>; 2],
    is_asleep: AtomicBool,
    bed: Mutex<()>,
    bell: Condvar,
}

impl Team {
    pub fn new(size: usize) -> Self {
        let (arrivals, unclaimed, failure, has_failed, is_disbanded) = Default::default();
        let desks = (0..size).map(|_| Desk::default()).collect();
        Self(Arc::new(Shared { desks, arrivals, unclaimed, failure, has_failed, is_disbanded }))
    }

    /// Runs `first` on this thread as rank 0, and `work` on a further thread for each of `rest`.
    /// If one fails, all stop, and the team is of no more use.
    pub fn run<I: Send, T: Send>(
        &self,
        first: impl FnOnce(&dyn Communicator) -> Result<T>,
        rest: impl Iterator<Item = I>,
        work: impl Fn(&dyn Communicator, I) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let shared = &self.0;
        let member = |rank: usize| Member { shared: shared.clone(), rank };
        let disband = |error: &Error| shared.fail(error, true);
        let results: Vec<_> = std::thread::scope(|scope| {
            let spawn = |(item, rank): (I, usize)| {
                let (member, work) = (member(rank), &work);
                let body = move || catching(|| work(&member, item)).inspect_err(disband).ok();
                let spawned = std::thread::Builder::new().spawn_scoped(scope, body);
                spawned.map_err(|_| Error::OutOfMemory { bytes: 0 }).inspect_err(disband).ok()
            };
            let others: Vec<_> = rest.zip(1..).map(spawn).collect();
            let own = catching(|| first(&member(0))).inspect_err(disband).ok();
            [own].into_iter().chain(others.into_iter().map(|other| other?.join().ok()?)).collect()
        });
        results.into_iter().collect::<Option<_>>().ok_or_else(|| shared.failure())
    }
}

impl Shared {
    fn fail(&self, error: &Error, disband: bool) {
        lock(&self.failure).get_or_insert_with(|| error.clone());
        self.has_failed.store(true, SeqCst);
        self.is_disbanded.fetch_or(disband, SeqCst);
        self.desks.iter().for_each(Desk::wake);
    }

    fn failure(&self) -> Error {
        lock(&self.failure).clone().unwrap_or(Error::Interrupted)
    }
}

impl Desk {
    fn wake(&self) {
        if self.is_asleep.load(SeqCst) {
            let _bed = lock(&self.bed);
            self.bell.notify_one();
        }
    }
}

#[derive(Clone)]
struct Member {
    shared: Arc<Shared>,
    rank: usize,
}

impl Member {
    fn desk(&self) -> &Desk {
        &self.shared.desks[self.rank]
    }

    /// Waits until `is_ready`, or raises the team's failure once `gives_up` is set.
    fn wait(&self, gives_up: &AtomicBool, is_ready: impl Fn() -> bool) {
        let is_over = || is_ready() || gives_up.load(SeqCst);
        if !(0..LOOKS).any(|_| {
            is_over() || {
                std::thread::yield_now();
                false
            }
        }) {
            let desk = self.desk();
            let bed = lock(&desk.bed);
            desk.is_asleep.store(true, SeqCst);
            drop(desk.bell.wait_while(bed, |()| !is_over()));
            desk.is_asleep.store(false, SeqCst);
        }
        if !is_ready() {
            self.shared.failure().raise();
        }
    }

    /// That of the next barrier.
    fn parity(&self) -> usize {
        self.desk().barriers.load(SeqCst) % 2
    }

    fn barrier(&self) {
        let Shared { desks, arrivals, is_disbanded, .. } = &*self.shared;
        let all = (self.desk().barriers.fetch_add(1, SeqCst) + 1) * desks.len();
        if arrivals.fetch_add(1, SeqCst) + 1 == all {
            desks.iter().for_each(Desk::wake);
        }
        self.wait(is_disbanded, || arrivals.load(SeqCst) >= all);
    }

    /// Publishes `values`, and gives those of each rank, in the ranks' order.
    fn share(&self, values: &[f64]) -> impl Iterator<Item = MutexGuard<'_, Vec<f64>>> + use<'_> {
        let parity = self.parity();
        values.clone_into(&mut lock(&self.desk().terms[parity]));
        self.barrier();
        self.shared.desks.iter().map(move |desk| lock(&desk.terms[parity]))
    }
}

impl Communicator for Member {
    fn rank(&self) -> usize {
        self.rank
    }

    fn size(&self) -> usize {
        self.shared.desks.len()
    }

    fn reduce(&self, values: &mut [f64], reduction: Reduction) {
        for (rank, terms) in self.share(values).enumerate() {
            for (value, &term) in values.iter_mut().zip(&*terms) {
                *value = match reduction {
                    _ if rank == 0 => term,
                    Reduction::Sum => *value + term,
                    Reduction::Max => value.max(term),
                };
            }
        }
    }

    fn scan(&self, count: usize) -> usize {
        self.share(&[count as f64]).take(self.rank).map(|terms| terms[0] as usize).sum()
    }

    fn deliver(&self, sent: Vec<Message>) -> Vec<Message> {
        let parity = self.parity();
        for (rank, words) in sent {
            lock(&self.shared.desks[rank].inboxes[parity]).push((self.rank, words));
        }
        self.barrier();
        std::mem::take(&mut lock(&self.desk().inboxes[parity]))
    }

    fn link(&self, partners: [Vec<Envelope>; 2]) -> Box<dyn Link> {
        let link = self.desk().links.fetch_add(1, SeqCst);
        let slot = |key: [usize; 4], len: usize| {
            let mut unclaimed = lock(&self.shared.unclaimed);
            unclaimed.remove(&key).unwrap_or_else(|| {
                let slot = Slot { is_full: false.into(), words: memory::filled(0.0, len).into() };
                unclaimed.entry(key).or_insert(Arc::new(slot)).clone()
            })
        };
        let ends = [0, 1].map(|end| {
            let partner = |&(rank, len): &Envelope| Partner {
                rank,
                len,
                outgoing: slot([link, self.rank, rank, end], len),
                incoming: slot([link, rank, self.rank, 1 - end], len),
            };
            let buffer = memory::filled(0.0, partners[end].iter().map(|partner| partner.1).sum());
            Port {
                partners: partners[end].iter().map(partner).to_vec(),
                buffer,
                is_receiving: false,
            }
        });
        Box::new(ThreadLink { member: self.clone(), ends })
    }

    fn abandon(&self, error: &Error) {
        self.shared.fail(error, false);
    }

    fn recover(&self) {
        self.barrier();
        self.desk().links.store(
            self.share(&[self.desk().links.load(SeqCst) as f64])
                .map(|links| links[0] as usize)
                .max()
                .unwrap_or(0),
            SeqCst,
        );
        if self.rank == 0 {
            lock(&self.shared.unclaimed).clear();
            self.shared.has_failed.store(false, SeqCst);
            *lock(&self.shared.failure) = None;
        }
        self.barrier();
    }
}

/// Room for one message from one rank to another.
struct Slot {
    is_full: AtomicBool,
    words: Mutex<Vec<f64>>,
}

struct Partner {
    rank: usize,
    len: usize,
    outgoing: Arc<Slot>,
    incoming: Arc<Slot>,
}

/// One end of a link.
struct Port {
    partners: Vec<Partner>,
    buffer: Vec<f64>,
    is_receiving: bool,
}

struct ThreadLink {
    member: Member,
    ends: [Port; 2],
}

impl Port {
    /// Moves each partner's message into its slot or, unless `sending`, out of it.
    fn transfer(&mut self, member: &Member, sending: bool) {
        let mut rest = &mut self.buffer[..];
        for partner in &self.partners {
            let own = rest.split_off_mut(..partner.len).expect("the buffer has every message");
            let slot = if sending { &partner.outgoing } else { &partner.incoming };
            member.wait(&member.shared.has_failed, || slot.is_full.load(SeqCst) != sending);
            match &mut *lock(&slot.words) {
                words if sending => words.copy_from_slice(own),
                words => own.copy_from_slice(words),
            }
            slot.is_full.store(sending, SeqCst);
            member.shared.desks[partner.rank].wake();
        }
    }
}

impl Link for ThreadLink {
    fn buffer(&mut self, end: End) -> &mut [f64] {
        &mut self.ends[end as usize].buffer
    }

    fn start(&mut self, end: End, sending: bool) {
        match &mut self.ends[end as usize] {
            port if sending => port.transfer(&self.member, true),
            port => port.is_receiving = true,
        }
    }

    fn wait(&mut self) {
        for port in &mut self.ends {
            if std::mem::take(&mut port.is_receiving) {
                port.transfer(&self.member, false);
            }
        }
    }
}
