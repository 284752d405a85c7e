//! Billing periods, and where an instant falls in one.

use jiff::civil::{Date, Time};
use jiff::tz::TimeZone;
use jiff::{Timestamp, ToSpan};
use serde::{Deserialize, Serialize};

use super::amount::Money;

/// The billing settings that apply to every link.
#[derive(Clone, Debug, PartialEq)]
pub struct Billing {
    /// A label for reports; may be empty. Nothing is converted.
    pub currency: String,
    /// The day of the month on which a period starts. A shorter month uses its last day.
    pub day: i8,
    pub time_zone: TimeZone,
    /// What it is worth to get one response a second sooner.
    pub second_of_waiting: Money,
}

impl Default for Billing {
    fn default() -> Self {
        Self {
            currency: String::new(),
            day: 1,
            time_zone: TimeZone::UTC,
            second_of_waiting: Money::ZERO,
        }
    }
}

impl Billing {
    /// The period that contains `now`.
    pub fn period(&self, now: Timestamp) -> Period {
        let today = self.time_zone.to_datetime(now).date();
        let months = if self.billing_day(today, 0) <= today {
            0
        } else {
            -1
        };
        let first_day = self.billing_day(today, months);
        let next = self.billing_day(today, months + 1);
        Period {
            first_day,
            last_day: next.saturating_sub(1.day()),
            start: self.start_of(first_day),
            end: self.start_of(next),
        }
    }

    /// The billing day of the month that is `months` after that of `date`.
    fn billing_day(&self, date: Date, months: i8) -> Date {
        let month = date.first_of_month().saturating_add(months.months());
        Date::new(month.year(), month.month(), self.day).unwrap_or(month.last_of_month())
    }

    fn start_of(&self, day: Date) -> Timestamp {
        day.to_zoned_datetime(self.time_zone.clone())
            .map_or(Timestamp::MAX, |start| start.timestamp())
    }
}

/// The month that one invoice covers.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub struct Period {
    pub first_day: Date,
    pub last_day: Date,
    pub start: Timestamp,
    /// The first instant of the next period.
    pub end: Timestamp,
}

impl Period {
    /// The number of five-minute samples in the period.
    pub fn slots(&self) -> u64 {
        slot(self.end).abs_diff(slot(self.start))
    }
}

/// An instant, with the billing period and time of day that prices depend on.
#[derive(Clone, Copy, Debug)]
pub struct PeriodTime {
    pub now: Timestamp,
    /// The time of day in the billing time zone.
    pub time: Time,
    pub period: Period,
    /// When metering began: the start of the period, unless the proxy first ran later.
    pub since: Timestamp,
}

impl PeriodTime {
    /// The index of the five-minute slot that contains this instant.
    pub fn slot(&self) -> i64 {
        slot(self.now)
    }

    /// How much of the slot has passed, from 0 to 1.
    pub fn slot_progress(&self) -> f64 {
        self.now.as_second().rem_euclid(SLOT_SECONDS) as f64 / SLOT_SECONDS as f64
    }

    /// The slots left in the period, including the current one.
    pub fn slots_left(&self) -> u64 {
        (slot(self.period.end) - self.slot()).max(1).unsigned_abs()
    }

    /// The slots that have been metered, this one included.
    pub fn slots_metered(&self) -> u64 {
        (self.slot() - slot(self.since)).max(0).unsigned_abs() + 1
    }

    /// The traffic still to come in the period, as a multiple of that so far. Less than an hour
    /// counts as an hour, so that one download at start-up is not taken for the steady rate.
    pub fn remaining_ratio(&self) -> f64 {
        let passed = self.now.duration_since(self.since).as_secs().max(3600);
        self.period.end.duration_since(self.now).as_secs().max(0) as f64 / passed as f64
    }
}

fn slot(instant: Timestamp) -> i64 {
    instant.as_second().div_euclid(SLOT_SECONDS)
}

pub const SLOT_SECONDS: i64 = 300;
