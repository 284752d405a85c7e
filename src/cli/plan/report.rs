//! Formats a plan as text and tables, for both the terminal and the HTML report.

use std::fmt;

use indicatif::HumanCount;

use super::{LogFileSummary, notes};
use crate::cli::output::Table;
use crate::config::ProxyConfig;
use crate::config::units::Size;
use crate::plan::{CacheSizeResult, CapacityPlan, ReplayResult};

pub struct PlanReport {
    /// What was read.
    pub summary: Vec<String>,
    pub bills: ReportSection,
    pub placements: ReportSection,
    pub links: ReportSection,
    /// What the figures leave out.
    pub notes: Vec<String>,
}

pub struct ReportSection {
    pub title: String,
    /// The first row holds the headings.
    pub rows: Vec<Vec<String>>,
    pub remarks: Vec<String>,
}

impl PlanReport {
    pub fn new(plan: &CapacityPlan, logs: &[LogFileSummary], config: &ProxyConfig) -> Self {
        Self {
            summary: summary(plan, logs),
            bills: bills(plan),
            placements: placements(plan),
            links: links(plan),
            notes: notes::notes(plan, config),
        }
    }
}

impl fmt::Display for PlanReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.summary.join("\n"))?;
        for ReportSection {
            title,
            rows,
            remarks,
        } in [&self.bills, &self.links, &self.placements]
        {
            let mut table = Table::new(&rows[0]);
            rows[1..].iter().for_each(|row| table.row(row));
            write!(f, "\n{title}\n{table}")?;
            remarks
                .iter()
                .try_for_each(|remark| writeln!(f, "{remark}"))?;
        }
        writeln!(f, "\n{}", notes::TITLE)?;
        self.notes
            .iter()
            .try_for_each(|note| writeln!(f, "- {note}"))
    }
}

fn summary(plan: &CapacityPlan, logs: &[LogFileSummary]) -> Vec<String> {
    let mut lines = Vec::new();
    for LogFileSummary { file, reading } in logs {
        let mut line = format!("{file}: {} lines", HumanCount(reading.lines));
        line.extend(reading.format.map(|format| format!(" in {format} format")));
        if reading.not_fetched > 0 {
            line += &format!(
                "; {} never reached an origin",
                HumanCount(reading.not_fetched)
            );
        }
        if reading.cut_short {
            line += "; the compressed file is truncated";
        }
        if let Some(first) = &reading.first_unreadable {
            line += &format!(
                "; {} unreadable, such as {first}",
                HumanCount(reading.unreadable)
            );
        }
        lines.push(line);
    }
    let [start, end] = [plan.start, plan.end].map(|time| time.strftime("%Y-%m-%d %H:%M"));
    let length = match plan.end.duration_since(plan.start).as_secs_f64() {
        seconds @ ..120.0 => format!("{seconds} s"),
        seconds @ ..7200.0 => format!("{:.0} minutes", seconds / 60.0),
        seconds @ ..172_800.0 => format!("{:.1} hours", seconds / 3600.0),
        seconds => format!("{:.1} days", seconds / 86_400.0),
    };
    let (requests, bytes) = (HumanCount(plan.requests), Size(plan.bytes).rounded());
    lines.push(format!(
        "{requests} requests for {bytes} in {length}, {start} to {end} UTC"
    ));
    let (objects, bytes) = (
        HumanCount(plan.objects as u64),
        Size(plan.unique_bytes).rounded(),
    );
    lines.push(format!(
        "{objects} distinct objects could be cached, {bytes} in all"
    ));
    lines
}

fn bills(plan: &CapacityPlan) -> ReportSection {
    let money = money(plan);
    let row = |cache: String, lru: &ReplayResult, farthing: &ReplayResult, disk: Option<f64>| {
        vec![
            cache,
            money(lru.cost),
            money(farthing.cost),
            saving(plan.no_cache.cost, farthing.cost),
            saving(lru.cost, farthing.cost),
            percent(farthing.hit_ratio),
            disk.map_or("-".to_owned(), &money),
        ]
    };
    let mut rows = vec![
        headings(&[
            "cache",
            "with lru",
            "with farthing",
            "saved",
            "over lru",
            "hits",
            "disk",
        ]),
        row("none".to_owned(), &plan.no_cache, &plan.no_cache, None),
    ];
    rows.extend(plan.sizes.iter().map(|size| {
        row(
            Size(size.cache).to_string(),
            &size.lru,
            &size.farthing,
            Some(size.disk_cost),
        )
    }));
    rows.push(row("floor".to_owned(), &plan.floor, &plan.floor, None));
    let currency = match plan.currency.as_str() {
        "" => String::new(),
        currency => format!(" in {currency}"),
    };
    let floor = "The floor is the cost of first requests and of what cannot be cached.";
    ReportSection {
        title: format!(
            "The bill for this traffic{currency}; farthing runs {}",
            plan.policy
        ),
        rows,
        remarks: vec![floor.to_owned(), advice(plan)],
    }
}

