//! `farthing sim papers`, on the one experiment that a debug build runs in seconds.

use std::fs;

use crate::harness::{Farthing, assert_contains};

#[tokio::test]
async fn an_experiment_runs_by_name_and_draws_its_figures() {
    let setup = Farthing::setup();
    let command = "sim papers provisioning --runs 1 --json --svg plots/new";

    let report = setup
        .run(&command.split(' ').collect::<Vec<_>>())
        .await
        .json();

    assert_eq!(report["experiments"].as_object().unwrap().len(), 1);
    let saving = &report["experiments"]["provisioning"]["comparisons"][0];
    assert_eq!(saving["paper"]["figure"], 30.0);
    assert!(
        saving["difference"].as_f64().unwrap().abs() < 2.0,
        "{saving}"
    );
    let plot = fs::read_to_string(setup.path("plots/new/provisioning-saving.svg")).unwrap();
    assert_contains(&plot, "MIN-COST saves");
}

#[tokio::test]
async fn a_bad_edge_list_is_refused_before_anything_runs() {
    let setup = Farthing::setup().file("geant.txt", "0 1\n1 2\n2 three\n");

    let refused = setup.run(&["sim", "papers", "--topologies", "."]).await;

    refused
        .assert_exit(1)
        .assert_complains("geant.txt is not an edge list: line 3");
}

#[tokio::test]
async fn an_unknown_experiment_is_a_wrong_call_that_lists_the_real_ones() {
    let refused = Farthing::setup().run(&["sim", "papers", "idicn"]).await;

    refused.assert_exit(2).assert_complains("edge-sweeps");
}
