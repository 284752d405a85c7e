//! Child processes: servers that run beside a scenario, and commands that run to their end.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Read};
use std::os::unix::fs::MetadataExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub use rustix::process::Signal;
use rustix::process::{Pid, WaitId, WaitIdOptions, kill_process, waitid};
use tokio::sync::watch;

use super::{assert_contains, eventually, soon};

/// The binary under test, with none of the caller's settings for it.
pub fn farthing_command(arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_farthing"));
    for (name, _) in std::env::vars_os() {
        if name.as_encoded_bytes().starts_with(b"FARTHING_") {
            command.env_remove(name);
        }
    }
    command.args(arguments);
    command
}

/// A running program. Dropping it kills it, and shows its log if the test is failing.
pub struct Process {
    child: Child,
    stdout: Lines,
    stderr: Lines,
}

impl Process {
    pub fn start(mut command: Command) -> Self {
        command.stdin(Stdio::null());
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap_or_else(|error| {
            let program = command.get_program().display();
            panic!("cannot run {program}: {error}; integration/run installs what the tests need")
        });
        Self {
            stdout: Lines::follow(child.stdout.take().expect("a pipe")),
            stderr: Lines::follow(child.stderr.take().expect("a pipe")),
            child,
        }
    }

    /// The most resident memory that it has had, in bytes.
    pub fn peak_memory(&self) -> usize {
        self.memory("VmHWM:")
    }

    pub fn resident_memory(&self) -> usize {
        self.memory("VmRSS:")
    }

    /// The memory of the files that it keeps in memory, which its resident size leaves out.
    pub fn in_memory_files(&self) -> usize {
        in_memory_file_bytes(self.id()) as usize
    }

    fn memory(&self, field: &str) -> usize {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let (_, rest) = status.split_once(field).expect("a running process");
        let kibibytes = rest.split_whitespace().next().unwrap();
        kibibytes.parse::<usize>().unwrap() * 1024 + self.in_memory_files()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Its standard error so far.
    pub fn log(&self) -> String {
        self.stderr.text()
    }

    /// Waits for a line of standard error with `part` in it, past the last line waited for.
    pub async fn wait_for_log(&self, part: &str) -> String {
        self.wait_for_line(part, |line| line.contains(part)).await
    }

    pub async fn wait_for_line(&self, what: &str, wanted: impl Fn(&str) -> bool) -> String {
        self.stderr.next_matching(what, wanted).await
    }

    /// Like `wait_for_log`, on standard output.
    pub async fn wait_for_output(&self, part: &str) -> String {
        let wanted = |line: &str| line.contains(part);
        self.stdout.next_matching(part, wanted).await
    }

    /// With `STOP`, it returns once every thread has stopped.
    pub fn signal(&self, signal: Signal) {
        let pid = Pid::from_child(&self.child);
        kill_process(pid, signal).expect("a child of ours");
        if signal == Signal::STOP {
            let stopped = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
            waitid(WaitId::Pid(pid), stopped).expect("a child of ours");
        }
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().expect("a child of ours").is_none()
    }

    /// Waits for it to end.
    pub async fn exit(&mut self) -> Run {
        eventually("a process to exit", async || !self.is_running()).await;
        Run {
            status: self.child.wait().expect("a child of ours"),
            stdout: self.stdout.whole().await,
            stderr: self.stderr.whole().await,
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only if it has already been reaped.
        let _ = self.child.kill();
        let _ = self.child.wait();
        let log = self.log();
        if std::thread::panicking() {
            eprintln!("--- the log of process {}\n{log}---", self.id());
        } else {
            assert!(!log.contains("panicked at"), "a child panicked:\n{log}");
        }
    }
}

pub async fn run(command: Command) -> Run {
    Process::start(command).exit().await
}

pub async fn run_farthing(arguments: &[&str]) -> Run {
    run(farthing_command(arguments)).await
}

/// How a program ended, and what it printed.
#[derive(Debug)]
pub struct Run {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Run {
    #[track_caller]
    pub fn assert_success(&self) -> &Self {
        self.assert_exit(0)
    }

    #[track_caller]
    pub fn assert_exit(&self, code: i32) -> &Self {
        assert_eq!(self.status.code(), Some(code), "{self:#?}");
        self
    }

    #[track_caller]
    pub fn assert_prints(&self, part: &str) -> &Self {
        assert_contains(&self.stdout, part);
        self
    }

    #[track_caller]
    pub fn assert_complains(&self, part: &str) -> &Self {
        assert_contains(&self.stderr, part);
        self
    }

    /// What a successful command printed.
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        let parsed = serde_json::from_str(&self.assert_success().stdout);
        parsed.unwrap_or_else(|error| panic!("{error} in {self:#?}"))
    }
}

/// What has come down a pipe. A thread reads it, so that the child never waits for the test.
struct Lines {
    lines: watch::Receiver<Vec<String>>,
    /// The line after the last one that was waited for.
    position: AtomicUsize,
}

impl Lines {
    fn follow(pipe: impl Read + Send + 'static) -> Self {
        let (sender, lines) = watch::channel(Vec::new());
        std::thread::spawn(move || {
            let mut pipe = BufReader::new(pipe);
            let mut line = Vec::new();
            while pipe.read_until(b'\n', &mut line).is_ok_and(|read| read > 0) {
                sender.send_modify(|lines| lines.push(String::from_utf8_lossy(&line).into()));
                line.clear();
            }
        });
        Self {
            lines,
            position: AtomicUsize::new(0),
        }
    }

    fn text(&self) -> String {
        self.lines.borrow().concat()
    }

    async fn whole(&self) -> String {
        let mut lines = self.lines.clone();
        let _closed = soon("a pipe to close", lines.wait_for(|_| false)).await;
        self.text()
    }

    async fn next_matching(&self, what: &str, wanted: impl Fn(&str) -> bool) -> String {
        let start = self.position.load(Relaxed);
        let find = |lines: &[String]| (start..lines.len()).find(|&at| wanted(lines[at].trim_end()));
        let mut lines = self.lines.clone();
        let found = lines.wait_for(|lines| find(lines).is_some());
        let Ok(lines) = soon(&format!("a line with `{what}`"), found).await else {
            panic!("the process ended without printing `{what}`");
        };
        let at = find(&lines).expect("just found");
        self.position.store(at + 1, Relaxed);
        lines[at].trim_end().into()
    }
}

/// The memory that the process's `memfd` files take.
pub fn in_memory_file_bytes(id: u32) -> u64 {
    let descriptors = std::fs::read_dir(format!("/proc/{id}/fd"));
    let paths = (descriptors.into_iter().flatten().flatten()).map(|entry| entry.path());
    let is_in_memory = |target: std::path::PathBuf| target.to_string_lossy().starts_with("/memfd:");
    let files = paths.filter(|path| path.read_link().is_ok_and(is_in_memory));
    files
        .flat_map(std::fs::metadata)
        .map(|file| file.blocks() * 512)
        .sum()
}
