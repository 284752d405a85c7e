use serde_json::json;

use super::*;
use crate::sim::papers::figure::{Figure, ParameterValues};
use crate::sim::papers::findings::{NotRun, PaperClaim, PaperComparison};
use crate::sim::stats::Estimate;

fn reports() -> [ExperimentReport; 1] {
    let estimate = |mean| Estimate { mean, margin: 0.5 };
    let mut figure = Figure::new(
        "skew",
        "By skew",
        "α",
        ParameterValues::Linear(vec![0.8, 1.2]),
    );
    figure.add("coa", [estimate(7.0), estimate(16.0)]);
    let comparisons = vec![
        PaperComparison::new("saved, on average", PaperClaim::About(15.0), estimate(12.0))
            .learned(estimate(20.0)),
        PaperComparison::new("lost", PaperClaim::AtMost(1.0), estimate(0.25)),
        PaperComparison::attempted(
            "on a map",
            PaperClaim::About(4.7),
            Err(NotRun::NeedsTopologies(vec!["geant"])),
        ),
    ];
    [(
        EXPERIMENTS[0],
        Findings {
            runs: 2,
            figures: vec![figure],
            comparisons,
        },
    )]
}

#[test]
fn the_table_gives_each_difference_and_says_what_was_not_run() {
    let tables = text::tables(&reports());
    let words = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
    let lines: Vec<_> = tables.lines().map(words).collect();

    for expected in [
        "1.2 16.00% ± 0.50",
        "saved, on average 15% 12.00% ± 0.50 -3.00 20.00% ± 0.50",
        "lost <1% 0.25% ± 0.50 within",
        "on a map 4.7% not run",
        "Not run: needs --topologies with geant.txt",
    ] {
        assert!(
            lines.iter().any(|line| line == expected),
            "{expected} in\n{tables}"
        );
    }
}

#[test]
fn json_keeps_its_fields() {
    let report = &data::json(&reports())["policies"];

    let first = json!({
        "what": "saved, on average",
        "unit": "percent",
        "paper": { "figure": 15.0, "text": "15%" },
        "ours": { "mean": 12.0, "margin": 0.5 },
        "not_run": null,
        "difference": -3.0,
        "coa_learned": { "mean": 20.0, "margin": 0.5 },
    });
    assert_eq!(report["comparisons"][0], first);
    assert_eq!(
        report["comparisons"][2]["not_run"],
        "needs --topologies with geant.txt"
    );
    assert_eq!(report["figures"]["skew"]["series"]["coa"][1]["mean"], 16.0);
}

#[test]
fn csv_has_one_number_to_a_line() {
    let csv = data::csv(&reports()).unwrap();

    assert!(csv.starts_with("experiment,table,row,column,mean,margin,note\n"));
    assert!(csv.contains("\npolicies,comparisons,\"saved, on average\",ours,12.0,0.5,\n"));
    assert!(csv.contains("\npolicies,comparisons,on a map,ours,,,not run: needs"));
    assert!(csv.ends_with("\npolicies,skew,1.2,coa,16.0,0.5,\n"));
}
