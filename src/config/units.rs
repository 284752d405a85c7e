//! Sizes, durations and numbers as people write them, for the config and the command line.
//!
//! Invariant: `Size` and `Span` print one canonical form for each value, which parses back to it.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

/// A number of bytes, printed exactly: `256 MiB`, `1.5 GB`.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct Size(pub u64);

impl Size {
    /// Rounds down, for a computed size that would otherwise print as a long number of bytes.
    pub fn whole_mebibytes(bytes: u64) -> Self {
        Self(bytes >> 20 << 20)
    }
}

/// A length of time, printed exactly: `500ms`, `1h30m`.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct Span(pub Duration);

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum UnitError {
    #[error("`{text}` is not {wanted}")]
    Malformed { text: String, wanted: &'static str },
    #[error("`{0}` is negative; use zero or more")]
    Negative(String),
    #[error("`{0}` is too large; use a smaller value")]
    TooLarge(String),
    #[error("`{0}` has a comma, which could mean two things; write 1.5 or 1500")]
    Comma(String),
    #[error("`{0}` is not a whole number of bytes; add a unit, such as MiB or GB")]
    FractionalBytes(String),
    #[error("`{unit}` is not a known unit; choose from {known}")]
    UnknownUnit { unit: String, known: String },
}

/// Reads bytes from `1048576`, `512mb`, `1.5 GiB` or `2G`. Case is ignored, and only a unit with
/// an `i` is binary.
pub fn parse_size(text: &str) -> Result<u64, UnitError> {
    let mut rest = unsigned(text)?;
    let (amount, unit) = take_term(&mut rest)
        .filter(|_| rest.is_empty())
        .ok_or_else(|| malformed(text, "a size; write one like 256MiB or 1.5 GB"))?;
    let lower = unit.to_ascii_lowercase();
    let stem = ["bytes", "byte", "b", ""]
        .iter()
        .find_map(|end| lower.strip_suffix(end));
    let (_, bytes) = SIZE_UNITS
        .iter()
        .find(|(name, _)| name.to_ascii_lowercase().strip_suffix('b') == stem)
        .ok_or_else(|| unknown_unit(unit, SIZE_UNITS.iter().map(|unit| unit.0)))?;
    if *bytes == 1 && amount.times(1000).is_some_and(|parts| parts % 1000 != 0) {
        return Err(UnitError::FractionalBytes(text.to_owned()));
    }
    amount.times(*bytes).ok_or_else(|| too_large(text))
}

/// Reads `10s`, `1.5 hours`, `1h30m`, or a bare number of seconds. At most 100 years, so that
/// adding the result to a clock cannot overflow.
pub fn parse_duration(text: &str) -> Result<Duration, UnitError> {
    let mut rest = unsigned(text)?;
    let mut total: Option<u64> = None;
    while total.is_none() || !rest.is_empty() {
        let (amount, unit) = take_term(&mut rest)
            .filter(|(_, unit)| !unit.is_empty() || (total.is_none() && rest.is_empty()))
            .ok_or_else(|| malformed(text, "a duration; write one like 10s, 5m or 1h30m"))?;
        // A capital M is a month to nginx and systemd.
        let (_, nanos) = TIME_UNITS
            .iter()
            .find(|(names, _)| unit != "M" && names.iter().any(|n| n.eq_ignore_ascii_case(unit)))
            .ok_or_else(|| unknown_unit(unit, TIME_UNITS.iter().map(|unit| unit.0[0])))?;
        let sum = (amount.times(*nanos))
            .and_then(|term| term.checked_add(total.unwrap_or(0)))
            .filter(|&sum| sum <= 100 * 365 * DAY);
        total = Some(sum.ok_or_else(|| too_large(text))?);
    }
    Ok(Duration::from_nanos(total.unwrap_or(0)))
}

/// Reads a finite number of either sign.
pub fn parse_number(text: &str) -> Result<f64, UnitError> {
    match text.trim().parse::<f64>() {
        Ok(number) if number.is_finite() => Ok(number),
        _ if text.contains(',') => Err(UnitError::Comma(text.to_owned())),
        _ => Err(malformed(text, "a finite number; write one like 1 or 0.09")),
    }
}

/// Reads a whole number, zero or more.
pub fn parse_count<T: TryFrom<u64>>(text: &str) -> Result<T, UnitError> {
    let digits = unsigned(text)?;
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(malformed(text, "a whole number; write one like 100"));
    }
    let count = digits.parse::<u64>().ok();
    (count.and_then(|count| count.try_into().ok())).ok_or_else(|| too_large(text))
}

impl FromStr for Size {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        parse_size(text).map(Self)
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hundredths = u128::from(self.0) * 100;
        let exact = |&(_, unit): &(_, u64)| self.0 >= unit && hundredths % u128::from(unit) == 0;
        let (name, unit) = SIZE_UNITS.into_iter().rfind(exact).unwrap_or(SIZE_UNITS[0]);
        let hundredths = hundredths / u128::from(unit);
        let number = format!("{}.{:02}", hundredths / 100, hundredths % 100);
        let number = number.trim_end_matches('0').trim_end_matches('.');
        f.pad(&format!("{number} {name}"))
    }
}

