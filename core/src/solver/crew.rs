//! Running the same work on each of a solver's threads, or on the caller's alone.

use crate::error::Result;
use crate::matrix::Board;
use crate::multigrid::{Hierarchy, Host, Phase, Workspace};
use crate::parallel::{Communicator, Pools, Team};
use std::any::Any;

/// What one call needs for itself. It is kept for the next, unless the call fails.
pub(super) struct Crew {
    pub team: Team,
    pools: Pools,
    scratch: Vec<Scratch>,
}

/// One thread's workspaces, each made when it is first wanted.
#[derive(Default)]
pub(super) struct Scratch(Vec<Box<dyn Any + Send>>);

/// A workspace, and room for a batch of right-hand sides and solutions.
pub(super) struct Bench<const N: usize> {
    pub workspace: Workspace<N>,
    pub b: Vec<[f64; N]>,
    pub x: Vec<[f64; N]>,
    /// For products on several threads, once a solve has needed it.
    pub board: Option<Board<N>>,
}

impl Scratch {
    /// Collective.
    pub fn bench<const N: usize>(
        &mut self,
        comm: &dyn Communicator,
        hierarchy: &Hierarchy,
        single: bool,
    ) -> Result<&mut Bench<N>> {
        let fits = |any: &dyn Any| {
            any.downcast_ref::<Bench<N>>().is_some_and(|bench| bench.workspace.single == single)
        };
        let at = self.0.iter().position(|any| fits(&**any)).unwrap_or(self.0.len());
        if at == self.0.len() {
            let workspace = comm.together(|| Ok(Workspace::<N>::new(comm, hierarchy, single)))?;
            self.0.push(Box::new(Bench { workspace, b: Vec::new(), x: Vec::new(), board: None }));
        }
        Ok(self.0[at].downcast_mut().expect("its type was just checked"))
    }

    /// A workspace that single vectors have gone through.
    pub fn used(&self) -> Option<&Workspace<1>> {
        self.0.iter().find_map(|any| any.downcast_ref::<Bench<1>>()).map(|bench| &bench.workspace)
    }
}

impl Crew {
    pub fn new(threads: usize, pools: Pools) -> Self {
        Self {
            team: Team::new(threads),
            pools,
            scratch: (0..threads).map(|_| Scratch::default()).collect(),
        }
    }

    /// Gives each thread its number, its scratch and one of `items`. A single one has the ranks of `host`.
    pub fn run<I: Send, T: Send>(
        &mut self,
        host: &dyn Host,
        items: impl IntoIterator<Item = I>,
        work: impl Fn(&dyn Host, usize, &mut Scratch, I) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let threads = self.scratch.len();
        let mut tasks = self.scratch.iter_mut().zip(items);
        let (scratch, item) = tasks.next().expect("there is an item for each thread");
        if threads == 1 {
            return work(host, 0, scratch, item).map(|result| vec![result]);
        }
        self.team.run(
            &self.pools.lease(threads - 1)?,
            |comm| work(&OnThread { comm, caller: Some(host) }, 0, scratch, item),
            tasks,
            |comm, (scratch, item)| {
                work(&OnThread { comm, caller: None }, comm.rank(), scratch, item)
            },
        )
    }
}

/// A thread as a host. Only the caller's own thread calls the `caller`.
struct OnThread<'a> {
    comm: &'a dyn Communicator,
    caller: Option<&'a dyn Host>,
}

impl Host for OnThread<'_> {
    fn comm(&self) -> &dyn Communicator {
        self.comm
    }
    fn threads(&self) -> usize {
        self.comm.size()
    }
    fn is_interrupted(&self) -> bool {
        self.caller.is_some_and(Host::is_interrupted)
    }
    fn allows_iteration(&self, iterations: usize, residual: f64) -> bool {
        self.caller.is_none_or(|caller| caller.allows_iteration(iterations, residual))
    }
    fn begin(&self, phase: Phase) {
        self.caller.inspect(|caller| caller.begin(phase));
    }
    fn end(&self, phase: Phase) {
        self.caller.inspect(|caller| caller.end(phase));
    }
    fn add_flops(&self, flops: usize) {
        self.caller.inspect(|caller| caller.add_flops(flops * self.comm.size()));
    }
}
