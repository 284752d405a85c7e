//! The Debian package's scripts, run by dpkg in a root of their own.
//!
//! systemd is not running there, so small scripts answer for it and record what it is asked.

use std::os::unix::fs::PermissionsExt;

use super::*;

struct Machine(Desk);

impl Machine {
    /// The package has the real scripts and unit, but no binary: compressing one takes long.
    async fn new() -> Self {
        let desk = Desk::empty();
        desk.sh("mkdir -p bin root/run/systemd/system root/var/lib/dpkg; echo 0 > pid")
            .await;
        for (name, script) in [
            ("adduser", "true"),
            ("deb-systemd-invoke", r#"echo "$1" >> "$HOME/invoked""#),
            (
                "systemctl",
                r#"case "$*" in *MainPID*) cat "$HOME/pid"; esac"#,
            ),
        ] {
            let path = format!("bin/{name}");
            desk.write(&path, format!("#!/bin/sh\n{script}\n"));
            std::fs::set_permissions(desk.path(&path), PermissionsExt::from_mode(0o755)).unwrap();
        }
        let deploy = concat!(env!("CARGO_MANIFEST_DIR"), "/config/deploy");
        desk.sh(format!(
            "umask 022
             install -D -t package/DEBIAN {deploy}/preinst {deploy}/postinst {deploy}/prerm {deploy}/postrm
             install -Dm644 -t package/lib/systemd/system {deploy}/farthing.service
             printf '%s\\n' 'Package: farthing' 'Version: 1' 'Architecture: all' \
                 'Maintainer: A <a@a.example>' 'Description: scripts' > package/DEBIAN/control
             dpkg-deb --build package farthing.deb"
        ))
        .await;
        Self(desk)
    }

    /// Returns what systemd was asked to do.
    async fn dpkg(&self, action: &str) -> String {
        let options = "--force-script-chrootless --force-not-root --force-bad-path";
        self.0
            .sh(format!(
                ": > invoked
                 PATH=$PWD/bin:$PATH dpkg --root=$PWD/root --log=log {options} {action} >&2
                 cat invoked"
            ))
            .await
    }

    fn is_enabled(&self) -> bool {
        self.0.path(WANTED).is_symlink()
    }
}

const INSTALL: &str = "--install farthing.deb";
const WANTED: &str = "root/etc/systemd/system/multi-user.target.wants/farthing.service";

#[tokio::test]
async fn a_reinstalled_service_is_enabled_and_started_unless_the_operator_disabled_it() {
    let machine = Machine::new().await;
    assert_eq!(machine.dpkg(INSTALL).await, "start");
    assert_eq!(machine.dpkg("--remove farthing").await, "stop");
    assert_eq!(machine.dpkg(INSTALL).await, "start");
    assert!(machine.is_enabled());

    std::fs::remove_file(machine.0.path(WANTED)).unwrap();
    machine.dpkg(INSTALL).await;
    assert!(!machine.is_enabled());

    machine.dpkg("--purge farthing").await;
    machine.dpkg(INSTALL).await;
    assert!(machine.is_enabled());
}

#[tokio::test]
async fn the_package_upgrades_in_place_and_restarts_a_release_that_the_signal_would_kill() {
    let machine = Machine::new().await;
    machine.dpkg(INSTALL).await;
    let mut first_release = machine.0.start("exec sleep 600");
    machine.0.write("pid", first_release.id().to_string());
    assert_eq!(machine.dpkg(INSTALL).await, "restart");
    assert!(first_release.is_running());

    let proxy = Farthing::start().await;
    machine.0.write("pid", proxy.process.id().to_string());
    let systemd = async {
        let new = Successor::announced_by(&proxy.process).await;
        machine.0.write("pid", new.pid.to_string());
        new
    };
    assert_eq!(tokio::join!(machine.dpkg(INSTALL), systemd).0, "");
}
