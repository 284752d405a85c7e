//! Says what a plan's figures leave out.

use indicatif::HumanCount;

use crate::config::ProxyConfig;
use crate::config::units::Size;
use crate::plan::{CapacityPlan, Uncacheable, is_monthly};
use crate::policy::Kind;

pub const TITLE: &str = "Limits of this estimate";

pub fn notes(plan: &CapacityPlan, config: &ProxyConfig) -> Vec<String> {
    let mut notes = Vec::from(
        [
            "A log does not show cacheability. Each complete GET is taken to stay fresh until its size \
         changes. Private and short-lived responses make the real saving smaller.",
            "Each cache starts empty, so a longer log shows a larger saving.",
            "Uploads, TLS and retries are billed too, and are not in a log.",
        ]
        .map(String::from),
    );
    let reasons = plan.uncacheable.iter().map(|(&reason, volume)| {
        let (requests, bytes) = (HumanCount(volume.requests), Size(volume.bytes).rounded());
        format!("{} ({requests}, {bytes})", describe(reason))
    });
    let reasons = reasons.reduce(|list, reason| list + "; " + &reason);
    notes.extend(reasons.map(|reasons| format!("Billed in full with any cache: {reasons}.")));
    if plan.requests_without_host > 0 && config.origins.len() > 1 {
        notes.push(format!(
            "The log names no host for {} requests, so they take the route of `*`. Name it with --host.",
            HumanCount(plan.requests_without_host)
        ));
    }
    if config.links.iter().any(|link| is_monthly(&link.tariff)) {
        notes.push(format!(
            "Fees, allowances, tiers and caps are scaled to the log's \
             {:.3} months.{}",
            plan.months,
            if plan.is_short() {
                " Less than a day is a poor sample of a month."
            } else {
                ""
            },
        ));
    }
    if plan.no_cache.bytes_over_cap > 0 {
        notes.push(format!(
            "With no cache, {} are requested while every link is at its cap. The proxy would \
             refuse them; here they are billed to the route's first link.",
            Size(plan.no_cache.bytes_over_cap).rounded()
        ));
    }
    let (policy, default) = (config.cache.policy.kind, Kind::default());
    if policy != default {
        notes.push(format!(
            "The config chooses `{policy}`; the default, `{default}`, usually saves more."
        ));
    }
    if plan.no_cache.cost == 0.0 {
        notes.push("All of this traffic is free; `farthing check` shows the routes.".to_owned());
    }
    notes
}

fn describe(reason: Uncacheable) -> &'static str {
    match reason {
        Uncacheable::Tunnel => "HTTPS tunnels",
        Uncacheable::Method => "methods other than GET",
        Uncacheable::Status => "errors, redirects and revalidations",
        Uncacheable::UnknownRange => "partial responses whose range is not logged",
        Uncacheable::HiddenQuery => "URLs whose query is not logged",
        Uncacheable::Forbidden => "responses that may not be stored",
        Uncacheable::Bypass => "hosts with `bypass`",
        Uncacheable::Url => "URLs that farthing does not serve",
    }
}
