//! Threads as ranks.

use super::{Communicator, End, Envelope, Link, Message, Parcel, Pool, Reduction};
use crate::error::{Error, Result, catching};
use crate::memory::{self, Collect};
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, RwLock};

/// How often a waiting thread looks again, and gives way to others, before it sleeps.
const LOOKS: usize = 2000;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A fixed number of ranks, each of which is a thread while the team runs.
pub(crate) struct Team(Arc<Shared>);

#[derive(Default)]
struct Shared {
    desks: Vec<Desk>,
    /// How often any rank has come to a barrier, and how many barriers have opened.
    arrivals: Padded<AtomicUsize>,
    openings: Padded<AtomicUsize>,
    /// What the last reduction gave: its values, or the lowest rank that had failed.
    combined: RwLock<Combined>,
    parcel: Mutex<Option<Parcel>>,
    /// The slots whose second user has yet to fetch them, by link, sender, receiver and direction.
    unclaimed: Mutex<BTreeMap<[usize; 4], Arc<Slot>>>,
    /// The first failure. It ends the waits on links and, once `is_disbanded`, all others too.
    failure: Mutex<Option<Error>>,
    has_failed: AtomicBool,
    is_disbanded: AtomicBool,
}

/// On cache lines of its own.
#[derive(Default)]
#[repr(align(128))]
struct Padded<T>(T);

#[derive(Default)]
struct Combined {
    values: Vec<f64>,
    failed_rank: Option<usize>,
}

/// What is one rank's own, but in reach of the others.
#[derive(Default)]
#[repr(align(128))]
struct Desk {
    barriers: AtomicUsize,
    links: AtomicUsize,
    terms: Mutex<Combined>,
    /// These go by the parity of the barrier, so that a fast rank does not disturb a slow one.
    inboxes: [Mutex<Vec<Message>>; 2],
    is_asleep: AtomicBool,
    sleep: Mutex<()>,
    condvar: Condvar,
}

impl Team {
    pub fn new(size: usize) -> Self {
        let desks = (0..size).map(|_| Desk::default()).collect();
        Self(Arc::new(Shared { desks, ..Shared::default() }))
    }

    /// Runs `first` on this thread as rank 0, and `work` on each of `rest`, for each of which the `pool`
    /// has a thread. If one fails, all stop with its error, and the team is of no more use.
    pub fn run<I: Send, T: Send>(
        &self,
        pool: &Pool,
        first: impl FnOnce(&dyn Communicator) -> Result<T>,
        rest: impl Iterator<Item = I>,
        work: impl Fn(&dyn Communicator, I) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let shared = &self.0;
        let member = |rank: usize| Member { shared: shared.clone(), rank };
        let disband = |error: &Error| shared.fail(error, true);
        let items: Vec<_> = rest.map(|item| Mutex::new(Some(item))).collect();
        let results: Vec<_> = items.iter().map(|_| Mutex::new(None)).collect();
        assert_eq!(items.len(), pool.current_num_threads());
        let own = pool.in_place_scope(|scope| {
            scope.spawn_broadcast(|_, thread| {
                let at = thread.index();
                let item = lock(&items[at]).take().expect("each thread runs once");
                let result = catching(|| work(&member(at + 1), item)).inspect_err(disband);
                *lock(&results[at]) = result.ok();
            });
            catching(|| first(&member(0))).inspect_err(disband).ok()
        });
        let all = [own].into_iter().chain(results.iter().map(|result| lock(result).take()));
        all.collect::<Option<_>>().ok_or_else(|| shared.failure().original())
    }

    /// The barriers that all ranks have passed so far. Each reduction is one.
    #[cfg(test)]
    pub fn barriers(&self) -> usize {
        self.0.openings.0.load(SeqCst)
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
        let lost = || Error::Internal("a thread stopped without an error".into());
        lock(&self.failure).clone().unwrap_or_else(lost)
    }
}

