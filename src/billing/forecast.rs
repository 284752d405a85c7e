//! Forecasts each link's cost at the end of the period, if traffic continues at its rate so far.

use super::amount::Money;
use super::meters::LinkMeters;
use super::period::PeriodTime;
use super::tariff::Contract;

/// The forecast costs, in the order of `links`.
pub fn forecast(meters: &LinkMeters, links: &[Contract], at: &PeriodTime) -> Vec<Money> {
    let by_end = |link| meters.meter(link).forecast_counted(at);
    let mut counted: Vec<u64> = links.iter().map(by_end).collect();
    // Traffic beyond a cap, or beyond an allowance with an expensive overage, will be routed to
    // another link.
    let quotes = meters.quotes(links, at);
    for (index, link) in links.iter().enumerate() {
        let running = link.alternatives.iter();
        let running =
            running.filter_map(|other| Some((quotes.get(other.0)?.ok()?.per_byte, other.0)));
        let Some((price, alternative)) = running.min() else {
            continue;
        };
        let tariff = &link.tariff;
        let leaves_at_allowance = tariff.allowance > 0 && price < tariff.mean_price().0;
        let limit = if leaves_at_allowance {
            tariff.allowance
        } else {
            tariff.cap.unwrap_or(u64::MAX)
        };
        let excess = counted[index].saturating_sub(limit.max(meters.meter(link).counted));
        counted[index] -= excess;
        counted[alternative] = counted[alternative].saturating_add(excess);
    }
    let cost = |(link, counted): (&Contract, u64)| {
        meters.meter(link).forecast_cost(&link.tariff, counted, at)
    };
    links.iter().zip(counted).map(cost).collect()
}
