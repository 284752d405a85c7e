//! `farthing check` and `farthing cert`, as an operator runs them.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::harness::{Desk, Farthing, Origin, run};

#[tokio::test]
async fn check_prints_hosts_and_sizes_in_one_spelling() {
    let config = |memory: &str, host: &str| {
        let setup = Farthing::setup().toml(format!("cache.memory = '{memory}'"));
        setup.link("transit", "per_gb = 0.09").origin(host, "")
    };
    let check = ["check", "farthing.toml"];
    let tidy = config("1.5 GiB", "*.assets.example").run(&check).await;
    let untidy = config("1536mib", "*.Assets.EXAMPLE.").run(&check).await;

    tidy.assert_success().assert_prints("1.5 GiB");
    tidy.assert_prints("*.assets.example  transit");
    assert_eq!(untidy.stdout, tidy.stdout);
    assert_eq!(tidy.stderr, "");
}

#[tokio::test]
async fn check_warns_that_coa_stores_nothing_when_all_is_free() {
    let setup = Farthing::setup()
        .policy("coa")
        .link("peering", "per_gb = 0");
    let check = setup.run(&["check", "farthing.toml", "--json"]).await;

    check.assert_complains("`coa` stores nothing");
    assert_eq!(check.json()["warnings"].as_array().unwrap().len(), 1);
    assert_eq!(check.json()["routes"][0]["links"][0], "peering");
}

#[tokio::test]
async fn check_names_the_file_and_line_of_a_mistake() {
    let setup = Farthing::setup().file("typo.toml", "[cache]\npolcy = 'lru'\n");
    let check = setup.run(&["check", "typo.toml"]).await;

    let message = "typo.toml, line 2: cache.polcy: unknown key; did you mean `policy`?";
    check.assert_exit(1).assert_complains(message);
}

#[tokio::test]
async fn check_refuses_a_key_that_belongs_to_another_certificate() {
    let pair =
        |key| format!("tls.certificates = [{{ certificate = 'certs/a.pem', key = '{key}' }}]");
    let setup = Farthing::setup().file("right.toml", pair("certs/a.key"));
    let setup = setup.file("wrong.toml", pair("certs/ca.key"));
    let missing = setup.run(&["check", "right.toml"]).await;
    missing
        .assert_exit(1)
        .assert_complains("cannot read certs/a.pem");

    setup.run(&["cert", "a"]).await.assert_success();
    setup.run(&["check", "right.toml"]).await.assert_success();
    let wrong = setup.run(&["check", "wrong.toml"]).await;
    wrong.assert_exit(1).assert_complains("is not the key of");
}

#[tokio::test]
async fn openssl_accepts_a_certificate_for_each_of_its_hosts() {
    let setup = Farthing::setup();
    let made = setup
        .run(&["cert", "*.LAN.example", "[::1]", "--json"])
        .await
        .json();
    let path = |field: &str| setup.path(made[field].as_str().unwrap());

    for (option, host, code) in [
        ("-verify_hostname", "a.lan.example", 0),
        ("-verify_ip", "::1", 0),
        ("-verify_hostname", "other.example", 2),
    ] {
        let mut openssl = Command::new("openssl");
        openssl.args([
            "verify",
            "-x509_strict",
            "-purpose",
            "sslserver",
            option,
            host,
        ]);
        openssl
            .arg("-CAfile")
            .args([path("ca"), path("certificate")]);
        run(openssl).await.assert_exit(code);
    }
    for key in [path("key"), setup.path("certs/ca.key")] {
        assert_eq!(key.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
}

#[tokio::test]
async fn curl_accepts_the_proxy_under_a_new_certificate() {
    let origin = Origin::serving("/", 10).await;
    let setup = Farthing::setup().upstream("localhost", &origin).toml(
        "listen.tls = '127.0.0.1:0'
         tls.certificates = [{ certificate = 'certs/localhost.pem', key = 'certs/localhost.key' }]",
    );
    setup.run(&["cert"]).await.assert_success();
    let proxy = setup.start().await;

    let mut curl = Command::new("curl");
    curl.args([
        "--fail",
        "--noproxy",
        "*",
        "--output",
        "/dev/null",
        "--cacert",
    ]);
    curl.arg(proxy.path("certs/ca.pem"));
    curl.arg(format!("https://localhost:{}/", proxy.tls_address().port()));
    run(curl).await.assert_success();
}

#[tokio::test]
async fn the_ca_is_never_overwritten() {
    let setup = Farthing::setup();
    let read = |name: &str| fs::read(setup.path("certs").join(name)).unwrap();
    setup.run(&["cert"]).await.assert_prints("the new CA");
    let (ca_key, server_key) = (read("ca.key"), read("localhost.key"));

    setup
        .run(&["cert"])
        .await
        .assert_exit(1)
        .assert_complains("--force");
    setup
        .run(&["cert", "--force"])
        .await
        .assert_prints("the existing CA");
    assert_ne!(read("localhost.key"), server_key);

    setup.run(&["cert", "CA", "--force"]).await.assert_exit(1);
    fs::remove_file(setup.path("certs/ca.pem")).unwrap();
    setup.run(&["cert", "--force"]).await.assert_exit(1);
    assert_eq!(read("ca.key"), ca_key);
}

#[tokio::test]
async fn five_thousand_links_and_origins_are_checked_and_served_in_a_gigabyte() {
    let desk = Desk::empty();
    for is_one_link_each in [false, true] {
        let tables = (0..5_000).map(|n| {
            let links = is_one_link_each.then(|| format!("links = 'l{n}'"));
            let origin = format!("host = 'h{n}.example'\n{}", links.unwrap_or_default());
            format!("[[link]]\nname = 'l{n}'\nper_gb = 1\n[[origin]]\n{origin}\n")
        });
        let listen = "listen = { proxy = 0, admin = 0 }\n";
        desk.write("large.toml", listen.to_owned() + &String::from_iter(tables));
        let output = desk
            .sh("ulimit -v 1000000; farthing check large.toml")
            .await;
        assert!(output.contains("h4999.example") && output.contains("l9 and 4990 more"));
        let serve = "ulimit -v 1000000; TOKIO_WORKER_THREADS=2 exec farthing serve -c large.toml";
        desk.start(serve).wait_for_log("ready").await;
    }
}
