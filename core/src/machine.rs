//! This process's share of the machine: its cores and its memory.

use std::env;
use std::fs::read_to_string;
use std::path::Path;
use std::thread::available_parallelism;

/// In these, MPI launchers and batch systems tell how many ranks they have started on this node.
const LOCAL_RANKS: [&str; 6] = [
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
    "PMI_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
];

/// The first number in a variable, which may hold a list such as `4,2` or `16(x3)`.
fn variable(name: &str) -> Option<usize> {
    env::var(name).ok()?.trim().split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}

/// The processes of this job on this node. They need not share a communicator with r3mg.
fn local_ranks() -> usize {
    LOCAL_RANKS.into_iter().find_map(variable).unwrap_or(1).max(1)
}

/// Whether an OpenMP runtime was asked to pin its threads. It then pins the program's main thread
/// too, and any thread that this starts would inherit the one core.
fn is_pinned_by_openmp() -> bool {
    match env::var("OMP_PROC_BIND") {
        Ok(policy) => !policy.trim().eq_ignore_ascii_case("false"),
        Err(_) => {
            ["OMP_PLACES", "GOMP_CPU_AFFINITY"].iter().any(|name| env::var_os(name).is_some())
        }
    }
}

/// Lets this thread run on every core that its container or job allows.
fn unpin() {
    #[cfg(target_os = "linux")]
    {
        let every_core = [libc::c_ulong::MAX; 128];
        // SAFETY: the mask has the size given, and a refusal changes nothing.
        unsafe { libc::sched_setaffinity(0, size_of_val(&every_core), every_core.as_ptr().cast()) };
    }
}

/// Readies a thread that r3mg has started.
pub(crate) fn start_worker() {
    if is_pinned_by_openmp() {
        unpin();
    }
}

/// `OMP_NUM_THREADS`, or else this rank's share of the cores.
pub(crate) fn threads() -> usize {
    let cores = || available_parallelism().map_or(1, usize::from);
    let share = || {
        let (ranks, is_pinned) = (local_ranks(), is_pinned_by_openmp());
        if ranks == 1 && !is_pinned {
            return cores();
        }
        let scout = std::thread::Builder::new().spawn(move || {
            unpin();
            cores()
        });
        let all = scout.ok().and_then(|scout| scout.join().ok()).unwrap_or(1);
        if is_pinned { all / ranks } else { cores().min(all / ranks) }
    };
    variable("OMP_NUM_THREADS").unwrap_or_else(share).clamp(1, 1024)
}

/// The bytes that this process may still take: its share of what the machine, container or job has,
/// less what it holds already. It is infinite where the system does not say.
pub(crate) fn spare_memory() -> f64 {
    let status = read_to_string("/proc/self/status").unwrap_or_default();
    let held = |name: &str| {
        let kilobytes = status.lines().find_map(|line| line.strip_prefix(name)?.strip_suffix("kB"));
        kilobytes.and_then(|number| number.trim().parse().ok()).unwrap_or(0.0) * 1024.0
    };
    let groups = read_to_string("/proc/self/cgroup").unwrap_or_default();
    let Limits { installed, address_space, data } = Limits::get();
    let node = installed.min(cgroup_limit(Path::new("/sys/fs/cgroup"), &groups));
    (node / local_ranks() as f64 - held("VmRSS:"))
        .min(address_space - held("VmSize:"))
        .min(data - held("VmData:"))
        .max(0.0)
}

/// The tightest limit on any of these control `groups` or their ancestors, in either version of the
/// tree under `root`. A container limits the root, and a batch system a group some way down.
fn cgroup_limit(root: &Path, groups: &str) -> f64 {
    let files =
        groups.lines().filter_map(|line| match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => Some((root.to_owned(), group, "memory.max")),
            [_, "memory", group] => Some((root.join("memory"), group, "memory.limit_in_bytes")),
            _ => None,
        });
    let limits = files.flat_map(|(tree, group, file)| {
        Path::new(group.trim_start_matches('/')).ancestors().filter_map(move |group| {
            read_to_string(tree.join(group).join(file)).ok()?.trim().parse::<f64>().ok()
        })
    });
    limits.fold(f64::INFINITY, f64::min)
}

/// In bytes.
struct Limits {
    installed: f64,
    address_space: f64,
    data: f64,
}

impl Limits {
    #[cfg(unix)]
    fn get() -> Self {
        let limit = |resource| {
            let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
            // SAFETY: it only fills `limit`.
            unsafe { libc::getrlimit(resource, &mut limit) };
            limit.rlim_cur as f64
        };
        // SAFETY: these only ask.
        let (pages, size) =
            unsafe { (libc::sysconf(libc::_SC_PHYS_PAGES), libc::sysconf(libc::_SC_PAGESIZE)) };
        Self {
            installed: if pages > 0 { pages as f64 * size as f64 } else { f64::INFINITY },
            address_space: limit(libc::RLIMIT_AS),
            data: limit(libc::RLIMIT_DATA),
        }
    }

    /// Windows promises no memory that it lacks, so there an allocation that is too large just fails.
    #[cfg(not(unix))]
    fn get() -> Self {
        Self { installed: f64::INFINITY, address_space: f64::INFINITY, data: f64::INFINITY }
    }
}

/// The bytes in all the machine's third-level caches together, if the system tells.
pub(crate) fn last_level_caches() -> Option<usize> {
    let caches = std::fs::read_dir("/sys/devices/system/cpu").ok()?.filter_map(|core| {
        let cache = core.ok()?.path().join("cache/index3");
        let size = read_to_string(cache.join("size")).ok()?;
        let kilobytes: usize = size.trim().strip_suffix('K')?.parse().ok()?;
        Some((read_to_string(cache.join("shared_cpu_list")).ok()?, kilobytes << 10))
    });
    caches.collect::<std::collections::BTreeMap<_, _>>().into_values().reduce(|a, b| a + b)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_group_on_the_way_to_the_root_sets_the_limit() {
        let root = env::temp_dir().join(format!("r3mg-cgroups-{}", std::process::id()));
        for (file, text) in [
            ("memory.max", "9000\n"),
            ("job/memory.max", "4000\n"),
            ("job/step/memory.max", "max\n"),
            ("memory/old/memory.limit_in_bytes", "2000\n"),
        ] {
            std::fs::create_dir_all(root.join(file).parent().unwrap()).unwrap();
            std::fs::write(root.join(file), text).unwrap();
        }
        let groups = ["0::/job/step\n", "0::/\n", "3:cpu:/job\n4:memory:/old\n", ""];
        let limits = groups.map(|groups| cgroup_limit(&root, groups));
        std::fs::remove_dir_all(root).unwrap();
        assert_eq!(limits, [4000.0, 9000.0, 2000.0, f64::INFINITY]);
    }
}
