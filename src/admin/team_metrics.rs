//! The metrics by team. They are for the billing period, and in a cluster for all nodes together.

use super::exposition::MetricsWriter;
use crate::billing::{SpenderRow, TeamStatement};

pub fn write(out: &mut MetricsWriter, statement: &TeamStatement) {
    for (name, help, value) in GAUGES {
        out.gauge(name, help);
        for team in &statement.teams {
            if let Some(value) = value(team) {
                out.sample(&[("team", &team.name)], value);
            }
        }
    }
}

type TeamGauge = (&'static str, &'static str, fn(&SpenderRow) -> Option<f64>);

const GAUGES: [TeamGauge; 9] = [
    (
        "team_cost",
        "What the fetches that a team started in this period cost.",
        |team| Some(team.cost),
    ),
    (
        "team_saved",
        "What a team's hits in this period would have cost.",
        |team| Some(team.saved),
    ),
    (
        "team_share",
        "A team's part of this period's bill.",
        |team| Some(team.share),
    ),
    (
        "team_fetched_bytes",
        "The bytes of the fetches that a team started in this period.",
        |team| Some(team.traffic.bytes() as f64),
    ),
    (
        "team_cached_bytes",
        "The bytes that a team got from the cache in this period.",
        |team| Some(team.bytes_from_cache as f64),
    ),
    ("team_budget", "A team's budget, if it has one.", |team| {
        team.budget
    }),
    (
        "team_quota_bytes",
        "A team's quota, if it has one.",
        |team| Some(team.quota? as f64),
    ),
    (
        "team_quota_used_bytes",
        "The bytes that count towards a team's quota.",
        |team| team.quota.map(|_| team.quota_bytes_used as f64),
    ),
    (
        "team_limit_used_ratio",
        "The fraction used of a team's budget or quota. With `each`, the highest of its people.",
        |team| team.limit_used,
    ),
];
