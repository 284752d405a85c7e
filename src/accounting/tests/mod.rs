//! Accounting as the proxy uses it: usage meters, reloads and periods.

mod handover;
mod journal;
mod teams;

use std::path::Path;

use jiff::SignedDuration;

use super::*;
use crate::billing::{GB, StatementRow, Traffic};

#[test]
fn each_byte_is_recorded_once_whichever_thread_flushes_it() {
    let accounting = Accounting::open(&config(ONE_LINK)).unwrap();
    let shared = accounting.start_usage(FIRST, "a.example", None);
    std::thread::scope(|threads| {
        for _ in 0..4 {
            threads.spawn(|| {
                for _ in 0..1000 {
                    shared.record_down(70_001);
                    accounting
                        .start_usage(FIRST, "b.example", None)
                        .record_up(3);
                }
            });
        }
        (0..200).for_each(|_| accounting.tick());
    });
    let link = &accounting.snapshot().links[0];
    assert_eq!((link.traffic.down, link.traffic.up), (280_004_000, 12_000));
    assert_eq!(link.cost, 0.560032);
}

#[test]
fn many_open_usage_meters_cannot_exceed_a_cap() {
    let accounting = Accounting::open(&config("[[link]]\nname = 'a'\ncap = '10 MB'")).unwrap();
    let usages: Vec<_> = (0..100)
        .map(|_| accounting.start_usage(FIRST, "a.example", None))
        .collect();
    let running = usages
        .iter()
        .cycle()
        .take_while(|usage| usage.stopped().is_none());
    let moved: u64 = running
        .map(|usage| usage.record_down(1000))
        .map(|()| 1000)
        .sum();
    assert!((10_000_000..=10_001_000).contains(&moved), "{moved}");
    assert_eq!(accounting.order_by_price([(FIRST, None)]), []);
    assert_eq!(accounting.snapshot().links[0].price_per_gb, None);
}

#[test]
fn small_exchanges_keep_their_own_rows_when_they_are_summed() {
    let accounting = Accounting::open(&config(ONE_LINK)).unwrap();
    for (host, reason, bytes) in [
        ("a", "no-store", 1),
        ("a", "private", 10),
        ("b", "private", 100),
    ] {
        for _ in 0..3 {
            let usage = accounting.start_usage(FIRST, host, None);
            usage.record_down(bytes);
            usage.set_miss_reason(reason);
        }
    }
    let statement = accounting.statement(None).unwrap();
    let bytes = |row: &StatementRow| (row.name.clone(), row.traffic.down);
    let origins: Vec<_> = statement.origins.iter().map(bytes).collect();
    let misses: Vec<_> = statement.misses.iter().map(|it| bytes(&it.row)).collect();
    assert_eq!(origins, [("b".into(), 300), ("a".into(), 33)]);
    assert_eq!(misses, [("private".into(), 330), ("no-store".into(), 3)]);
}

#[test]
fn small_exchanges_change_the_price_as_soon_as_they_use_up_an_allowance() {
    let links = format!("{ONE_LINK}allowance = '10 kB'");
    let accounting = Accounting::open(&config(&links)).unwrap();
    for _ in 0..10 {
        assert_eq!(accounting.quote(FIRST).unwrap().per_gb(), 0.0);
        (accounting.start_usage(FIRST, "a.example", None)).record_down(1000);
    }
    assert_eq!(accounting.quote(FIRST).unwrap().per_gb(), 2.0);
}

#[test]
fn a_reload_keeps_usage_by_link_name_and_does_not_reprice_past_traffic() {
    let old = Accounting::open(&config(&format!(
        "{ONE_LINK}[[link]]\nname = 'gone'\nper_gb = 7"
    )))
    .unwrap();
    let (kept, gone) = (
        old.start_usage(FIRST, "a.example", None),
        old.start_usage(LinkId(1), "a.example", None),
    );
    kept.record_down(GB);
    let new = old.reload(&config(
        "[[link]]\nname = 'new'\n[[link]]\nname = 'a'\nper_gb = 5\ncap = '2 GB'",
    ));
    kept.record_down(GB);
    gone.record_down(GB);

    assert!(kept.stopped().is_some() && old.quote(FIRST).is_err());
    assert_eq!(
        new.order_by_price([(LinkId(1), None), (FIRST, None)]),
        [FIRST]
    );
    let links = new.statement(None).unwrap().links;
    let costs: Vec<_> = links
        .iter()
        .map(|link| (link.row.name.as_str(), link.row.cost))
        .collect();
    assert_eq!(costs, [("a", 7.0), ("gone", 7.0), ("new", 0.0)]);
}

