//! A build fleet on loopback: registries, one farthing in front of them, and real clients that are
//! set up only by `farthing env`. The `fleet` benchmark and the tests both run it.
//!
//! Invariant: every run starts in an empty home folder, so only farthing can have kept anything.

pub mod git_server;
mod jobs;
mod packages;
pub mod registry;

use std::collections::BTreeMap;

pub use self::jobs::{JOBS, Job};
pub use self::packages::Packages;
use self::registry::Registry;
use crate::harness::*;

/// What one client did. The bytes are those that farthing exchanged with the upstream.
pub struct JobOutcome {
    pub client: &'static str,
    pub first_bytes: u64,
    pub second_bytes: u64,
    /// The client's errors, if it failed with the upstreams stopped.
    pub outage_failure: Option<String>,
}

/// Runs each job twice through the mirrors, and once more with every upstream stopped.
pub async fn through_mirrors(jobs: &[&Job], packages: Packages) -> Vec<JobOutcome> {
    let mut registries = BTreeMap::new();
    for job in jobs {
        if !registries.contains_key(job.preset) {
            registries.insert(job.preset, Registry::start(job.preset, Origin::setup).await);
        }
        registries[job.preset].publish(job.client, packages).await;
    }
    let mut setup = Farthing::setup().toml("cache.disk = '10GB'");
    for (&preset, registry) in &registries {
        let (path, upstream) = (if preset == "oci" { "" } else { preset }, registry.url());
        let keys = format!("path = '/{path}'\npreset = '{preset}'\nupstream = '{upstream}'");
        setup = setup.origin("127.0.0.1", keys);
    }
    let proxy = setup.start().await;
    let env = format!("farthing env {}", proxy.address());
    let scripts = jobs
        .iter()
        .map(|job| job.script(&env, &registries[job.preset].url(), packages));
    let scripts: Vec<_> = scripts.collect();

    let mut outcomes = Vec::new();
    for (job, script) in jobs.iter().zip(&scripts) {
        outcomes.push(JobOutcome {
            client: job.client,
            first_bytes: upstream_bytes(&proxy, script).await,
            second_bytes: upstream_bytes(&proxy, script).await,
            outage_failure: None,
        });
    }
    for registry in registries.values_mut() {
        registry.stop().await;
    }
    for (outcome, script) in outcomes.iter_mut().zip(&scripts) {
        let run = Desk::empty().try_sh(script).await;
        outcome.outage_failure = (!run.status.success()).then(|| run.stdout + &run.stderr);
    }
    outcomes
}

async fn upstream_bytes(proxy: &Farthing, script: &str) -> u64 {
    let before = proxy.metric("farthing_link_bytes_total").await;
    Desk::empty().sh(script).await;
    (proxy.metric("farthing_link_bytes_total").await - before) as u64
}

/// The job's lock file made directly, and made through interception. `None` if it has none.
pub async fn lock_files(job: &Job, packages: Packages) -> Option<[String; 2]> {
    let lock = job.lock.as_ref()?;
    let https = || Origin::setup().at("127.0.0.1:0").tls(&["http/1.1"]);
    let registry = Registry::start(job.preset, https).await;
    registry.publish(job.client, packages).await;
    let mut setup = Farthing::setup();
    setup.run(&["cert"]).await.assert_success();
    let (mut hosts, mut roots) = (Vec::new(), String::new());
    for origin in registry.origins() {
        let host = format!("localhost:{}", origin.address().port());
        setup = (setup.trust(origin)).origin(&host, format!("preset = '{}'", job.preset));
        roots += origin.certificate();
        hosts.push(host);
    }
    let intercept = format!("intercept = {{ hosts = {hosts:?}, ca = 'certs' }}");
    let proxy = setup.toml(intercept).start().await;

    // The registry is on loopback, which the settings would keep from the proxy.
    let env = format!("farthing env {} --via proxy", proxy.address());
    let intercepted = format!(r#"eval "$({env})"; unset no_proxy NO_PROXY"#);
    let direct = "for name in SSL_CERT_FILE NODE_EXTRA_CA_CERTS CARGO_HTTP_CAINFO; do
                      export $name=$PWD/roots.pem
                  done";
    let lock_with = async |settings: &str| {
        let desk = Desk::empty();
        desk.write("roots.pem", &roots);
        let script = job.lock_script(lock, &registry.url(), packages);
        desk.sh(format!("{settings}\n{script}")).await;
        String::from_utf8(desk.read(lock.file)).expect("a text file")
    };
    let files = [lock_with(direct).await, lock_with(&intercepted).await];
    let misses = r#"farthing_misses_total{reason="uri-miss"}"#;
    assert!(proxy.metric(misses).await > 0.0, "nothing was intercepted");
    Some(files)
}
