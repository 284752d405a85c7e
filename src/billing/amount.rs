//! The two things that the ledger adds up: money and traffic.

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, AddAssign, Div, Mul, Sub};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// An amount in units of 10^-18 of the config's currency: a byte costs far less than a cent.
#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
#[serde(into = "String", try_from = "String")]
pub struct Money(i128);

impl Money {
    pub const ZERO: Self = Self(0);
    pub const MIN_POSITIVE: Self = Self(1);
    pub const ONE: Self = Self(10_i128.pow(PLACES as u32));

    /// For estimates only. NaN is zero.
    pub fn from_f64(amount: f64) -> Self {
        Self((amount * Self::ONE.0 as f64) as i128)
    }

    /// The nearest float, so that 0.09 prints as 0.09.
    pub fn to_f64(self) -> f64 {
        self.to_string().parse().unwrap_or_default()
    }

    pub fn abs(self) -> Self {
        Self(self.0.saturating_abs())
    }

    /// For estimates only.
    pub fn scaled(self, factor: f64) -> Self {
        Self((self.0 as f64 * factor) as i128)
    }

    /// The amount times `part / whole`, rounded towards zero. Zero if `whole` is zero.
    pub fn share(self, part: u64, whole: u64) -> Self {
        let rest = Self(self.0.checked_rem(whole.into()).unwrap_or(0));
        self / whole * part + rest * part / whole
    }
}

impl Add for Money {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl AddAssign for Money {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sub for Money {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl Mul<u64> for Money {
    type Output = Self;

    fn mul(self, count: u64) -> Self {
        Self(self.0.saturating_mul(count.into()))
    }
}

/// Rounds towards zero. A division by zero gives zero.
impl Div<u64> for Money {
    type Output = Self;

    fn div(self, count: u64) -> Self {
        Self(self.0.checked_div(count.into()).unwrap_or(0))
    }
}

impl Sum for Money {
    fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
        amounts.fold(Self::ZERO, Add::add)
    }
}

/// The exact decimal, without trailing zeros.
impl fmt::Display for Money {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.0 < 0 { "-" } else { "" };
        let (size, one) = (self.0.unsigned_abs(), Self::ONE.0.unsigned_abs());
        let text = format!("{sign}{}.{:0PLACES$}", size / one, size % one);
        f.write_str(text.trim_end_matches('0').trim_end_matches('.'))
    }
}

/// Reads a plain decimal exactly. Places beyond the eighteenth are dropped.
impl FromStr for Money {
    type Err = ParseMoneyError;

    fn from_str(text: &str) -> Result<Self, ParseMoneyError> {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        let has_whole = whole.ends_with(|c: char| c.is_ascii_digit());
        if !has_whole || !fraction.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(ParseMoneyError);
        }
        let digits = format!("{whole}{fraction:0<PLACES$.PLACES$}");
        digits.parse().map(Self).map_err(|_| ParseMoneyError)
    }
}

impl From<Money> for String {
    fn from(amount: Money) -> Self {
        amount.to_string()
    }
}

impl TryFrom<String> for Money {
    type Error = ParseMoneyError;

    fn try_from(text: String) -> Result<Self, ParseMoneyError> {
        text.parse()
    }
}

#[derive(Debug, thiserror::Error)]
#[error("not an amount of money")]
pub struct ParseMoneyError;

/// The bytes and requests that crossed a link's sockets.
#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, PartialEq, Serialize)]
#[serde(default)]
pub struct Traffic {
    /// Bytes received from origins.
    #[serde(rename = "bytes_down")]
    pub down: u64,
    /// Bytes sent to origins.
    #[serde(rename = "bytes_up")]
    pub up: u64,
    pub requests: u64,
}

impl Traffic {
    pub fn bytes(self) -> u64 {
        self.down.saturating_add(self.up)
    }

    pub fn is_empty(self) -> bool {
        self == Self::default()
    }
}

impl AddAssign for Traffic {
    fn add_assign(&mut self, other: Self) {
        self.down = self.down.saturating_add(other.down);
        self.up = self.up.saturating_add(other.up);
        self.requests = self.requests.saturating_add(other.requests);
    }
}

/// Each field saturates at zero.
impl Sub for Traffic {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            down: self.down.saturating_sub(other.down),
            up: self.up.saturating_sub(other.up),
            requests: self.requests.saturating_sub(other.requests),
        }
    }
}

pub const GB: u64 = 1_000_000_000;
pub const MILLION: u64 = 1_000_000;
const PLACES: usize = 18;
