//! Writes a plan as one HTML page, with no scripts and nothing to fetch.

use quick_xml::escape::escape;

use super::notes;
use super::report::{Report, Section};
use crate::config::units::Size;
use crate::lab::plan::{AtSize, Placed, Plan};
use crate::lab::plot::{self, Axis, Point, Series};

pub fn page(report: &Report, plan: &Plan) -> String {
    [
        HEAD.to_owned(),
        each("p", &report.summary),
        section(&report.bills, &bills_plot(plan)),
        section(&report.links, ""),
        section(&report.placements, &shares_plot(plan)),
        each("h2", &[notes::TITLE]),
        format!("<ul>{}</ul>\n</html>\n", each("li", &report.notes)),
    ]
    .join("\n")
}

fn section(section: &Section, plot: &str) -> String {
    let (title, remarks) = (each("h2", &[&section.title]), each("p", &section.remarks));
    let rows = section.rows.iter().enumerate().map(|(index, row)| {
        let cells = each(if index == 0 { "th" } else { "td" }, row);
        format!("<tr>{cells}</tr>\n")
    });
    let rows: String = rows.collect();
    format!("{title}\n{remarks}\n{plot}\n<div><table>\n{rows}</table></div>")
}

fn bills_plot(plan: &Plan) -> String {
    let line = |name: &str, cost: &dyn Fn(&AtSize) -> f64| Series {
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
    let sizes = Axis::log("cache size").written(|bytes| Size(bytes.round() as u64).to_string());
    let bill = Axis::linear(format!("bill {}", plan.currency));
    plot::lines("The bill by cache size", &sizes, &bill, &series)
}

/// Plots the cache size at which the two goals differ most. Empty if there is only one link.
fn shares_plot(plan: &Plan) -> String {
    let gap = |size: &&AtSize| size.max_hit.cost - size.min_cost.cost;
    let widest = plan.sizes.iter().max_by(|a, b| gap(a).total_cmp(&gap(b)));
    let Some(size) = widest.filter(|_| plan.no_cache.links.len() > 1) else {
        return String::new();
    };
    let bars = |name: &str, placed: &Placed| Series {
        name: name.to_owned(),
        points: (plan.no_cache.links.iter())
            .map(|link| point(link.name.to_string(), placed.shares[&link.name]))
            .collect(),
    };
    plot::bars(
        &format!("Each link's share of a cache of {}", Size(size.cache)),
        &Axis::linear("share of the bytes stored").written(|part| format!("{:.0}%", part * 100.0)),
        &[
            bars("MIN-COST", &size.min_cost),
            bars("MAX-HIT", &size.max_hit),
        ],
    )
}

fn point<X>(x: X, y: f64) -> Point<X> {
    Point { x, y, margin: 0.0 }
}

/// Wraps each text in a `tag` element.
fn each(tag: &str, texts: &[impl AsRef<str>]) -> String {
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
