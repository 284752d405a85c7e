//! The ledger's files: restarts, corruption and old formats.

use std::fs;
use std::path::PathBuf;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use super::*;

struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn open(&self) -> Result<Books, BooksError> {
        Books::open(&Config::parse(&format!("state_dir = '.'\n{ONE_LINK}"), self.0.path()).unwrap())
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

fn spend(books: &Books, host: &str, bytes: u64) {
    books.tab(FIRST, host, None).down(bytes);
    books.tick();
}

fn cost(books: &Books) -> f64 {
    books.statement(None).unwrap().cost
}

#[test]
fn a_file_cut_at_any_byte_keeps_every_write_before_the_cut() {
    let folder = Folder::new();
    let books = folder.open().unwrap();
    let file = folder.file();
    let length = || fs::read(&file).unwrap().len();
    let mut writes = vec![(length() / 2, Money::ZERO)];
    for _ in 0..3 {
        spend(&books, "a.example", GB);
        writes.push((length(), books.state.lock().ledger.cost()));
    }
    let (whole, journal) = (fs::read(&file).unwrap(), books.journal.lock());
    for cut in writes[0].0..=whole.len() {
        fs::write(&file, &whole[..cut]).unwrap();
        let read = journal.as_ref().unwrap().find(|_| true).unwrap().unwrap();
        // A line is complete even without its line break.
        let (_, expected) = writes.iter().rfind(|(end, _)| *end <= cut + 1).unwrap();
        assert_eq!(read.cost(), *expected, "cut at {cut}");
    }
}

#[test]
fn writing_goes_on_after_a_tear() {
    let folder = Folder::new();
    spend(&folder.open().unwrap(), "a.example", GB);
    let mut bytes = fs::read(folder.file()).unwrap();
    bytes.extend(b"{\"meters\":{\"li\0\0\xff");
    fs::write(folder.file(), bytes).unwrap();
    spend(&folder.open().unwrap(), "a.example", GB);
    assert_eq!(cost(&folder.open().unwrap()), 4.0);
}

#[test]
fn what_is_read_back_is_what_was_written_and_the_file_stays_small() {
    let folder = Folder::new();
    let books = folder.open().unwrap();
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..40 {
        for _ in 0..400 {
            let host = format!("{}.example", random.random_range(0..5000));
            books
                .tab(FIRST, &host, None)
                .down(random.random_range(1..100_000));
        }
        books.tick();
    }
    assert!(fs::metadata(folder.file()).unwrap().len() < 1_500_000);
    let json = |books: Books| serde_json::to_value(books.statement(None).unwrap().origins).unwrap();
    assert_eq!(json(books), json(folder.open().unwrap()));
}

#[test]
fn a_period_that_has_ended_is_kept_and_a_clock_that_comes_back_finds_it() {
    let folder = Folder::new();
    let books = folder.open().unwrap();
    spend(&books, "a.example", GB);
    let month = books
        .statement(None)
        .unwrap()
        .period
        .first_day
        .strftime("%Y-%m")
        .to_string();

    books.tick_at(next_period(&books));
    assert_eq!(cost(&books), 0.0);
    let past = books.statement(Some(&month)).unwrap();
    assert_eq!((past.cost, past.forecast), (2.0, None));
    assert!(matches!(
        books.statement(Some("1999-01")),
        Err(BooksError::NoSuchPeriod(_))
    ));

    books.tick();
    assert_eq!(cost(&books), 2.0);
}

#[test]
fn a_write_that_fails_is_made_good_by_the_next() {
    let folder = Folder::new();
    let books = folder.open().unwrap();
    let (ledger, away) = (folder.0.path().join("ledger"), folder.0.path().join("away"));
    let later = next_period(&books);
    fs::rename(&ledger, &away).unwrap();
    books.tick_at(later);
    books.tab(FIRST, "a.example", None).down(GB);
    assert!(matches!(books.flush(), Err(BooksError::Io { .. })));

    fs::rename(&away, &ledger).unwrap();
    books.tick_at(later);
    let stored = books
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
    let folder = Folder::new();
    let complaint = || folder.open().err().unwrap().to_string();
    let first = folder.open().unwrap();
    assert!(complaint().contains("another farthing process is using"));
    drop(first);
    for (text, expected) in [
        ("{\"version\":2}\n", "ledger format 2"),
        ("hello", "not a readable ledger"),
    ] {
        fs::write(folder.file(), text).unwrap();
        assert!(complaint().contains(expected), "{}", complaint());
        assert_eq!(fs::read_to_string(folder.file()).unwrap(), text);
    }
}

#[test]
fn format_1_is_still_read() {
    let folder = Folder::new();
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
