//! Threads that are parked between calls, and shared by all preconditioners.
//!
//! Nothing here waits for a lock, and a pool knows the process that started it. So the child of a
//! `fork`, which has none of the parent's other threads, just starts its own.

use crate::error::{Error, Result};
use crate::machine;
use std::ops::Deref;
use std::sync::{Arc, Mutex, Weak};
use std::thread::{Builder, JoinHandle};

/// The pools that no call is using. Their threads end when the last preconditioner that may need
/// them does, since a host may then unload the library.
#[derive(Clone, Default)]
pub(crate) struct Pools(Arc<Mutex<Vec<Workers>>>);

/// Some threads for one call alone. They are parked again when this is dropped.
pub(crate) struct Pool {
    workers: Option<Workers>,
    home: Pools,
}

struct Workers {
    threads: Option<rayon::ThreadPool>,
    handles: Vec<JoinHandle<()>>,
    process: u32,
}

impl Pools {
    /// Those of the process.
    pub fn shared() -> Self {
        static SHARED: Mutex<Weak<Mutex<Vec<Workers>>>> = Mutex::new(Weak::new());
        let Ok(mut shared) = SHARED.try_lock() else { return Self::default() };
        let pools = shared.upgrade().unwrap_or_default();
        *shared = Arc::downgrade(&pools);
        Self(pools)
    }

    /// A pool of this many threads: a parked one if there is any, and else a new one.
    pub fn lease(&self, count: usize) -> Result<Pool> {
        let parked = self.0.try_lock().ok().and_then(|mut parked| {
            parked.retain(Workers::are_alive);
            let at = parked.iter().position(|workers| workers.handles.len() == count)?;
            Some(parked.swap_remove(at))
        });
        let workers = parked.map_or_else(|| Workers::start(count), Ok)?;
        Ok(Pool { workers: Some(workers), home: self.clone() })
    }
}

/// Shares `items` among up to this many `threads`, the caller's among them. `work` gets each piece
/// with the place of its first item.
pub(crate) fn in_pieces<T: Send>(
    threads: usize,
    items: &mut [T],
    work: impl Fn(usize, &mut [T]) + Sync,
) {
    let pool = (threads > 1 && !items.is_empty()).then(|| Pools::shared().lease(threads - 1).ok());
    let Some(pool) = pool.flatten() else { return work(0, items) };
    let (length, work) = (items.len().div_ceil(threads), &work);
    let (own, others) = items.split_at_mut(length);
    pool.in_place_scope(|scope| {
        for (piece, turn) in others.chunks_mut(length).zip(1..) {
            scope.spawn(move |_| work(turn * length, piece));
        }
        work(0, own);
    });
}

impl Workers {
    fn start(count: usize) -> Result<Self> {
        let mut handles = Vec::new();
        let threads = rayon::ThreadPoolBuilder::new()
            .num_threads(count)
            .start_handler(|_| machine::start_worker())
            .spawn_handler(|thread| {
                handles.push(Builder::new().name("r3mg".into()).spawn(|| thread.run())?);
                Ok(())
            })
            .build();
        let workers = Self { threads: threads.ok(), handles, process: std::process::id() };
        if workers.threads.is_some() { Ok(workers) } else { Err(Error::OutOfMemory { bytes: 0 }) }
    }

    fn are_alive(&self) -> bool {
        self.process == std::process::id()
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        let (threads, handles) = (self.threads.take(), std::mem::take(&mut self.handles));
        if !self.are_alive() {
            return std::mem::forget((threads, handles));
        }
        drop(threads);
        handles.into_iter().for_each(|handle| drop(handle.join()));
    }
}

impl Deref for Pool {
    type Target = rayon::ThreadPool;

    fn deref(&self) -> &rayon::ThreadPool {
        let threads = self.workers.as_ref().and_then(|workers| workers.threads.as_ref());
        threads.expect("a pool has its threads until it is dropped")
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if let Ok(mut parked) = self.home.0.try_lock() {
            parked.extend(self.workers.take());
        }
    }
}
