//! What `init`, `generate` and the Debian package give a new user.

use crate::harness::*;

#[tokio::test]
async fn each_config_from_init_passes_check_and_is_never_overwritten() {
    for case in ["ci", "object-store", "remote-site", "reverse-proxy", "lab"] {
        let desk = Desk::empty();
        desk.sh(format!(
            "farthing init {case}; farthing check farthing.toml"
        ))
        .await;
        let again = desk.try_sh("farthing init lab").await;
        again.assert_exit(1).assert_complains("exists");
    }
}

#[tokio::test]
async fn check_warns_of_an_interface_that_is_not_there() {
    let links = "link = [{ name = 'a', interface = 'lo' }, { name = 'b', interface = 'nowhere0' }]";
    let setup = Farthing::setup().toml(links);
    let checked = setup.run(&["check", "farthing.toml"]).await;
    checked
        .assert_success()
        .assert_complains("`b` is on nowhere0");
    assert!(!checked.stderr.contains("`a`"));
}

#[tokio::test]
async fn the_debian_package_holds_a_working_binary_its_unit_and_its_manual() {
    let (desk, repository) = (Desk::empty(), env!("CARGO_MANIFEST_DIR"));
    let script = format!(
        r#"export DPKG_DEB_COMPRESSOR_LEVEL=1
        package=$({repository}/config/deploy/build-deb "$(command -v farthing)")
        dpkg-deb --extract {repository}/$package .
        rm {repository}/$package
        usr/bin/farthing check etc/farthing/farthing.toml
        bash -n usr/share/bash-completion/completions/farthing
        python -m json.tool usr/share/farthing/farthing.schema.json > /dev/null
        grep ExecStart lib/systemd/system/farthing.service
        zcat usr/share/man/man1/farthing-purge.1.gz"#
    );
    let output = desk.sh(script).await;
    for part in ["transit", "/usr/bin/farthing serve", "prefix"] {
        assert_contains(&output, part);
    }
}

#[tokio::test]
async fn the_config_of_the_compose_file_passes_check() {
    let config = concat!(env!("CARGO_MANIFEST_DIR"), "/config/deploy/node.toml");
    let script = format!(
        "export SECRET=0123456789abcdef TOKEN=0123456789abcdef STORE=redis://:hush@store:6379
         ADVERTISE=node-1:3128 farthing check {config}"
    );
    let output = Desk::empty().sh(script).await;
    assert!(
        output.contains("node-1:3128") && !output.contains("hush"),
        "{output}"
    );
}
