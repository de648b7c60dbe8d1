//! Communication on the PC's communicator.

use super::object::Owned;
use super::{call, get, sys};
use crate::error::{Error, Result};
use crate::parallel::{Address, Communicator, Forest, Message};
use std::ffi::{c_int, c_void};
use std::ptr::null_mut;

pub(super) struct Mpi {
    pub comm: sys::MPI_Comm,
    rank: usize,
    size: usize,
}

/// A failure of MPI itself cannot be agreed on, so it unwinds to the entry point.
fn surely<T>(outcome: Result<T>) -> T {
    outcome.unwrap_or_else(|error| std::panic::resume_unwind(Box::new(error)))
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
}

impl Communicator for Mpi {
    fn rank(&self) -> usize {
        self.rank
    }

    fn size(&self) -> usize {
        self.size
    }

    fn sum(&self, values: &mut [f64]) {
        surely(call!(r3mg_reduce(self.comm, values.as_mut_ptr(), count(values.len()), 0)));
    }

    fn max(&self, values: &mut [f64]) {
        surely(call!(r3mg_reduce(self.comm, values.as_mut_ptr(), count(values.len()), 1)));
    }

    fn count_before(&self, count: usize) -> usize {
        surely(get!(r3mg_count_before(self.comm, count as i64))) as usize
    }

    fn exchange(&self, messages: Vec<Message>) -> Vec<Message> {
        unsafe extern "C" fn allocate(context: *mut c_void, rank: c_int, words: c_int) -> *mut u64 {
            // SAFETY: the context is `received`, which nothing else uses during the exchange.
            let received = unsafe { &mut *context.cast::<Vec<Message>>() };
            received.push((rank as usize, vec![0; words as usize]));
            received.last_mut().map_or(null_mut(), |message| message.1.as_mut_ptr())
        }
        let (mut received, sent): (Vec<_>, Vec<_>) =
            messages.into_iter().partition(|message| message.0 == self.rank);
        let ranks: Vec<_> = sent.iter().map(|message| count(message.0)).collect();
        let lengths: Vec<_> = sent.iter().map(|message| count(message.1.len())).collect();
        let words: Vec<_> = sent.iter().map(|message| message.1.as_ptr()).collect();
        let (len, context) = (count(sent.len()), (&raw mut received).cast());
        surely(call!(r3mg_exchange(
            self.comm,
            len,
            ranks.as_ptr(),
            lengths.as_ptr(),
            words.as_ptr(),
            Some(allocate),
            context
        )));
        received.sort_by_key(|message| message.0);
        received
    }

    fn forest(&self, roots: usize, leaves: &[Address]) -> Box<dyn Forest> {
        let sf = Owned::new(surely(get!(PetscSFCreate(self.comm))));
        let node =
            |leaf: &Address| sys::PetscSFNode { rank: leaf.rank as _, index: leaf.index as _ };
        let mut nodes: Vec<_> = leaves.iter().map(node).collect();
        let copy = sys::PETSC_COPY_VALUES;
        surely(call!(PetscSFSetGraph(
            sf.handle(),
            roots as _,
            nodes.len() as _,
            null_mut(),
            copy,
            nodes.as_mut_ptr(),
            copy
        )));
        surely(call!(PetscSFSetUp(sf.handle())));
        Box::new(StarForest { sf, roots: vec![0.0; roots], leaves: vec![0.0; leaves.len()] })
    }
}

struct StarForest {
    sf: Owned<sys::_p_PetscSF>,
    roots: Vec<f64>,
    leaves: Vec<f64>,
}

impl Forest for StarForest {
    fn buffers(&mut self) -> (&mut [f64], &mut [f64]) {
        (&mut self.roots, &mut self.leaves)
    }

    fn begin(&mut self, reverse: bool) {
        surely(call!(r3mg_forest_begin(
            self.sf.handle(),
            self.roots.as_mut_ptr(),
            self.leaves.as_mut_ptr(),
            reverse.into()
        )));
    }

    fn end(&mut self, reverse: bool) {
        surely(call!(r3mg_forest_end(
            self.sf.handle(),
            self.roots.as_mut_ptr(),
            self.leaves.as_mut_ptr(),
            reverse.into()
        )));
    }
}
