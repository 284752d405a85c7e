use std::fs;

use super::*;
use crate::presets::CredentialsHash;

fn listed(fill: char) -> MirrorRecord {
    MirrorRecord::Listed {
        digest: ContentDigest::parse(&fill.to_string().repeat(64)),
        listed_in: None,
        release: None,
    }
}

fn id(name: impl ToString) -> RecordId {
    RecordId::listed(&name.to_string())
}

fn record(records: &MirrorRecords, id: RecordId) -> Option<MirrorRecord> {
    records.get(id).map(|it| it.record.clone())
}

#[test]
fn changes_survive_a_restart_and_a_cut_line_but_private_records_do_not() {
    let folder = tempfile::tempdir().unwrap();
    let (open, path) = (
        || MirrorRecords::open(Some(folder.path()), false, None),
        folder.path().join("mirror-records"),
    );
    let password = CredentialsHash {
        hash: [0; 32],
        is_guessable: true,
    };
    let (records, private) = (open(), id("a").for_credentials(&password));
    for id in [id("a"), id("b"), private] {
        records.put(id, listed('0'));
    }
    records.flush();
    fs::write(&path, fs::read_to_string(&path).unwrap() + "\n{\"id\":[").unwrap();
    records.put(id("a"), listed('1'));
    records.remove(id("b"));
    records.flush();

    let found = [id("a"), id("b"), private].map(|id| record(&open(), id));
    assert_eq!(found, [Some(listed('1')), None, None]);
}

#[test]
fn the_file_does_not_grow_with_the_number_of_changes() {
    let folder = tempfile::tempdir().unwrap();
    let records = MirrorRecords::open(Some(folder.path()), false, None);
    for round in 0..20_000 {
        records.put(id("a"), listed(['0', '1'][round % 2]));
        if round % 100 == 0 {
            records.flush();
        }
    }
    let file = fs::metadata(folder.path().join("mirror-records")).unwrap();
    assert!(file.len() < 1_100_000, "{}", file.len());
}

#[test]
fn a_file_of_format_1_is_read() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(
        folder.path().join("mirror-records"),
        include_str!("format-1.txt"),
    )
    .unwrap();
    let records = MirrorRecords::open(Some(folder.path()), false, None);
    assert_eq!(
        record(&records, id("http://cache.example/a.whl")),
        Some(listed('0'))
    );
    assert_eq!(records.iter_by_url().count(), 8);
    let lapsed = records
        .iter_by_url()
        .find(|it| it.record == MirrorRecord::Accepted);
    assert!(records.get(lapsed.unwrap().id).is_none());
}

#[test]
fn a_memory_limit_bounds_the_records() {
    let records = MirrorRecords::open(None, false, Some(1 << 20));
    for n in 0..10_000 {
        records.put(id(n), listed('0'));
    }
    let table = records.table(id(0));
    table.run_pending_tasks();
    assert!((1 << 19..1 << 20).contains(&table.weighted_size()));
}
