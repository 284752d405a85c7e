use std::path::Path;

use crate::config::{ConfigError, ProxyConfig};

/// The keys start on line 3.
fn link(keys: &str) -> Result<ProxyConfig, ConfigError> {
    ProxyConfig::parse(&format!("[[link]]\nname = 'a'\n{keys}"), Path::new(""))
}

#[test]
fn a_tariff_is_described_in_one_line() {
    for (keys, described) in [
        ("", "0 per GB"),
        ("per_gb = 9e-2", "0.09 per GB"),
        ("per_gb = 0.0419095", "0.0419095 per GB"),
        ("per_gib = 0.045", "0.045 per GiB"),
        (
            "per_gib = 0.09\nallowance = '100GiB'\ntiers = [{ above = '10TiB', per_gib = 0.085 }]",
            "100 GiB included, 0.09 per GiB, 0.085 above 10240 GiB",
        ),
        (
            "per_gb = 2\ntiers = [{ above = '1TB', per_gib = 1 }]\nupload_per_gib = -0.01",
            "2 per GB, 1 per GiB above 1000 GB, -0.01 per GiB uploaded",
        ),
        (
            "per_gb = -1\nupload_per_gb = 0",
            "-1 per GB, 0 per GB uploaded",
        ),
        (
            "per_month = 1_000\nallowance = '1TB'\ncap = '1TB'",
            "1000 a month, 1000 GB included, stops at 1000 GB",
        ),
        (
            "per_mbps = 0.4\ncommit_mbps = 2.5",
            "0.4 per Mbit/s at the 95th percentile, 2.5 Mbit/s committed",
        ),
        (
            "per_gb = 2\nhours = [{ from = 22:00:00, to = '24:00', per_gb = 1 }, { from = '0:00', to = '6:30', per_gb = 0 }]",
            "2 per GB, 1 from 22:00 to 00:00, 0 from 00:00 to 06:30",
        ),
        (
            "per_gb = 2\nper_million_requests = 0.4\n[[link.tiers]]\nabove = '10 GB'\nper_gb = 1",
            "2 per GB, 1 above 10 GB, 0.4 per million requests",
        ),
    ] {
        assert_eq!(link(keys).unwrap().links[0].tariff.to_string(), described);
    }
}

#[test]
fn a_tariff_that_contradicts_itself_is_refused_with_its_line() {
    let tiers = |first, second| {
        format!(
            "per_gb = 3\ntiers = [\n{{ above = '{first}', per_gb = 2 }},\n{{ above = '{second}', per_gb = 1 }},\n]"
        )
    };
    let hours = |from, to| {
        format!(
            "per_gb = 3\nhours = [\n{{ from = '22:00', to = '06:00', per_gb = 0 }},\n{{ from = '{from}', to = '{to}', per_gb = 1 }},\n]"
        )
    };
    for (keys, line, problem) in [
        (tiers("2 TB", "1 TB"), 6, "rising order"),
        (tiers("1 TB", "1000 GB"), 6, "rising order"),
        (tiers("0", "1 TB"), 5, "put this price there"),
        (
            tiers("1 TB", "2 TB") + "\nallowance = '1 TB'",
            5,
            "start tiers above 1 TB",
        ),
        (
            tiers("1 TB", "2 TB") + "\ncap = '2 TB'",
            6,
            "before this tier",
        ),
        (hours("05:59", "07:00"), 6, "overlap 22:00 to 06:00"),
        (hours("21:00", "22:01"), 6, "overlap"),
        (hours("21:00", "07:00"), 6, "overlap"),
        (hours("01:00", "02:00"), 6, "overlap"),
        (hours("09:00", "09:00"), 6, "end when they start"),
        (hours("09:00", "25:00"), 6, "not a time of day"),
        (hours("9am", "10:00"), 6, "not a time of day"),
        (
            hours("06:00", "22:00") + "\ntiers = [{ above = '1 TB', per_gb = 1 }]",
            6,
            "can only be free",
        ),
        ("per_gb = 1\nper_gib = 1".into(), 4, "keep one"),
        (
            "allowance = '2 GB'\ncap = '1 GB'".into(),
            4,
            "within its allowance",
        ),
        ("allowance = '2 GB'".into(), 3, "after the allowance"),
        (
            "tiers = [{ above = '1 TB', per_gb = 1 }]".into(),
            3,
            "below the first tier",
        ),
        (
            "per_gb = 1\ntiers = [{ above = '1 TB' }]".into(),
            4,
            "required",
        ),
        (
            "per_gb = 1\ntiers = [{ abov = '1 TB', per_gb = 1 }]".into(),
            4,
            "did you mean `above`",
        ),
        ("commit_mbps = 100".into(), 3, "add `per_mbps`"),
        ("per_mbps = 1\ncommit_mbps = -1".into(), 4, "not a rate"),
        ("per_gb = nan".into(), 3, "finite"),
        ("per_gb = 1e300".into(), 3, "too large"),
        ("per_gb = '$0.09'".into(), 3, "like 1 or 0.09"),
        ("[billing]\nday = 32".into(), 4, "1 to 31"),
        (
            "[billing]\ntime_zone = 'Europe/Atlantis'".into(),
            4,
            "time zone database",
        ),
        ("[billing]\nsecond_of_waiting = -1".into(), 4, "negative"),
    ] {
        let error = link(&keys).unwrap_err();
        assert!(
            error.line == Some(line) && error.problem.contains(problem),
            "{keys}\n{error}"
        );
    }
}
