//! What the machine allows this process: memory and threads. Python asks here too.

use std::num::NonZero;
use std::path::Path;

/// A limit on address space is kept by failing an allocation, which ends the process. This part of
/// it, one in so many, is left for the stacks, the arenas and the vectors that nobody asks about.
const UNASKED_PART: u64 = 16;

/// The bytes that this process could still take, or `u64::MAX` if the system will not say.
pub(crate) fn free_memory() -> u64 {
    free_on(std::env::consts::OS, available_on_host(), Path::new("/"))
}

/// What the whole machine can give without swapping, or zero if its system will not say.
fn available_on_host() -> u64 {
    sysinfo::System::new().map_or(0, |mut system| {
        system.refresh_memory_specifics(sysinfo::MemoryRefreshKind::nothing().with_ram());
        system.available_memory()
    })
}

fn free_on(system: &str, on_host: u64, root: &Path) -> u64 {
    let on_host = if on_host == 0 { u64::MAX } else { on_host };
    if system == "linux" { on_host.min(room_under_limits(root)) } else { on_host }
}

/// What Linux's control groups and resource limits leave, by the `proc` and `sys` under `root`.
fn room_under_limits(root: &Path) -> u64 {
    let own = |name| read(&root.join("proc/self").join(name));
    let (groups, mounts) = (own("cgroup"), own("mountinfo"));
    let in_groups = [VERSION_1, VERSION_2].map(|version| version.room(root, &groups, &mounts));

    let (limits, status) = (own("limits"), own("status"));
    let under = |(limit, used)| {
        let (limit, kilobytes) = (number_after(limit, &limits)?, number_after(used, &status)?);
        Some((limit - limit / UNASKED_PART).saturating_sub(1024 * kilobytes))
    };
    let in_process = [("Max address space", "VmSize:"), ("Max data size", "VmData:")].map(under);
    in_groups.into_iter().chain(in_process).flatten().min().unwrap_or(u64::MAX)
}

/// How one version of the control groups names things.
struct Hierarchy {
    file_system: &'static str,
    /// Empty if one tree serves all the controllers.
    controller: &'static str,
    limit: &'static str,
    /// The entries of `memory.stat` that count. The page cache is charged too, but it gives way.
    resident: [&'static str; 2],
}

const VERSION_1: Hierarchy = Hierarchy {
    file_system: "cgroup",
    controller: "memory",
    limit: "memory.limit_in_bytes",
    resident: ["total_rss ", "total_shmem "],
};

const VERSION_2: Hierarchy = Hierarchy {
    file_system: "cgroup2",
    controller: "",
    limit: "memory.max",
    resident: ["anon ", "shmem "],
};

impl Hierarchy {
    /// The least room in the process's own group and in those above it. Slurm puts a job's limit on
    /// an ancestor, where the job's other steps use it up too.
    fn room(&self, root: &Path, groups: &str, mounts: &str) -> Option<u64> {
        let group = groups.lines().find_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
            self.is_among(controllers).then_some(Path::new(path))
        })?;
        let (top, below) = mounts.lines().find_map(|line| self.locate(group, line))?;
        below.ancestors().filter_map(|folder| self.room_in(&root.join(top).join(folder))).min()
    }

    fn is_among(&self, controllers: &str) -> bool {
        controllers.split(',').any(|name| name == self.controller)
    }

    /// The folder of a `mount` and the path from there to `group`, if that mount shows it. A
    /// container mounts only its own part of the tree.
    fn locate<'a>(&self, group: &'a Path, mount: &'a str) -> Option<(&'a str, &'a Path)> {
        let (places, kind) = mount.split_once(" - ")?;
        let (mut places, mut kind) = (places.split(' ').skip(3), kind.split(' '));
        let (shown, folder) = (places.next()?, places.next()?.strip_prefix('/')?);
        let is_ours = kind.next()? == self.file_system
            && (self.controller.is_empty() || self.is_among(kind.nth(1)?));
        is_ours.then_some((folder, group.strip_prefix(shown).ok()?))
    }

    fn room_in(&self, folder: &Path) -> Option<u64> {
        let limit = number_after("", &read(&folder.join(self.limit)))?;
        let usage = read(&folder.join("memory.stat"));
        let resident = self.resident.iter().filter_map(|key| number_after(key, &usage)).sum();
        Some(limit.saturating_sub(resident))
    }
}

fn read(path: &Path) -> String {
    std::fs::read_to_string(path).unwrap_or_default()
}

/// The number that follows `key` at the start of a line. Words such as `unlimited` give none.
fn number_after(key: &str, text: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(key))?.split_whitespace().next()?.parse().ok()
}

/// What the environment says of the number of threads.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(not(feature = "python"), allow(dead_code, reason = "a Rust program has its own pool"))]
pub(crate) enum Threads {
    Exactly(usize),
    /// One for each core that the process may use, up to this many.
    AtMost(usize),
}

#[cfg_attr(not(feature = "python"), allow(dead_code, reason = "a Rust program has its own pool"))]
impl Threads {
    pub(crate) fn from_environment() -> Self {
        Self::from_variables(|name| std::env::var(name).ok())
    }

    fn from_variables(variable: impl Fn(&str) -> Option<String>) -> Self {
        // OpenMP takes a list, whose first entry is for the outermost loops.
        let count = |name| {
            let first: NonZero<usize> = variable(name)?.split(',').next()?.trim().parse().ok()?;
            Some(first.get())
        };
        let caps = ["SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS"].into_iter().filter_map(count);
        let most = Self::AtMost(caps.min().unwrap_or(usize::MAX));
        count("RAYON_NUM_THREADS").map_or(most, Self::Exactly)
    }