impl Desk {
    fn wake(&self) {
        if self.is_asleep.load(SeqCst) {
            let _sleep = lock(&self.sleep);
            self.condvar.notify_one();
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
            let sleep = lock(&desk.sleep);
            desk.is_asleep.store(true, SeqCst);
            drop(desk.condvar.wait_while(sleep, |()| !is_over()));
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

    /// Waits for all ranks. The last to come does the `chore` for all, so its work is done once.
    fn barrier(&self, chore: impl FnOnce(&Shared)) {
        let Shared { desks, arrivals, openings, is_disbanded, .. } = &*self.shared;
        let number = self.desk().barriers.fetch_add(1, SeqCst) + 1;
        if arrivals.0.fetch_add(1, SeqCst) + 1 == number * desks.len() {
            chore(&self.shared);
            openings.0.store(number, SeqCst);
            desks.iter().for_each(Desk::wake);
        }
        self.wait(is_disbanded, || openings.0.load(SeqCst) >= number);
    }
}

impl Shared {
    /// Combines the desks' terms in the order of the ranks, so that sums repeat.
    fn combine(&self, reduction: Reduction) {
        let mut combined = self.combined.write().unwrap_or_else(PoisonError::into_inner);
        for (rank, terms) in self.desks.iter().map(|desk| lock(&desk.terms)).enumerate() {
            if rank == 0 {
                combined.values.clone_from(&terms.values);
                combined.failed_rank = terms.failed_rank;
                continue;
            }
            combined.failed_rank = combined.failed_rank.or(terms.failed_rank);
            for (value, &term) in combined.values.iter_mut().zip(&terms.values) {
                *value = if reduction == Reduction::Sum { *value + term } else { value.max(term) };
            }
        }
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
        let outcome = self.reduce_or_fail(false, values, reduction);
        assert!(outcome.is_ok(), "a rank that fails meets the others at a checkpoint");
    }

    fn reduce_or_fail(
        &self,
        has_failed: bool,
        values: &mut [f64],
        reduction: Reduction,
    ) -> Result<(), usize> {
        {
            let mut terms = lock(&self.desk().terms);
            values[..].clone_into(&mut terms.values);
            terms.failed_rank = has_failed.then_some(self.rank);
        }
        self.barrier(|shared| shared.combine(reduction));
        let combined = self.shared.combined.read().unwrap_or_else(PoisonError::into_inner);
        combined.failed_rank.map_or(Ok(()), Err).map(|()| values.copy_from_slice(&combined.values))
    }

    fn hand_round(&self, parcel: Option<Parcel>) -> Option<Parcel> {
        if parcel.is_some() {
            *lock(&self.shared.parcel) = parcel;
        }
        self.barrier(|_| {});
        let parcel = lock(&self.shared.parcel).clone();
        self.barrier(|shared| *lock(&shared.parcel) = None);
        parcel
    }

    fn scan(&self, count: usize) -> usize {
        [count as f64][..].clone_into(&mut lock(&self.desk().terms).values);
        self.barrier(|shared| {
            let counts = shared.desks.iter().map(|desk| lock(&desk.terms));
            counts.fold(0.0, |sum, mut terms| sum + std::mem::replace(&mut terms.values[0], sum));
        });
        lock(&self.desk().terms).values[0] as usize
    }

    fn deliver(&self, sent: Vec<Message>) -> Vec<Message> {
        let parity = self.parity();
        for (rank, words) in sent {
            lock(&self.shared.desks[rank].inboxes[parity]).push((self.rank, words));
        }
        self.barrier(|_| {});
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
        self.barrier(|shared| {
            let links = || shared.desks.iter().map(|desk| &desk.links);
            let most = links().map(|links| links.load(SeqCst)).max().unwrap_or(0);
            links().for_each(|links| links.store(most, SeqCst));
            lock(&shared.unclaimed).clear();
            // A rank that has left for good still ends every wait.
            if !shared.is_disbanded.load(SeqCst) {
                shared.has_failed.store(false, SeqCst);
                *lock(&shared.failure) = None;
            }
        });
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
