//! The experiments' results for programs: JSON, and CSV with one number per line.

use serde_json::{Value, json};

use super::{ExperimentReport, text};
use crate::sim::papers::figure::Figure;
use crate::sim::papers::findings::PaperComparison;
use crate::sim::stats::Estimate;

/// The results, keyed by experiment name.
pub fn json(reports: &[ExperimentReport]) -> Value {
    let experiments = reports.iter().map(|(experiment, findings)| {
        let figures = findings
            .figures
            .iter()
            .map(|each| (each.name, figure(each)));
        let report = json!({
            "paper": experiment.paper,
            "about": experiment.about,
            "unstated": experiment.assumptions,
            "runs": findings.runs,
            "comparisons": Value::from_iter(findings.comparisons.iter().map(comparison)),
            "figures": Value::from_iter(figures),
        });
        (experiment.name, report)
    });
    Value::from_iter(experiments)
}

fn comparison(comparison: &PaperComparison) -> Value {
    json!({
        "what": comparison.what,
        "unit": comparison.unit,
        "paper": { "figure": comparison.paper.value(), "text": text::claim(comparison) },
        "ours": comparison.ours.as_ref().ok().map(estimate),
        "not_run": comparison.ours.as_ref().err().map(ToString::to_string),
        "difference": comparison.difference(),
        "coa_learned": comparison.learned.as_ref().map(estimate),
    })
}

fn figure(figure: &Figure) -> Value {
    let series = figure
        .series
        .iter()
        .map(|(name, estimates)| (name, Value::from_iter(estimates.iter().map(estimate))));
    json!({
        "title": figure.title,
        "parameter": figure.parameter,
        "settings": figure.values(),
        "series": Value::from_iter(series),
    })
}

fn estimate(estimate: &Estimate) -> Value {
    json!({ "mean": estimate.mean, "margin": estimate.margin })
}

pub fn csv(reports: &[ExperimentReport]) -> anyhow::Result<String> {
    let mut out = csv::Writer::from_writer(Vec::new());
    out.write_record([
        "experiment",
        "table",
        "row",
        "column",
        "mean",
        "margin",
        "note",
    ])?;
    for (experiment, findings) in reports {
        let mut write =
            |table: &str, row: &str, column: &str, (mean, margin): CsvCell, note: &str| {
                out.serialize((experiment.name, table, row, column, mean, margin, note))
            };
        for comparison in &findings.comparisons {
            let PaperComparison {
                what,
                paper,
                ours,
                learned,
                ..
            } = comparison;
            let not_run = ours
                .as_ref()
                .err()
                .map(|reason| format!("not run: {reason}"));
            write(
                "comparisons",
                what,
                "paper",
                (paper.value(), None),
                &text::claim(comparison),
            )?;
            write(
                "comparisons",
                what,
                "ours",
                ours.as_ref().map(cell).unwrap_or_default(),
                &not_run.unwrap_or_default(),
            )?;
            if let Some(learned) = learned {
                write("comparisons", what, "coa-learned", cell(learned), "")?;
            }
        }
        for figure in &findings.figures {
            for (series, estimates) in &figure.series {
                for (setting, estimate) in figure.values().iter().zip(estimates) {
                    write(figure.name, setting, series, cell(estimate), "")?;
                }
            }
        }
    }
    Ok(String::from_utf8(out.into_inner()?)?)
}

/// A mean and its margin, each of which may be blank.
type CsvCell = (Option<f64>, Option<f64>);

fn cell(estimate: &Estimate) -> CsvCell {
    (Some(estimate.mean), Some(estimate.margin))
}
