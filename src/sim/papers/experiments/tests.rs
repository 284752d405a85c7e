//! Whole experiments, on a scenario small enough for a debug build.

use indicatif::ProgressBar;

use super::*;
use crate::sim::papers::findings::NotRun;
use crate::sim::papers::topologies::{COA_JOURNAL, Topologies};
use crate::sim::stats::Estimate;
use crate::sim::zipf::ZipfScenario;

fn small(requests: u64) -> ExperimentRunner {
    let scenario = ZipfScenario {
        catalog: 2_000,
        cache: 40,
        warm_up: requests,
        measured: requests,
        admit_rate: 0.1,
        ..ZipfScenario::default()
    };
    ExperimentRunner {
        seed: 1,
        full: false,
        runs: Some(2),
        scenario,
        topologies: Topologies::default(),
        progress: ProgressBar::hidden(),
    }
}

fn ours(findings: &Findings) -> Vec<Result<Estimate, NotRun>> {
    findings
        .comparisons
        .iter()
        .map(|comparison| comparison.ours.clone())
        .collect()
}

fn mean(findings: &Findings, what: &str) -> f64 {
    let comparison = findings
        .comparisons
        .iter()
        .find(|comparison| comparison.what == what);
    comparison.expect(what).ours.as_ref().unwrap().mean
}

#[test]
fn results_follow_the_seed_and_not_the_threads() {
    let on = |threads, seed| {
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(threads)
            .build()
            .unwrap();
        pool.install(|| {
            ours(&(policies::EXPERIMENT.run)(&ExperimentRunner {
                seed,
                ..small(2_000)
            }))
        })
    };

    assert_eq!(on(1, 1), on(3, 1));
    assert_ne!(on(1, 1), on(1, 2));
}

#[test]
fn the_sweeps_cover_table_two_and_say_which_scales_were_left_out() {
    let findings = (sweeps::EXPERIMENT.run)(&small(1_000));

    let sizes: Vec<_> = findings
        .figures
        .iter()
        .map(|figure| figure.values().len())
        .collect();
    assert_eq!(sizes, [3, 5, 13, 4, 3]);
    assert!(mean(&findings, "coa saves over uniform, on average") > 0.0);
    assert!(ours(&findings).ends_with(&[Err(NotRun::NeedsFull), Err(NotRun::NeedsFull)]));
}

#[test]
fn prices_count_for_little_at_a_small_kappa() {
    let findings = (kappa::EXPERIMENT.run)(&small(5_000));

    let (_, by_kappa) = findings.figures[0].series.last().unwrap();
    assert!(by_kappa[0].mean < by_kappa[3].mean, "{by_kappa:?}");
}

#[test]
fn finer_price_tags_lose_less() {
    let findings = (price_tags::EXPERIMENT.run)(&ExperimentRunner {
        runs: Some(1),
        ..small(1_000)
    });

    let loss = |bits| mean(&findings, &format!("worst loss with {bits} bits, modelled"));
    assert!(loss(4) < loss(2) / 4.0);
}

#[test]
fn networks_are_compared_with_the_paper_only_on_its_topologies() {
    let without = (networks::EXPERIMENT.run)(&small(1_000));
    assert_eq!(without.figures[0].values(), ["Watts-Strogatz"]);
    assert_eq!(
        ours(&without)[0],
        Err(NotRun::NeedsTopologies(COA_JOURNAL.into()))
    );

    let folder = tempfile::tempdir().unwrap();
    for name in COA_JOURNAL {
        std::fs::write(folder.path().join(format!("{name}.txt")), "0 1\n1 2\n2 3").unwrap();
    }
    let topologies = Topologies::read(folder.path()).unwrap();
    let with = (networks::EXPERIMENT.run)(&ExperimentRunner {
        topologies,
        ..small(3_000)
    });
    assert!(mean(&with, "mean saving over uniform, nearest replica") > 0.0);
}
