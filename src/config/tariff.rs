//! Reads `[billing]` and the keys of a link that say what it charges.
//!
//! Invariant: every key of a tariff that is accepted can affect the bill or the routing.

use std::collections::BTreeSet;

use jiff::civil::Time;
use jiff::tz::TimeZone;

use super::error::UnlocatedError;
use super::table::TomlTable;
use super::units::{Size, parse_count, parse_number, parse_size};
use super::{LinkConfig, ProxyConfig};
use crate::billing::{
    Billing, Contract, GB, Hours, LinkId, MILLION, Money, Percentile, Tariff, Tier,
};

impl ProxyConfig {
    /// Each link's name and tariff, by `LinkId`.
    pub fn contracts(&self) -> Vec<Contract> {
        let lists = self.partial_link_lists();
        let mut lists_with = vec![Vec::new(); self.links.len()];
        for (index, list) in lists.iter().enumerate() {
            list.iter().for_each(|link| lists_with[link.0].push(index));
        }
        let alternatives = |id: LinkId| {
            let indexes = &lists_with[id.0];
            let mut others = match indexes.first() {
                Some(&first) => lists[first].to_vec(),
                None => (0..self.links.len()).map(LinkId).collect(),
            };
            let is_in = |other: LinkId, index| lists_with[other.0].binary_search(index).is_ok();
            others.retain(|&other| other != id && indexes.iter().all(|it| is_in(other, it)));
            others
        };
        let contract = |(index, link): (usize, &LinkConfig)| Contract {
            name: link.name.clone(),
            tariff: link.tariff.clone(),
            // They matter only to a link whose traffic moves elsewhere at some volume.
            alternatives: match link.tariff.allowance > 0 || link.tariff.cap.is_some() {
                true => alternatives(LinkId(index)),
                false => Vec::new(),
            },
        };
        self.links.iter().enumerate().map(contract).collect()
    }

    /// The distinct lists of links of those origins that may not use every link.
    fn partial_link_lists(&self) -> Vec<&[LinkId]> {
        let lists = self.origins.iter().map(|origin| &*origin.links);
        let partial = lists.filter(|list| list.len() < self.links.len());
        Vec::from_iter(BTreeSet::from_iter(partial))
    }
}

pub(super) fn billing(table: &mut TomlTable) -> Result<Billing, UnlocatedError> {
    let default = Billing::default();
    Ok(Billing {
        currency: table
            .value("currency", parse_currency)?
            .unwrap_or(default.currency),
        day: table.value("day", parse_day)?.unwrap_or(default.day),
        time_zone: table
            .value("time_zone", parse_time_zone)?
            .unwrap_or(default.time_zone),
        second_of_waiting: table
            .value("second_of_waiting", parse_cost)?
            .unwrap_or_default(),
    })
}

/// The tariff of the default link, which is used when the config has no `[[link]]`.
pub(super) fn default_tariff() -> Tariff {
    Tariff::per_gb(Money::ONE)
}

pub(super) fn tariff(table: &mut TomlTable) -> Result<Tariff, UnlocatedError> {
    let per_byte = byte_price(table, "")?;
    let allowance = table.value("allowance", parse_size)?.unwrap_or(0);
    let cap = table.value("cap", parse_size)?;
    let tariff = Tariff {
        per_month: table.value("per_month", parse_price)?.unwrap_or_default(),
        per_request: table
            .value("per_million_requests", parse_price)?
            .unwrap_or_default()
            / MILLION,
        per_byte: per_byte.unwrap_or_default(),
        upload_per_byte: byte_price(table, "upload_")?,
        allowance,
        tiers: tiers(table, allowance, cap)?,
        cap,
        hours: hours(table)?,
        percentile: percentile(table)?,
    };
    if cap.is_some_and(|cap| cap < allowance) {
        let problem = format!(
            "the link would stop within its allowance; use {} or more",
            Size(allowance)
        );
        return Err(table.error("cap", problem));
    }
    if per_byte.is_none() {
        check_without_base_price(table, &tariff)?;
    }
    Ok(tariff)
}

/// Some keys only make sense as exceptions to `per_gb`.
fn check_without_base_price(table: &TomlTable, tariff: &Tariff) -> Result<(), UnlocatedError> {
    let (key, what) = if tariff.allowance > 0 && tariff.cap != Some(tariff.allowance) {
        (
            "allowance",
            "after the allowance, or a `cap` of the same size to stop there",
        )
    } else if !tariff.tiers.is_empty() {
        ("tiers", "below the first tier")
    } else if tariff
        .hours
        .iter()
        .any(|hours| hours.per_byte != Money::ZERO)
    {
        ("hours", "of the other hours")
    } else {
        return Ok(());
    };
    Err(table.error(
        key,
        format!("the link has no `per_gb`; add one for the price {what}"),
    ))
}

fn tiers(
    link: &mut TomlTable,
    allowance: u64,
    cap: Option<u64>,
) -> Result<Vec<Tier>, UnlocatedError> {
    let mut last = None;
    link.tables("tiers", |table| {
        let per_byte = byte_price(table, "")?;
        let above = table.required("above", parse_size)?;
        let problem = match (last.replace(above), cap) {
            (Some(last), _) if above <= last => {
                format!(
                    "the tier before starts at {}; list tiers in rising order",
                    Size(last)
                )
            }
            _ if above == 0 => {
                "the first bytes cost the link's own `per_gb`; put this price there".to_owned()
            }
            _ if above <= allowance => format!(
                "the link's own `per_gb` applies after the allowance; start tiers above {}",
                Size(allowance)
            ),
            (_, Some(cap)) if above >= cap => {
                format!(
                    "the link stops at {}, before this tier; remove it or raise `cap`",
                    Size(cap)
                )
            }
            _ => {
                return Ok(Tier {
                    above,
                    per_byte: required(table, per_byte)?,
                });
            }
        };
        Err(table.error("above", problem))
    })
}

