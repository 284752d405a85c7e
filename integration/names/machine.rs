//! Several machines on one link, from which no packet can leave.

use std::process::Command;

use crate::harness::*;

/// A network namespace, which lasts as long as a process that waits in it. All of them are in
/// one user namespace, so the test needs no privilege.
pub struct Machine(Process);

impl Machine {
    pub async fn with_a_bridge() -> Self {
        let machine = Self::from(Command::new("unshare"), "--map-root-user").await;
        machine
            .ip("link add name ether up type bridge mcast_snooping 0")
            .await;
        machine
    }

    /// A new machine whose interface `air` is on this one's bridge.
    pub async fn join(&self, number: u8, address: &str) -> Self {
        let machine = Self::from(self.enter(&Command::new("unshare")), "").await;
        let id = machine.0.id();
        self.ip(&format!(
            "link add name port{number} up master ether type veth peer name air netns {id}"
        ))
        .await;
        machine.ip("link set dev air addrgenmode none").await;
        machine.ip(&format!("address add {address} dev air")).await;
        machine.ip("link set dev air up").await;
        machine.ip("link set dev lo up").await;
        machine
    }

    async fn from(mut unshare: Command, options: &str) -> Self {
        unshare.args(options.split_whitespace());
        unshare.args(["--net", "sh", "-c", "echo made; exec sleep 600"]);
        let process = Process::start(unshare);
        process.wait_for_output("made").await;
        Self(process)
    }

    pub async fn ip(&self, line: &str) {
        let mut ip = Command::new("ip");
        ip.args(line.split(' '));
        self.start(ip).exit().await.assert_success();
    }

    pub fn start(&self, command: Command) -> Process {
        Process::start(self.enter(&command))
    }

    fn enter(&self, command: &Command) -> Command {
        let mut nsenter = Command::new("nsenter");
        nsenter.args([
            "--user",
            "--net",
            "--preserve-credentials",
            "--target",
            &self.0.id().to_string(),
        ]);
        nsenter.arg(command.get_program()).args(command.get_args());
        nsenter.current_dir(command.get_current_dir().unwrap_or(".".as_ref()));
        nsenter
    }
}