fn advice(plan: &CapacityPlan) -> String {
    let price = format!("At {} per GB-month of disk (--disk-price)", plan.disk_price);
    let Some(best) = best(plan) else {
        return format!("{price}, no size tried saves more than it costs.");
    };
    let net = plan.no_cache.cost - best.farthing.cost - best.disk_cost;
    let mut saved = money(plan)(net);
    if !plan.is_short() {
        saved += &format!(", or {} a month", money(plan)(net / plan.months));
    }
    let beyond = if best.farthing.cost <= plan.floor.cost {
        "More disk saves nothing on this log."
    } else if plan.sizes.iter().any(|size| size.cache > best.cache) {
        "Beyond that, more disk costs more than it saves."
    } else {
        "A larger size may do better still."
    };
    format!(
        "{price}, {} is best: net of disk, it saves {saved}. {beyond}",
        Size(best.cache)
    )
}

fn links(plan: &CapacityPlan) -> ReportSection {
    let money = money(plan);
    let size = best(plan).unwrap_or(&plan.sizes[plan.sizes.len() / 2]);
    let mut rows = vec![headings(&[
        "link",
        "no cache",
        "bill",
        "with lru",
        "bill",
        "with farthing",
        "bill",
    ])];
    for (index, link) in plan.no_cache.links.iter().enumerate() {
        let mut row = vec![link.name.to_string()];
        for outcome in [&plan.no_cache, &size.lru, &size.farthing] {
            let link = &outcome.links[index];
            row.extend([Size(link.bytes).rounded(), money(link.cost)]);
        }
        rows.push(row);
    }
    ReportSection {
        title: format!("By link, with a cache of {}", Size(size.cache)),
        rows,
        remarks: Vec::new(),
    }
}

fn placements(plan: &CapacityPlan) -> ReportSection {
    let money = money(plan);
    let names: Vec<&str> = plan.no_cache.links.iter().map(|link| &*link.name).collect();
    let mut rows = vec![headings(
        &[&["cache", "goal", "bill", "hits"], &names[..]].concat(),
    )];
    // Once every repeated object fits, larger sizes give the same result.
    let is_short_of_room = |size: &&CacheSizeResult| size.max_hit.hit_ratio < plan.floor.hit_ratio;
    let shown = plan.sizes.iter().take_while(is_short_of_room).count() + 1;
    for size in plan.sizes.iter().take(shown) {
        for (goal, placed) in [("MIN-COST", &size.min_cost), ("MAX-HIT", &size.max_hit)] {
            let mut row = vec![Size(size.cache).to_string(), goal.to_owned()];
            row.extend([money(placed.cost), percent(placed.hit_ratio)]);
            row.extend(names.iter().map(|&name| percent(placed.shares[name])));
            rows.push(row);
        }
    }
    ReportSection {
        title: "Content chosen once, with the whole log known".to_owned(),
        rows,
        remarks: vec!["Under each link is its share of the bytes stored.".to_owned()],
    }
}

fn best(plan: &CapacityPlan) -> Option<&CacheSizeResult> {
    let pays = |size: &&CacheSizeResult| size.cache == plan.best_size && size.cache > 0;
    plan.sizes.iter().find(pays)
}

/// Formats amounts with enough decimals to show four significant digits of the largest.
fn money(plan: &CapacityPlan) -> impl Fn(f64) -> String {
    let magnitude = Some(plan.no_cache.cost.abs()).filter(|&cost| cost > 0.0);
    let decimals = magnitude.map_or(2.0, |cost| (3.0 - cost.log10().floor()).clamp(2.0, 18.0));
    move |amount| format!("{amount:.*}", decimals as usize)
}

fn saving(before: f64, after: f64) -> String {
    if before == 0.0 || before == after {
        "-".to_owned()
    } else {
        percent((before - after) / before.abs())
    }
}

fn percent(part: f64) -> String {
    // Adding zero turns the -0 that a rounding error leaves into 0.
    format!("{:.1}%", (part * 1000.0).round() / 10.0 + 0.0)
}

fn headings(words: &[&str]) -> Vec<String> {
    words.iter().map(ToString::to_string).collect()
}
