use super::*;
use crate::signed::wire::{RecordTarget, Signer, SigningKey};

fn at(seconds: i64) -> Timestamp {
    Timestamp::from_second(1_800_000_000 + seconds).unwrap()
}

/// With an empty label, the record is for `P`.
fn record(label: &str, signed: i64, expires: i64) -> NameRecord {
    let signer = Signer::new(SigningKey::from_seed([1; 32]), None, label.parse().ok()).unwrap();
    let pointer = RecordTarget::Locations(vec!["http://mirror.example".parse().unwrap()]);
    NameRecord::new(&signer, &pointer, at(signed), at(expires)).unwrap()
}

#[test]
fn a_name_falls_back_on_its_principal_s_record() {
    let folder = tempfile::tempdir().unwrap();
    let registry = Registry::open(folder.path()).unwrap();
    let (exact, wide) = (record("www", 0, 10), record("", 0, 20));
    registry.insert(exact.clone(), at(0)).unwrap();
    registry.insert(wide.clone(), at(0)).unwrap();

    let find = |now| registry.find(exact.subject(), at(now));
    assert_eq!(
        [find(9), find(10), find(20)],
        [Some(exact.clone()), Some(wide), None]
    );
}

#[test]
fn an_old_record_cannot_be_replayed_even_after_a_newer_one_has_expired() {
    let folder = tempfile::tempdir().unwrap();
    let registry = Registry::open(folder.path()).unwrap();
    let old = record("www", 0, 1000);
    registry.insert(old.clone(), at(0)).unwrap();
    registry.insert(old.clone(), at(0)).unwrap();
    registry.insert(record("www", 1, 10), at(1)).unwrap();
    drop(registry);

    let registry = Registry::open(folder.path()).unwrap();
    let replay = registry.insert(old.clone(), at(500));
    assert!(matches!(replay, Err(RegistrationError::Superseded(time)) if time == at(1)));

    registry
        .insert(record("other", 1000, 2000), at(1000))
        .unwrap();
    assert!(!registry.path(old.subject()).exists());
}

#[test]
fn a_principal_has_a_bounded_share_for_a_bounded_time() {
    let folder = tempfile::tempdir().unwrap();
    let registry = Registry::open(folder.path()).unwrap();
    for label in 0..MAX_LABELS {
        let record = record(&label.to_string(), 0, 10);
        let subject = record.subject().clone();
        let entry = RegistryEntry {
            format: FORMAT,
            keep_until: at(10),
            record,
        };
        registry.entries.write().insert(subject, entry);
    }
    let insert = |label, expires| registry.insert(record(label, 1, expires), at(1));
    assert!(matches!(
        insert("more", 10),
        Err(RegistrationError::TooManyLabels)
    ));
    assert!(matches!(
        insert("7", 401 * 86_400),
        Err(RegistrationError::TooLong)
    ));
    insert("7", 20).unwrap();
}

#[test]
fn format_1_is_read_and_written() {
    let fixture = include_str!("format-1.json");
    let folder = tempfile::tempdir().unwrap();
    let registry = Registry::open(folder.path()).unwrap();
    let record = record("www", 0, 86_400);
    registry.insert(record.clone(), at(0)).unwrap();
    let path = registry.path(record.subject());
    assert_eq!(fs::read_to_string(&path).unwrap(), fixture.trim_end());
    assert!(matches!(
        Registry::open(folder.path()),
        Err(RegistryOpenError::InUse)
    ));
    drop(registry);

    let reopened = |text: &str| {
        fs::write(&path, text).unwrap();
        Registry::open(folder.path()).map(|registry| registry.find(record.subject(), at(0)))
    };
    assert_eq!(reopened(fixture).unwrap(), Some(record.clone()));
    assert_eq!(
        reopened(&fixture.replace("mirror", "forged")).unwrap(),
        None
    );
    assert_eq!(reopened(&fixture[..100]).unwrap(), None);
    assert!(matches!(
        reopened(r#"{"format": 2}"#),
        Err(RegistryOpenError::Newer(_, 2))
    ));
}
