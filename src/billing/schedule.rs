//! Picks the cheapest time for a fetch that can be deferred.

use jiff::civil::Date;
use jiff::{ToSpan, ZonedDateTime};

use super::amount::Money;
use super::quote::Quote;
use super::tariff::Tariff;

/// The earliest time in the coming day at which a byte is cheapest on any of these links. Each link
/// comes with its current marginal price, used for the whole day if its tariff has no `hours`.
pub fn cheapest_time<'a>(
    links: impl Iterator<Item = (&'a Tariff, Quote)>,
    now: &ZonedDateTime,
) -> ZonedDateTime {
    let offers = links.flat_map(|(tariff, quote)| {
        let changes = tariff.hours.iter().flat_map(|hours| [hours.from, hours.to]);
        let moments = changes.filter_map(|time| {
            let on = |date: Date| {
                date.to_datetime(time)
                    .to_zoned_datetime(now.time_zone().clone())
                    .ok()
            };
            on(now.date())
                .filter(|today| today > now)
                .or_else(|| on(now.date().checked_add(1.day()).ok()?))
        });
        moments.chain([now.clone()]).map(move |moment| {
            let price = match tariff.hours.is_empty() {
                true => quote.per_byte,
                false => tariff.price_at(moment.time()).unwrap_or(Money::ZERO),
            };
            (price, moment)
        })
    });
    offers
        .min()
        .map_or_else(|| now.clone(), |(_, moment)| moment)
}

#[cfg(test)]
mod tests {
    use jiff::civil::time;

    use super::*;
    use crate::billing::Hours;

    #[test]
    fn a_fetch_waits_only_for_a_lower_price() {
        let price = |per_gb: f64| Tariff::per_gb(Money::from_f64(per_gb)).per_byte;
        let with_hours = |from, to, per_gb| Tariff {
            per_byte: price(2.0),
            hours: vec![Hours {
                from: time(from, 0, 0, 0),
                to: time(to, 0, 0, 0),
                per_byte: price(per_gb),
            }],
            ..Tariff::default()
        };
        let (night, peak, flat) = (
            with_hours(23, 5, 0.5),
            with_hours(9, 17, 9.0),
            Tariff::default(),
        );
        let cases = [
            (vec![(&night, 2.0)], "01T12:00", "01T23:00"),
            (vec![(&night, 0.5)], "01T03:00", "01T03:00"),
            (vec![(&night, 2.0)], "01T05:00", "01T23:00"),
            (vec![(&peak, 9.0)], "01T12:00", "01T17:00"),
            (vec![(&peak, 2.0)], "01T18:00", "01T18:00"),
            (vec![(&night, 2.0), (&flat, 1.0)], "01T12:00", "01T23:00"),
            (vec![(&night, 2.0), (&flat, 0.5)], "01T12:00", "01T12:00"),
        ];
        let at = |text: &str| {
            format!("2026-03-{text}+02:00[+02:00]")
                .parse::<ZonedDateTime>()
                .unwrap()
        };
        for (links, now, expected) in cases {
            let quoted = links.iter().map(|&(tariff, per_gb)| {
                (
                    tariff,
                    Quote {
                        per_byte: price(per_gb),
                        ..Quote::default()
                    },
                )
            });
            assert_eq!(cheapest_time(quoted, &at(now)), at(expected), "at {now}");
        }
    }
}
