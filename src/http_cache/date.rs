//! Reads HTTP dates (RFC 9110 §5.6.7).
//!
//! `httpdate` formats dates, but its parser is too strict for a cache: RFC 9111 §4.2 asks for
//! case-insensitive matching, and a wrong weekday does not make the date unusable.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::{HeaderMap, HeaderName, HeaderValue};
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::syntax;

/// Parses a date header. `now` determines the century of a two-digit year.
pub fn from_header(headers: &HeaderMap, name: HeaderName, now: SystemTime) -> Option<SystemTime> {
    parse(syntax::single(headers, name)?.as_bytes(), now)
}

pub fn parse(text: &[u8], now: SystemTime) -> Option<SystemTime> {
    let text = text.trim_ascii();
    let (weekday, rest) = text.split_at(text.iter().position(|byte| !byte.is_ascii_alphabetic())?);
    let layout = LAYOUTS
        .into_iter()
        .find(|layout| matches_layout(rest, layout))?;
    let is_weekday = |name: &&str| {
        weekday.eq_ignore_ascii_case(name.as_bytes())
            || weekday.eq_ignore_ascii_case(&name.as_bytes()[..3])
    };
    WEEKDAYS.into_iter().find(is_weekday)?;

    let part = |letter| Some(&rest[layout.find(letter)?..=layout.rfind(letter)?]);
    let number = |letter| syntax::number(part(letter)?.trim_ascii_start());
    let small = |letter| i8::try_from(number(letter)?).ok();
    let month = part('b')?;
    let (month, _) = (1..)
        .zip(MONTHS)
        .find(|(_, name)| month.eq_ignore_ascii_case(name.as_bytes()))?;
    let mut year = i16::try_from(number('y')?).ok()?;
    if part('y')?.len() == 2 {
        year = full_year(year, now)?;
    }
    let second = small('s').map(|second| if second == 60 { 59 } else { second })?;
    let civil = DateTime::new(
        year,
        month,
        small('d')?,
        small('h')?,
        small('m')?,
        second,
        0,
    )
    .ok()?;
    let since_epoch = civil.duration_since(DateTime::constant(1970, 1, 1, 0, 0, 0, 0));
    UNIX_EPOCH.checked_add(Duration::try_from(since_epoch).unwrap_or_default())
}

pub fn format(time: SystemTime) -> HeaderValue {
    let text = httpdate::fmt_http_date(time.max(UNIX_EPOCH));
    HeaderValue::try_from(text).expect("a date is ASCII")
}

/// Whether `text` matches `layout`, in which lower-case letters are placeholders.
fn matches_layout(text: &[u8], layout: &str) -> bool {
    let fits = |(byte, wanted): (&u8, u8)| {
        wanted.is_ascii_lowercase() || byte.eq_ignore_ascii_case(&wanted)
    };
    text.len() == layout.len() && text.iter().zip(layout.bytes()).all(fits)
}

/// The latest year that ends in these two digits and is at most 50 years in the future.
fn full_year(last_digits: i16, now: SystemTime) -> Option<i16> {
    let latest = Offset::UTC
        .to_datetime(Timestamp::try_from(now).ok()?)
        .year()
        + 50;
    Some(latest - (latest - last_digits).rem_euclid(100))
}

/// What follows the weekday in IMF-fixdate, RFC 850 and asctime dates.
const LAYOUTS: [&str; 3] = [
    ", dd bbb yyyy hh:mm:ss GMT",
    ", dd-bbb-yy hh:mm:ss GMT",
    " bbb dd hh:mm:ss yyyy",
];
const WEEKDAYS: [&str; 7] = [
    "Monday",
    "Tuesday",
    "Wednesday",
    "Thursday",
    "Friday",
    "Saturday",
    "Sunday",
];
const MONTHS: [&str; 12] = [
    "Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec",
];