fn hours(link: &mut TomlTable) -> Result<Vec<Hours>, UnlocatedError> {
    let has_tiers = link.has("tiers");
    let mut earlier: Vec<Hours> = Vec::new();
    link.tables("hours", |table| {
        let per_byte = byte_price(table, "")?;
        let hours = Hours {
            from: table.required("from", parse_time)?,
            to: table.required("to", parse_time)?,
            per_byte: required(table, per_byte)?,
        };
        if hours.from == hours.to {
            let problem =
                "these hours end when they start; for the whole day, use the link's own `per_gb`";
            return Err(table.error("to", problem));
        }
        let overlaps = |other: &&Hours| other.contains(hours.from) || hours.contains(other.from);
        if let Some(other) = earlier.iter().find(overlaps) {
            let (from, to) = (other.from.strftime("%H:%M"), other.to.strftime("%H:%M"));
            let problem =
                format!("these hours overlap {from} to {to}; give each time of day one price");
            return Err(table.error("from", problem));
        }
        if has_tiers && hours.per_byte != Money::ZERO {
            let problem = "`tiers` prices the same bytes; beside tiers, hours can only be free";
            return Err(table.error("per_gb", problem));
        }
        earlier.push(hours);
        Ok(hours)
    })
}

fn percentile(table: &mut TomlTable) -> Result<Option<Percentile>, UnlocatedError> {
    let per_mbps = table.value("per_mbps", parse_price)?;
    let commit = table.value("commit_mbps", parse_mbps)?;
    if per_mbps.is_none() && commit.is_some() {
        return Err(table.error("commit_mbps", "the commit has no price; add `per_mbps`"));
    }
    let commit = commit.unwrap_or(0);
    Ok(per_mbps.map(|per_mbps| Percentile { per_mbps, commit }))
}

/// The price of a byte, from `per_gb` or `per_gib` after a prefix.
fn byte_price(table: &mut TomlTable, prefix: &str) -> Result<Option<Money>, UnlocatedError> {
    let (gb, gib) = (format!("{prefix}per_gb"), format!("{prefix}per_gib"));
    match (
        table.value(&gb, parse_price)?,
        table.value(&gib, parse_price)?,
    ) {
        (Some(_), Some(_)) => Err(table.error(
            &gib,
            format!("`{gb}` sets the same price; keep one of the two"),
        )),
        (Some(price), None) => Ok(Some(price / GB)),
        (None, price) => Ok(price.map(|price| price / (1 << 30))),
    }
}

fn required(table: &mut TomlTable, per_byte: Option<Money>) -> Result<Money, UnlocatedError> {
    per_byte.map_or_else(|| table.required("per_gb", parse_price), Ok)
}

fn parse_price(text: &str) -> Result<Money, String> {
    let number = parse_number(text).map_err(|error| error.to_string())?;
    // A float prints as the shortest decimal that gives it, which is what the user wrote.
    let exact = number
        .to_string()
        .parse()
        .ok()
        .filter(|_| number.abs() <= 1e12);
    exact.ok_or_else(|| format!("`{text}` is too large for a price; use a larger unit of currency"))
}

pub(super) fn parse_cost(text: &str) -> Result<Money, String> {
    match parse_price(text)? {
        cost if cost < Money::ZERO => Err(format!("`{text}` is negative; use zero or more")),
        cost => Ok(cost),
    }
}

/// Parses a rate in Mbit/s into the bytes of a five-minute sample.
fn parse_mbps(text: &str) -> Result<u64, String> {
    let rate = parse_number(text)
        .ok()
        .filter(|rate| (0.0..=1e9).contains(rate));
    rate.map(|rate| (rate * Percentile::MBPS as f64).round() as u64)
        .ok_or_else(|| format!("`{text}` is not a rate in Mbit/s; write a number, such as 100"))
}

fn parse_time(text: &str) -> Result<Time, String> {
    let on_the_clock = || {
        let (hour, minute) = text.trim().split_once(':')?;
        let minute = minute
            .split_once(":00")
            .filter(|(_, rest)| rest.is_empty())
            .map_or(minute, |(minute, _)| minute);
        match (parse_count(hour).ok()?, parse_count(minute).ok()?) {
            (24, 0) => Some(Time::midnight()),
            (hour, minute) => Time::new(hour, minute, 0, 0).ok(),
        }
    };
    on_the_clock().ok_or_else(|| {
        format!("`{text}` is not a time of day; write one like \"06:30\" or \"23:00\"")
    })
}

fn parse_day(text: &str) -> Result<i8, String> {
    let day = parse_count(text).ok().filter(|day| (1..=31).contains(day));
    day.ok_or_else(|| format!("`{text}` is not a day of the month; use 1 to 31"))
}

fn parse_time_zone(text: &str) -> Result<TimeZone, String> {
    TimeZone::get(text.trim()).map_err(|_| {
        format!("`{text}` is not in this system's time zone database; write a name like Europe/Lisbon or UTC")
    })
}

fn parse_currency(text: &str) -> Result<String, String> {
    if text.chars().count() > 16 || text.contains(char::is_control) {
        return Err("this is only a label for reports; write a short one, such as USD".to_owned());
    }
    Ok(text.trim().to_owned())
}

#[cfg(test)]
mod tests;