    pub(crate) fn count(self) -> usize {
        match self {
            Self::Exactly(count) => count,
            Self::AtMost(most) => {
                std::thread::available_parallelism().map_or(1, NonZero::get).min(most)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UNIFIED: &str = "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n\
                           30 22 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n";

    fn room_with(name: &str, files: &[(&str, &str)]) -> u64 {
        free_with(name, "linux", 0, files)
    }

    fn free_with(name: &str, system: &str, on_host: u64, files: &[(&str, &str)]) -> u64 {
        let root = std::env::temp_dir().join(format!("fextx-{}-{name}", std::process::id()));
        for (path, text) in files {
            std::fs::create_dir_all(root.join(path).parent().unwrap()).unwrap();
            std::fs::write(root.join(path), text).unwrap();
        }
        let room = free_on(system, on_host, &root);
        std::fs::remove_dir_all(root).unwrap();
        room
    }

    #[test]
    fn a_job_shares_its_limit_with_its_other_steps_but_not_with_the_page_cache() {
        let files = [
            ("proc/self/cgroup", "0::/slurm/job_7/step_0\n"),
            ("proc/self/mountinfo", UNIFIED),
            ("sys/fs/cgroup/slurm/memory.max", "90000\n"),
            ("sys/fs/cgroup/slurm/job_7/memory.max", "8000\n"),
            (
                "sys/fs/cgroup/slurm/job_7/memory.stat",
                "anon_thp 9\nanon 3000\nfile 4000\nshmem 500\n",
            ),
            ("sys/fs/cgroup/slurm/job_7/step_0/memory.max", "max\n"),
            ("sys/fs/cgroup/slurm/job_7/step_0/memory.stat", "anon 1000\n"),
        ];
        assert_eq!(room_with("nested", &files), 4500);
    }

    #[test]
    fn a_container_under_version_1_sees_only_its_own_part_of_the_tree() {
        let mounts = "31 22 0:27 /docker/a /sys/fs/cgroup/cpu ro - cgroup cgroup rw,cpu\n\
                      32 22 0:28 /docker/a /cgroups/memory ro - cgroup cgroup rw,hugetlb,memory\n";
        let files = [
            ("proc/self/cgroup", "5:cpu:/docker/a\n4:hugetlb,memory:/docker/a/job\n0::/\n"),
            ("proc/self/mountinfo", &format!("{UNIFIED}{mounts}")),
            ("cgroups/memory/memory.limit_in_bytes", "8000\n"),
            ("cgroups/memory/memory.stat", "rss 1\ntotal_rss_huge 2\ntotal_rss 3000\n"),
            ("cgroups/memory/job/memory.limit_in_bytes", "9223372036854771712\n"),
        ];
        assert_eq!(room_with("container", &files), 5000);
    }

    #[test]
    fn the_tighter_soft_limit_of_the_process_counts() {
        let room = |data: &str, space: &str| {
            let limits = format!(
                "Max data size      {data}   unlimited   bytes\n\
                 Max address space  {space}  unlimited   bytes\n"
            );
            let status = "VmSize:\t  100 kB\nVmData:\t   10 kB\n";
            room_with("ulimit", &[("proc/self/limits", &limits), ("proc/self/status", status)])
        };
        assert_eq!(room("unlimited", "unlimited"), u64::MAX);
        assert_eq!(room("160000", "160000"), 150_000 - 102_400);
        assert_eq!(room("16000", "160000"), 15_000 - 10_240);
        assert_eq!(room("unlimited", "1000"), 0);
    }

    #[test]
    fn files_that_are_missing_or_strange_set_no_limit() {
        let files =
            [("proc/self/cgroup", "0::/a\n:\n"), ("proc/self/mountinfo", " - \n1 2 - cgroup2")];
        assert_eq!(room_with("strange", &files), u64::MAX);
    }

    #[test]
    fn only_linux_has_limits_beside_the_hosts() {
        let files = [
            ("proc/self/cgroup", "0::/\n"),
            ("proc/self/mountinfo", UNIFIED),
            ("sys/fs/cgroup/memory.max", "5\n"),
        ];
        let free = |on_host| {
            ["linux", "windows", "macos"].map(|system| free_with("host", system, on_host, &files))
        };
        assert_eq!(free(13), [5, 13, 13]);
        assert_eq!(free(3), [3, 3, 3]);
        assert_eq!(free(0), [5, u64::MAX, u64::MAX]);
    }

    #[test]
    fn threads_follow_the_least_of_the_schedulers_counts() {
        let threads = |set: &[(&str, &str)]| {
            Threads::from_variables(|name| Some(set.iter().find(|v| v.0 == name)?.1.to_owned()))
        };
        let (slurm, omp) = ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS");
        assert_eq!(threads(&[(slurm, "8")]), Threads::AtMost(8));
        assert_eq!(threads(&[(slurm, "8"), (omp, "4, 2")]), Threads::AtMost(4));
        assert_eq!(threads(&[(slurm, "0"), (omp, "many")]), Threads::AtMost(usize::MAX));
        assert_eq!(threads(&[(omp, "1"), ("RAYON_NUM_THREADS", "3")]), Threads::Exactly(3));
    }
}
