//! Writes a plan as one HTML page, with no scripts and nothing to fetch.

use quick_xml::escape::escape;

use super::notes;
use super::report::{PlanReport, ReportSection};
use crate::config::units::Size;
use crate::plan::{CacheSizeResult, CapacityPlan, StaticPlacementResult};
use crate::sim::plot::{self, Axis, DataPoint, Series};

pub fn page(report: &PlanReport, plan: &CapacityPlan) -> String {
    [
        HEAD.to_owned(),
        elements("p", &report.summary),
        section(&report.bills, &bills_plot(plan)),
        section(&report.links, ""),
        section(&report.placements, &shares_plot(plan)),
        elements("h2", &[notes::TITLE]),
        format!("<ul>{}</ul>\n</html>\n", elements("li", &report.notes)),
    ]
    .join("\n")
}

fn section(section: &ReportSection, plot: &str) -> String {
    let (title, remarks) = (
        elements("h2", &[&section.title]),
        elements("p", &section.remarks),
    );
    let rows = section.rows.iter().enumerate().map(|(index, row)| {
        let cells = elements(if index == 0 { "th" } else { "td" }, row);
        format!("<tr>{cells}</tr>\n")
    });
    let rows: String = rows.collect();
    format!("{title}\n{remarks}\n{plot}\n<div><table>\n{rows}</table></div>")
}

fn bills_plot(plan: &CapacityPlan) -> String {
    let line = |name: &str, cost: &dyn Fn(&CacheSizeResult) -> f64| Series {
        name: name.to_owned(),
        points: plan
            .sizes
            .iter()
            .map(|size| point(size.cache as f64, cost(size)))
            .collect(),
    };
    let mut series = vec![
        line("farthing", &|size| size.farthing.cost),
        line("lru", &|size| size.lru.cost),
        line("no cache", &|_| plan.no_cache.cost),
        line("floor", &|_| plan.floor.cost),
    ];
    // If disk costs almost nothing, this line would only hide the first one.
    if plan
        .sizes
        .iter()
        .any(|size| size.disk_cost > plan.no_cache.cost / 20.0)
    {
        series.push(line("farthing and its disk", &|size| {
            size.farthing.cost + size.disk_cost
        }));
    }
    let sizes = Axis::log("cache size").with_format(|bytes| Size(bytes.round() as u64).to_string());
    let bill = Axis::linear(format!("bill {}", plan.currency));
    plot::lines("The bill by cache size", &sizes, &bill, &series)
}

/// Plots the cache size at which the two goals differ most. Empty if there is only one link.
fn shares_plot(plan: &CapacityPlan) -> String {
    let gap = |size: &&CacheSizeResult| size.max_hit.cost - size.min_cost.cost;
    let widest = plan.sizes.iter().max_by(|a, b| gap(a).total_cmp(&gap(b)));
    let Some(size) = widest.filter(|_| plan.no_cache.links.len() > 1) else {
        return String::new();
    };
    let bars = |name: &str, placed: &StaticPlacementResult| Series {
        name: name.to_owned(),
        points: (plan.no_cache.links.iter())
            .map(|link| point(link.name.to_string(), placed.shares[&link.name]))
            .collect(),
    };
    plot::bars(
        &format!("Each link's share of a cache of {}", Size(size.cache)),
        &Axis::linear("share of the bytes stored")
            .with_format(|part| format!("{:.0}%", part * 100.0)),
        &[
            bars("MIN-COST", &size.min_cost),
            bars("MAX-HIT", &size.max_hit),
        ],
    )
}

fn point<X>(x: X, y: f64) -> DataPoint<X> {
    DataPoint { x, y, margin: 0.0 }
}

/// Wraps each text in a `tag` element.
fn elements(tag: &str, texts: &[impl AsRef<str>]) -> String {
    let element = |text: &str| format!("<{tag}>{}</{tag}>", escape(text));
    texts.iter().map(|text| element(text.as_ref())).collect()
}

const HEAD: &str = r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>What a cache would save</title>
<style>
body { max-width: 46rem; margin: 2rem auto; padding: 0 1rem; color: #222; background: #fff;
       font: 16px/1.5 system-ui, sans-serif; }
h2 { margin-top: 2.5rem; font-size: 1.15rem; }
p { margin: .4rem 0; overflow-wrap: anywhere; }
svg { display: block; max-width: 100%; height: auto; margin: 1rem 0; }
div { overflow-x: auto; }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .6rem; border-bottom: 1px solid #ddd; text-align: right; white-space: nowrap; }
th:first-child, td:first-child { text-align: left; }
</style>
<h1>What a cache would save</h1>"#;
