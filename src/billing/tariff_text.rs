//! Describes a tariff in words, with the figures that the config has.

use std::fmt;

use super::amount::{GB, MILLION, Money};
use super::tariff::{Hours, Percentile, Tariff, Tier};

/// One line, with each price and size in GB or GiB, whichever makes it a round number.
impl fmt::Display for Tariff {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let unit = VolumeUnit::of_price(self.per_byte);
        // A tier or an hour names its unit only if that differs from the base price's.
        let other_price = |per_byte| match VolumeUnit::of_price(per_byte) {
            own if own == unit || per_byte == Money::ZERO => unit.price(per_byte).to_string(),
            _ => describe_price(per_byte),
        };
        let mut parts = Vec::new();
        if self.per_month != Money::ZERO {
            parts.push(format!("{} a month", self.per_month));
        }
        if let Some(Percentile { per_mbps, commit }) = self.percentile {
            parts.push(format!("{per_mbps} per Mbit/s at the 95th percentile"));
            let commit = commit as f64 / Percentile::MBPS as f64;
            parts.extend((commit > 0.0).then(|| format!("{commit} Mbit/s committed")));
        }
        if self.allowance > 0 {
            parts.push(format!("{} included", describe_size(self.allowance)));
        }
        if self.per_byte != Money::ZERO || parts.is_empty() {
            parts.push(describe_price(self.per_byte));
        }
        for Tier { above, per_byte } in &self.tiers {
            parts.push(format!(
                "{} above {}",
                other_price(*per_byte),
                describe_size(*above)
            ));
        }
        for Hours { from, to, per_byte } in &self.hours {
            let (from, to) = (from.strftime("%H:%M"), to.strftime("%H:%M"));
            parts.push(format!("{} from {from} to {to}", other_price(*per_byte)));
        }
        if let Some(price) = self.upload_per_byte {
            parts.push(format!("{} uploaded", describe_price(price)));
        }
        if self.per_request != Money::ZERO {
            parts.push(format!(
                "{} per million requests",
                self.per_request * MILLION
            ));
        }
        parts.extend(
            self.cap
                .map(|cap| format!("stops at {}", describe_size(cap))),
        );
        f.write_str(&parts.join(", "))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum VolumeUnit {
    Gb,
    Gib,
}

impl VolumeUnit {
    fn of_price(per_byte: Money) -> Self {
        let digits = |unit: Self| unit.price(per_byte).to_string().len();
        let is_exact = Self::Gib.price(per_byte) / GIB == per_byte;
        match is_exact && digits(Self::Gib) < digits(Self::Gb) {
            true => Self::Gib,
            false => Self::Gb,
        }
    }

    fn price(self, per_byte: Money) -> Money {
        match self {
            Self::Gb => per_byte * GB,
            // Dividing by 2^30 lost the last places, which rounding restores.
            Self::Gib => {
                let rounded = format!("{:.8}", (per_byte * GIB).to_f64());
                rounded.parse().unwrap_or(per_byte * GIB)
            }
        }
    }
}

fn describe_price(per_byte: Money) -> String {
    match VolumeUnit::of_price(per_byte) {
        unit @ VolumeUnit::Gb => format!("{} per GB", unit.price(per_byte)),
        unit @ VolumeUnit::Gib => format!("{} per GiB", unit.price(per_byte)),
    }
}

fn describe_size(bytes: u64) -> String {
    let [gb, gib] = [GB, GIB].map(|unit| (bytes as f64 / unit as f64).to_string());
    match gib.len() < gb.len() {
        true => format!("{gib} GiB"),
        false => format!("{gb} GB"),
    }
}

const GIB: u64 = 1 << 30;
