//! The ledger's files: restarts, corruption and old formats.

use std::fs;
use std::path::PathBuf;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use super::*;

struct TempStateDir(TempDir);

impl TempStateDir {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn open(&self) -> Result<Accounting, LedgerError> {
        Accounting::open(
            &ProxyConfig::parse(&format!("state_dir = '.'\n{ONE_LINK}"), self.0.path()).unwrap(),
        )
    }

    fn file(&self) -> PathBuf {
        let paths = fs::read_dir(self.0.path().join("ledger"))
            .unwrap()
            .map(|entry| entry.unwrap().path());
        paths.filter(|path| !path.ends_with("lock")).max().unwrap()
    }

    fn write(&self, name: &str, text: &str) {
        fs::create_dir_all(self.0.path().join("ledger")).unwrap();
        fs::write(self.0.path().join("ledger").join(name), text).unwrap();
    }
}

fn spend(accounting: &Accounting, host: &str, bytes: u64) {
    accounting.start_usage(FIRST, host, None).record_down(bytes);
    accounting.tick();
}

fn cost(accounting: &Accounting) -> f64 {
    accounting.statement(None).unwrap().cost
}

#[test]
fn a_file_cut_at_any_byte_keeps_every_write_before_the_cut() {
    let folder = TempStateDir::new();
    let accounting = folder.open().unwrap();
    let file = folder.file();
    let length = || fs::read(&file).unwrap().len();
    let mut writes = vec![(length() / 2, Money::ZERO)];
    for _ in 0..3 {
        spend(&accounting, "a.example", GB);
        writes.push((length(), accounting.state.lock().ledger.cost()));
    }
    let (whole, journal) = (fs::read(&file).unwrap(), accounting.journal.lock());
    for cut in writes[0].0..=whole.len() {
        fs::write(&file, &whole[..cut]).unwrap();
        let read = journal.as_ref().unwrap().find(|_| true).unwrap().unwrap();
        // A line is complete even without its line break.
        let (_, expected) = writes.iter().rfind(|(end, _)| *end <= cut + 1).unwrap();
        assert_eq!(read.cost(), *expected, "cut at {cut}");
    }
}

#[test]
fn writing_continues_after_a_torn_line() {
    let folder = TempStateDir::new();
    spend(&folder.open().unwrap(), "a.example", GB);
    let mut bytes = fs::read(folder.file()).unwrap();
    bytes.extend(b"{\"meters\":{\"li\0\0\xff");
    fs::write(folder.file(), bytes).unwrap();
    spend(&folder.open().unwrap(), "a.example", GB);
    assert_eq!(cost(&folder.open().unwrap()), 4.0);
}

#[test]
fn what_is_read_back_is_what_was_written_and_the_file_stays_small() {
    let folder = TempStateDir::new();
    let accounting = folder.open().unwrap();
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..40 {
        for _ in 0..400 {
            let host = format!("{}.example", random.random_range(0..5000));
            accounting
                .start_usage(FIRST, &host, None)
                .record_down(random.random_range(1..100_000));
        }
        accounting.tick();
    }
    assert!(fs::metadata(folder.file()).unwrap().len() < 1_500_000);
    let json = |accounting: Accounting| {
        serde_json::to_value(accounting.statement(None).unwrap().origins).unwrap()
    };
    assert_eq!(json(accounting), json(folder.open().unwrap()));
}

#[test]
fn a_period_that_has_ended_is_kept_and_a_clock_that_comes_back_finds_it() {
    let folder = TempStateDir::new();
    let accounting = folder.open().unwrap();
    spend(&accounting, "a.example", GB);
    let month = accounting
        .statement(None)
        .unwrap()
        .period
        .first_day
        .strftime("%Y-%m")
        .to_string();

    accounting.tick_at(next_period(&accounting));
    assert_eq!(cost(&accounting), 0.0);
    let past = accounting.statement(Some(&month)).unwrap();
    assert_eq!((past.cost, past.forecast), (2.0, None));
    assert!(matches!(
        accounting.statement(Some("1999-01")),
        Err(LedgerError::NoSuchPeriod(_))
    ));

    accounting.tick();
    assert_eq!(cost(&accounting), 2.0);
}

