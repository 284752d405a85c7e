//! Two processes that share one ledger during an upgrade.

use super::*;
use crate::accounting::ledger_entry::LedgerFeed;

/// Delivers what is queued in `feed`, as JSON, to the copy that knows the sender as `source`.
fn deliver(feed: &mut LedgerFeed, to: &Accounting, source: &LedgerFeed) {
    let entries: Vec<_> = std::iter::from_fn(|| feed.entries.try_recv().ok()).collect();
    let json = serde_json::to_string(&entries).unwrap();
    to.apply(serde_json::from_str(&json).unwrap(), Some(source.id));
}

fn spend(accounting: &Accounting, bytes: u64) {
    let usage = accounting.start_usage(FIRST, "a.example", Some(&anonymous()));
    usage.set_miss_reason("stale");
    usage.record_down(bytes);
    usage.record_unread(bytes / 4);
    serve_from_cache(accounting, &anonymous(), bytes);
    accounting.flush_meters();
}

fn rows(accounting: &Accounting) -> serde_json::Value {
    let statement = serde_json::to_value(accounting.current_statement()).unwrap();
    let rows = ["origins", "clients", "misses", "cost", "saved"];
    rows.map(|name| statement.get(name).expect(name).clone())
        .into()
}

#[test]
fn three_processes_in_a_row_keep_the_bill_that_one_would() {
    let config = config(ONE_LINK);
    let (alone, first) = (Accounting::open(&config), Accounting::open(&config));
    let (alone, first) = (alone.unwrap(), first.unwrap());
    spend(&first, GB);
    let (ledger, mut first_to_second) = first.hand_over();
    let (second, mut second_to_first) = Accounting::take_over(&config, ledger).unwrap();
    spend(&first, GB);
    let (ledger, mut second_to_third) = second.hand_over();
    let (third, mut third_to_second) = Accounting::take_over(&config, ledger).unwrap();
    spend(&second, GB);
    spend(&third, GB);
    for _ in 0..3 {
        deliver(&mut first_to_second, &second, &second_to_first);
        deliver(&mut second_to_third, &third, &third_to_second);
        deliver(&mut third_to_second, &second, &second_to_third);
        deliver(&mut second_to_first, &first, &first_to_second);
    }

    (0..4).for_each(|_| spend(&alone, GB));
    for copy in [&first, &second, &third] {
        assert_eq!(rows(copy), rows(&alone));
    }
}

#[test]
fn a_cap_counts_the_traffic_of_both_processes() {
    let config = config("[[link]]\nname = 'a'\ncap = '3 GB'");
    let old = Accounting::open(&config).unwrap();
    let (ledger, mut to_new) = old.hand_over();
    let (new, mut to_old) = Accounting::take_over(&config, ledger).unwrap();
    spend(&old, 2 * GB);
    spend(&new, GB);
    assert!(old.quote(FIRST).is_ok() && new.quote(FIRST).is_ok());
    deliver(&mut to_new, &new, &to_old);
    deliver(&mut to_old, &old, &to_new);
    assert!(old.quote(FIRST).is_err() && new.quote(FIRST).is_err());
}

#[test]
fn a_link_that_only_the_old_config_has_is_billed_at_the_old_price() {
    let old = Accounting::open(&config("[[link]]\nname = 'gone'\nper_gb = 7")).unwrap();
    let (ledger, mut to_new) = old.hand_over();
    let (new, to_old) = Accounting::take_over(&config(ONE_LINK), ledger).unwrap();
    spend(&old, GB);
    spend(&old, GB);
    deliver(&mut to_new, &new, &to_old);
    let links = new.current_statement().links;
    let gone = links.iter().find(|link| link.row.name == "gone").unwrap();
    assert_eq!(gone.row.cost, 14.0);
}

#[test]
fn only_the_process_that_serves_writes_the_journal() {
    let folder = tempfile::tempdir().unwrap();
    let config = format!("state_dir = '.'\n{ONE_LINK}");
    let config = ProxyConfig::parse(&config, folder.path()).unwrap();
    let stored_cost = || {
        let reopened = Accounting::open(&config).unwrap();
        reopened.current_statement().links[0].row.cost
    };
    let old = Accounting::open(&config).unwrap();
    spend(&old, GB);
    let _feed = old.hand_over();
    spend(&old, GB);
    old.flush().unwrap();
    assert_eq!(stored_cost(), 2.0);

    old.take_back();
    old.flush().unwrap();
    assert!(Accounting::open(&config).is_err());
    drop(old);
    assert_eq!(stored_cost(), 4.0);
}
