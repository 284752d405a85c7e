//! The `fleet` benchmark in its quick form, one client at a time.

use super::scenario::{self, JOBS, Packages};

const PACKAGES: Packages = Packages {
    count: 2,
    size: 500_000,
};

async fn check(client: &str) {
    let job = JOBS.iter().find(|job| job.client == client).unwrap();
    let outcome = scenario::through_mirrors(&[job], PACKAGES).await.remove(0);
    let (first, second) = (outcome.first_bytes, outcome.second_bytes);
    assert_eq!(outcome.client, client);
    assert!(
        first > 1_000_000 && second * 100 < first,
        "{first}, {second}"
    );
    assert_eq!(outcome.outage_failure, None);

    if let Some([direct, intercepted]) = scenario::lock_files(job, PACKAGES).await {
        assert!(direct.contains("coin1"), "{direct}");
        assert_eq!(intercepted, direct);
    }
}

macro_rules! downloads_once_and_outlasts_an_outage {
    ($($client:ident),*) => {$(
        #[tokio::test]
        async fn $client() {
            check(stringify!($client)).await;
        }
    )*};
}

downloads_once_and_outlasts_an_outage!(
    pip, uv, npm, pnpm, cargo, apt, go, mvn, micromamba, git, skopeo
);