#[test]
fn the_next_write_recovers_from_a_failed_write() {
    let folder = TempStateDir::new();
    let accounting = folder.open().unwrap();
    let (ledger, away) = (folder.0.path().join("ledger"), folder.0.path().join("away"));
    let later = next_period(&accounting);
    fs::rename(&ledger, &away).unwrap();
    accounting.tick_at(later);
    accounting
        .start_usage(FIRST, "a.example", None)
        .record_down(GB);
    assert!(matches!(accounting.flush(), Err(LedgerError::Io { .. })));

    fs::rename(&away, &ledger).unwrap();
    accounting.tick_at(later);
    let stored = accounting
        .journal
        .lock()
        .as_ref()
        .unwrap()
        .latest(later)
        .unwrap();
    assert_eq!(stored.unwrap().cost(), Money::ONE * 2);
}

#[test]
fn a_second_process_a_newer_format_and_a_foreign_file_are_refused_untouched() {
    let folder = TempStateDir::new();
    let open_error = || folder.open().err().unwrap().to_string();
    let first = folder.open().unwrap();
    assert!(open_error().contains("another farthing process is using"));
    drop(first);
    for (text, expected) in [
        ("{\"version\":2}\n", "ledger format 2"),
        ("hello", "not a readable ledger"),
    ] {
        fs::write(folder.file(), text).unwrap();
        assert!(open_error().contains(expected), "{}", open_error());
        assert_eq!(fs::read_to_string(folder.file()).unwrap(), text);
    }
}

#[test]
fn format_1_is_still_read() {
    let folder = TempStateDir::new();
    folder.write("2026-06-01T000000Z.jsonl", include_str!("format-1.jsonl"));
    let june = folder.open().unwrap().statement(Some("2026-06")).unwrap();
    assert_eq!(
        (june.currency.as_str(), june.cost, june.saved),
        ("EUR", 86.0, 9.0)
    );
    let traffic = Traffic {
        down: 3 * GB,
        up: 0,
        requests: 2,
    };
    assert_eq!(
        (june.origins[0].name.as_str(), june.origins[0].traffic),
        ("a.example", traffic)
    );
    assert_eq!(
        (
            june.clients[0].name.as_str(),
            june.misses[0].row.name.as_str()
        ),
        ("10.0.0.1", "no-store")
    );
    assert_eq!(june.links[1].percentile_mbps, Some(0.0));
}

#[test]
fn the_traffic_of_a_ledger_without_teams_is_in_no_team() {
    let folder = TempStateDir::new();
    folder.write("2026-06-01T000000Z.jsonl", include_str!("format-1.jsonl"));
    let june = folder.open().unwrap().statement(Some("2026-06")).unwrap();
    assert!(june.by_team.teams.is_empty());
    assert_eq!(june.by_team.no_team.share, 86.0);
}

#[test]
fn format_1_with_teams_is_still_read() {
    let folder = TempStateDir::new();
    folder.write(
        "2026-07-25T094324Z.jsonl",
        include_str!("format-1-teams.jsonl"),
    );
    let july = folder.open().unwrap().statement(Some("2026-07")).unwrap();
    let teams = july.by_team.teams.iter().chain([&july.by_team.no_team]);
    let cents = teams.map(|team| (team.name.as_str(), (team.share * 100.0).round() as u32));
    let expected = [("r20", 608), ("q", 316), ("r1", 79), ("(no team)", 39)];
    assert_eq!(Vec::from_iter(cents), expected);
    let ann = &july.by_team.users[1];
    assert_eq!(
        (ann.name.as_str(), ann.quota_bytes_used),
        ("ann", 3_000_259)
    );
}
