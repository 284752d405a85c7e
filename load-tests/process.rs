//! Reads a process's resource usage from /proc, and sets its CPU affinity.

use std::fs;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, ensure};

use crate::harness::in_memory_file_bytes;

/// A process and its descendants.
pub struct ProcessTree(Vec<Stat>);

impl ProcessTree {
    pub fn of(ancestor: u32) -> anyhow::Result<Self> {
        let ids =
            fs::read_dir("/proc")?.filter_map(|it| it.ok()?.file_name().to_str()?.parse().ok());
        let mut others: Vec<_> = ids.filter_map(Stat::read).collect();
        let mut tree = vec![Stat::read(ancestor).context("the server has exited")?];
        let mut visited = 0;
        while let Some(parent) = tree.get(visited).map(|member| member.id) {
            tree.extend(others.extract_if(.., |other| other.parent == parent));
            visited += 1;
        }
        Ok(Self(tree))
    }

    /// User and system time together.
    pub fn cpu_time(&self) -> Duration {
        // /proc counts in hundredths of a second, whatever the kernel's own tick.
        Duration::from_millis(self.0.iter().map(|member| member.ticks * 10).sum())
    }

    /// The sum of each process's peak resident bytes so far.
    pub fn peak_resident(&self) -> u64 {
        self.sum_of("VmHWM:")
    }

    pub fn resident(&self) -> u64 {
        self.sum_of("VmRSS:")
    }

    /// How many descriptors are slice files, and how many are anything else.
    pub fn descriptors(&self) -> (usize, usize) {
        let folders = (self.0.iter()).flat_map(|it| fs::read_dir(format!("/proc/{}/fd", it.id)));
        let targets = (folders.flatten().flatten()).flat_map(|it| fs::read_link(it.path()));
        let (slices, others): (Vec<_>, Vec<_>) =
            targets.partition(|path| path.to_string_lossy().contains("/state/cache/"));
        (slices.len(), others.len())
    }

    /// Includes in-memory files, which a cgroup counts and the resident size does not.
    fn sum_of(&self, size: &str) -> u64 {
        let kibibytes = |member: &Stat| {
            let field = status_field(member.id, size)?;
            field.trim_end_matches(" kB").parse::<u64>().ok()
        };
        let files = self.0.iter().map(|member| in_memory_file_bytes(member.id));
        self.0.iter().filter_map(kibibytes).sum::<u64>() * 1024 + files.sum::<u64>()
    }
}

struct Stat {
    id: u32,
    parent: u32,
    ticks: u64,
}

impl Stat {
    fn read(id: u32) -> Option<Self> {
        let text = fs::read_to_string(format!("/proc/{id}/stat")).ok()?;
        // The name, field 2 in proc(5), may hold spaces.
        let fields: Vec<_> = text.rsplit_once(") ")?.1.split(' ').collect();
        let field = |number: usize| fields.get(number - 3)?.parse::<u64>().ok();
        Some(Self {
            id,
            parent: field(4)?.try_into().ok()?,
            ticks: field(14)? + field(15)?,
        })
    }
}

/// Pins this process, and so the origins and the load generator, to one core. Returns another core,
/// for the server.
pub fn split_cores() -> anyhow::Result<u32> {
    let id = std::process::id();
    let allowed = status_field(id, "Cpus_allowed_list:").context("the load tests need Linux")?;
    let cores: Vec<_> = allowed.split([',', '-']).collect();
    let [server, .., load] = cores[..] else {
        anyhow::bail!("the load tests need two cores, and may use only core {allowed}");
    };
    set_affinity(id, load)?;
    Ok(server.parse()?)
}

/// Moves all the threads of process `id` to `cores`.
pub fn set_affinity(id: u32, cores: &str) -> anyhow::Result<()> {
    let taskset = Command::new("taskset")
        .args(["--all-tasks", "--cpu-list", "--pid", cores, &id.to_string()])
        .output()
        .context("cannot run taskset")?;
    let stderr = String::from_utf8_lossy(&taskset.stderr);
    ensure!(taskset.status.success(), "{stderr}");
    Ok(())
}

fn status_field(id: u32, name: &str) -> Option<String> {
    let status = fs::read_to_string(format!("/proc/{id}/status")).ok()?;
    let value = status.lines().find_map(|line| line.strip_prefix(name))?;
    Some(value.trim().into())
}