#[test]
fn waiting_is_weighed_against_money_only_if_it_has_a_value() {
    let links = "[[link]]\nname = 'slow'\nper_gb = 1\n[[link]]\nname = 'fast'\nper_gb = 2";
    let measured = [
        (FIRST, Some(Duration::from_secs(2))),
        (LinkId(1), Some(Duration::from_millis(500))),
    ];
    let thrifty = Accounting::open(&config(links)).unwrap();
    assert_eq!(thrifty.order_by_price(measured), [FIRST, LinkId(1)]);

    let hurried = thrifty.reload(&config(&format!(
        "[billing]\nsecond_of_waiting = 0.01\n{links}"
    )));
    assert_eq!(hurried.order_by_price(measured), [LinkId(1), FIRST]);
    let price = hurried.miss_price(measured);
    assert_eq!((price.per_byte, price.per_request), (2e-9, 0.005));
}

#[test]
fn a_late_miss_reason_covers_earlier_bytes_and_overhead_reduces_the_saving() {
    let accounting = Accounting::open(&config(ONE_LINK)).unwrap();
    let usage = accounting.start_usage(FIRST, "a.example", Some(&anonymous()));
    usage.record_down(3 * GB);
    accounting.tick();
    usage.set_miss_reason("no-store");
    usage.record_unread(GB);
    drop(usage);
    accounting
        .start_usage(FIRST, "b.example", None)
        .record_down(GB);
    serve_from_cache(&accounting, &anonymous(), 5 * GB);

    let statement = accounting.statement(None).unwrap();
    let misses: Vec<_> = statement
        .misses
        .iter()
        .map(|miss| (miss.row.name.as_str(), miss.row.cost))
        .collect();
    assert_eq!(misses, [("no-store", 6.0), (StatementRow::OTHER, 2.0)]);
    assert_eq!(statement.clients[0].name, "10.0.0.1");
    assert_eq!(
        (statement.cost, statement.overhead, statement.saved),
        (8.0, 2.0, 8.0)
    );
}

#[test]
fn the_counters_for_metrics_never_fall() {
    let with_fee = |fee| {
        config(&format!(
            "[[link]]\nname = 'a'\nper_month = {fee}\nper_gb = -1"
        ))
    };
    let accounting = Accounting::open(&with_fee(30)).unwrap();
    let totals = || {
        accounting
            .snapshot()
            .links
            .iter()
            .map(|link| (link.cost, link.revenue))
            .next()
    };
    accounting
        .start_usage(FIRST, "a.example", None)
        .record_down(2 * GB);
    assert_eq!(totals(), Some((30.0, 2.0)));
    let _ = accounting.reload(&with_fee(20));
    assert_eq!(totals(), Some((30.0, 2.0)));
    accounting.tick_at(next_period(&accounting));
    assert_eq!(totals(), Some((50.0, 2.0)));
}

fn config(text: &str) -> ProxyConfig {
    ProxyConfig::parse(text, Path::new("")).unwrap()
}

fn anonymous() -> Payer {
    IpAddr::from([10, 0, 0, 1]).into()
}

fn serve_from_cache(accounting: &Accounting, payer: &Payer, down: u64) {
    let served = Traffic {
        down,
        up: 0,
        requests: 1,
    };
    payer.record_saving(&accounting.savings(&[FIRST]), served);
}

fn next_period(accounting: &Accounting) -> Timestamp {
    accounting.state.lock().ledger.period.end + SignedDuration::from_hours(2)
}

const ONE_LINK: &str = "[[link]]\nname = 'a'\nper_gb = 2\n";
const FIRST: LinkId = LinkId(0);