impl Size {
    /// Three significant figures in decimal units, as on an invoice: `1.23 GB`.
    pub fn rounded(self) -> String {
        let mut amount = self.0 as f64;
        let mut unit = "B";
        for larger in ["kB", "MB", "GB", "TB", "PB"] {
            if amount >= 999.5 {
                (amount, unit) = (amount / 1000.0, larger);
            }
        }
        let decimals = match amount {
            ..9.995 if unit != "B" => 2,
            ..99.95 if unit != "B" => 1,
            _ => 0,
        };
        format!("{amount:.decimals$} {unit}")
    }
}

impl FromStr for Span {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        parse_duration(text).map(Self)
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut left = self.0.as_nanos();
        let mut text = String::new();
        for &(names, unit) in TIME_UNITS.iter().filter(|(_, unit)| *unit <= DAY) {
            let unit = u128::from(unit);
            if left >= unit {
                text += &format!("{}{}", left / unit, names[0]);
                left %= unit;
            }
        }
        f.pad(if text.is_empty() { "0s" } else { &text })
    }
}

/// `digits` × 10^`exponent`, so that `1.1 GB` is exact.
#[derive(Clone, Copy)]
struct Decimal {
    digits: u128,
    exponent: i32,
}

impl Decimal {
    fn parse(text: &str) -> Option<Self> {
        let text = text.replace('_', "");
        let (number, exponent) = text.split_once(['e', 'E']).unwrap_or((&text, "0"));
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let exponent = i32::from(exponent.parse::<i16>().ok()?);
        Some(Self {
            digits: format!("{whole}{fraction}").parse().ok()?,
            exponent: exponent - i32::from(u8::try_from(fraction.len()).ok()?),
        })
    }

    /// Rounds down. `None` on overflow.
    fn times(self, unit: u64) -> Option<u64> {
        let product = self.digits.checked_mul(unit.into())?;
        let scale = 10u128.checked_pow(self.exponent.unsigned_abs());
        let scaled = match self.exponent {
            0.. => product.checked_mul(scale?)?,
            _ => scale.map_or(0, |scale| product / scale),
        };
        scaled.try_into().ok()
    }
}

/// Takes a number, and the letters after it, from the front of `rest`.
fn take_term<'a>(rest: &mut &'a str) -> Option<(Decimal, &'a str)> {
    let is_digit = |c: char| c.is_ascii_digit() || matches!(c, '.' | '_');
    let mut after = rest.trim_start_matches(is_digit);
    if let Some(exponent) = after.strip_prefix(['e', 'E']) {
        let digits = exponent.strip_prefix(['+', '-']).unwrap_or(exponent);
        if digits.starts_with(is_digit) {
            after = digits.trim_start_matches(is_digit);
        }
    }
    let amount = Decimal::parse(rest.strip_suffix(after)?)?;
    let after = after.trim_start();
    let end = after.trim_start_matches(char::is_alphabetic);
    *rest = end.trim_start();
    Some((amount, after.strip_suffix(end)?))
}

fn unsigned(text: &str) -> Result<&str, UnitError> {
    match text.trim() {
        text if text.starts_with(['-', '−']) => Err(UnitError::Negative(text.to_owned())),
        text if text.contains(',') => Err(UnitError::Comma(text.to_owned())),
        text => Ok(text.strip_prefix('+').unwrap_or(text)),
    }
}

fn malformed(text: &str, wanted: &'static str) -> UnitError {
    let text = text.to_owned();
    UnitError::Malformed { text, wanted }
}

fn too_large(text: &str) -> UnitError {
    UnitError::TooLarge(text.to_owned())
}

fn unknown_unit<'a>(unit: &str, known: impl Iterator<Item = &'a str>) -> UnitError {
    UnitError::UnknownUnit {
        unit: unit.to_owned(),
        known: known.collect::<Vec<_>>().join(", "),
    }
}

/// In order of size.
const SIZE_UNITS: [(&str, u64); 11] = [
    ("B", 1),
    ("kB", 1000),
    ("KiB", 1 << 10),
    ("MB", 1000u64.pow(2)),
    ("MiB", 1 << 20),
    ("GB", 1000u64.pow(3)),
    ("GiB", 1 << 30),
    ("TB", 1000u64.pow(4)),
    ("TiB", 1 << 40),
    ("PB", 1000u64.pow(5)),
    ("PiB", 1 << 50),
];

const SECOND: u64 = 1_000_000_000;
const DAY: u64 = 86_400 * SECOND;

/// In nanoseconds, the longest first. The first name is the one printed.
const TIME_UNITS: [(&[&str], u64); 9] = [
    (&["y", "year", "years"], 365 * DAY),
    (&["w", "week", "weeks"], 7 * DAY),
    (&["d", "day", "days"], DAY),
    (&["h", "hr", "hrs", "hour", "hours"], 3600 * SECOND),
    (&["m", "min", "mins", "minute", "minutes"], 60 * SECOND),
    (&["s", "", "sec", "secs", "second", "seconds"], SECOND),
    (&["ms", "msec", "millisecond", "milliseconds"], 1_000_000),
    (&["us", "µs"], 1000),
    (&["ns"], 1),
];
