//! The experiments' results as tables. The comparisons come last, so that they stay on screen.

use super::ExperimentReport;
use crate::cli::output::Table;
use crate::sim::papers::figure::Figure;
use crate::sim::papers::findings::{PaperClaim, PaperComparison, Unit};
use crate::sim::stats::Estimate;

pub fn tables(reports: &[ExperimentReport]) -> String {
    let figures = reports
        .iter()
        .flat_map(|(_, findings)| &findings.figures)
        .map(figure);
    let sections: Vec<_> = figures.chain(reports.iter().map(comparisons)).collect();
    format!("{}\n{LEGEND}", sections.join("\n"))
}

fn figure(figure: &Figure) -> String {
    let names = figure.series.iter().map(|(name, _)| name.as_str());
    let mut table = Table::new([figure.parameter].into_iter().chain(names));
    for (index, setting) in figure.values().into_iter().enumerate() {
        let cells = figure
            .series
            .iter()
            .map(|(_, estimates)| cell(estimates[index], Unit::Percent));
        table.row([setting].into_iter().chain(cells));
    }
    format!("{}\n{table}", figure.title)
}

fn comparisons((experiment, findings): &ExperimentReport) -> String {
    let mut table = Table::new(["", "paper", "ours", "difference", "coa-learned"]);
    for comparison in &findings.comparisons {
        let PaperComparison {
            what,
            unit,
            ours,
            learned,
            ..
        } = comparison;
        table.row([
            what.clone(),
            claim(comparison),
            ours.as_ref()
                .map_or("not run".to_owned(), |&ours| cell(ours, *unit)),
            difference(comparison),
            learned
                .map(|learned| cell(learned, *unit))
                .unwrap_or_default(),
        ]);
    }
    // The first skipped row has the most requirements, so report only its reason.
    let not_run = findings
        .comparisons
        .iter()
        .find_map(|comparison| comparison.ours.as_ref().err());
    let mut notes: Vec<_> = not_run
        .iter()
        .map(|reason| format!("Not run: {reason}\n"))
        .collect();
    notes.extend(
        experiment
            .assumptions
            .iter()
            .map(|choice| format!("Unstated: {choice}\n")),
    );
    let runs = match findings.runs {
        1 => "one run".to_owned(),
        runs => format!("{runs} runs"),
    };
    format!(
        "== {} ({}, {runs}): {}\n{table}{}",
        experiment.name,
        experiment.paper,
        experiment.about,
        notes.concat()
    )
}

pub fn claim(comparison: &PaperComparison) -> String {
    let sign = sign(comparison.unit);
    match comparison.paper {
        PaperClaim::About(figure) => format!("{figure}{sign}"),
        PaperClaim::AtMost(bound) => format!("<{bound}{sign}"),
        PaperClaim::Qualitative(words) => words.to_owned(),
    }
}

fn difference(comparison: &PaperComparison) -> String {
    match (comparison.paper, comparison.difference()) {
        (_, None) => String::new(),
        (PaperClaim::AtMost(_), Some(..=0.0)) => "within".to_owned(),
        (_, Some(difference)) => format!("{difference:+.2}"),
    }
}

fn cell(Estimate { mean, margin }: Estimate, unit: Unit) -> String {
    match unit {
        Unit::Number => mean.to_string(),
        Unit::Percent if margin > 0.0 => format!("{mean:.2}% ± {margin:.2}"),
        Unit::Percent => format!("{mean:.2}%"),
    }
}

fn sign(unit: Unit) -> &'static str {
    match unit {
        Unit::Percent => "%",
        Unit::Number => "",
    }
}

const LEGEND: &str =
    "± gives the 95% interval. A difference is ours minus the paper's, in percentage points.
The last column is the same measure with coa-learned in the place of the paper's policy.";
