//! Budgets, quotas and the limit on people.

use super::*;

fn open(text: &str) -> Accounting {
    Accounting::open(&config(text)).unwrap()
}

fn in_ml(accounting: &Accounting, host: u32) -> Payer {
    accounting.payer(host.to_be_bytes().into(), None, Some("ml"))
}

fn fetch(accounting: &Accounting, link: LinkId, payer: &Payer, bytes: u64) {
    let usage = accounting.start_usage(link, "a.example", Some(payer));
    usage.record_down(bytes);
}

#[test]
fn thousands_of_open_fetches_overrun_a_limit_by_one_read() {
    for limit in ["quota = '100MB'", "budget = 0.2"] {
        let accounting = open(&format!("{ONE_LINK}[[team]]\nname = 'ml'\n{limit}"));
        let usages: Vec<_> = (0..5000)
            .map(|host| accounting.start_usage(FIRST, "a.example", Some(&in_ml(&accounting, host))))
            .collect();
        let running = usages
            .iter()
            .cycle()
            .take_while(|it| it.refusal().is_none());
        let reads = running.map(|usage| usage.record_read(60_000)).count();
        assert_eq!(reads * 60_000, 100_020_000, "{limit}");
    }
}

#[test]
fn a_link_that_costs_nothing_is_outside_budgets_and_quotas() {
    let team = "[[team]]\nname = 'ml'\nquota = '1GB'\nbudget = 2";
    let accounting = open(&format!("{ONE_LINK}[[link]]\nname = 'free'\n{team}"));
    let (payer, free) = (in_ml(&accounting, 1), LinkId(1));
    fetch(&accounting, free, &payer, 5 * GB);
    assert_eq!(accounting.refusal(FIRST, &payer), None);
    fetch(&accounting, FIRST, &payer, GB);
    assert!(accounting.refusal(FIRST, &payer).is_some());
    assert_eq!(accounting.refusal(free, &payer), None);
}

#[test]
fn a_reload_applies_a_limit_to_earlier_traffic_and_to_open_fetches() {
    let with = |keys| config(&format!("{ONE_LINK}[[team]]\nname = 'ml'\n{keys}"));
    let accounting = Accounting::open(&with("")).unwrap();
    let usage = accounting.start_usage(FIRST, "a.example", Some(&in_ml(&accounting, 1)));
    usage.record_down(GB);
    for (keys, is_refused) in [
        ("budget = 2", true),
        ("budget = 3", false),
        ("quota = 0", true),
        ("", false),
    ] {
        let _ = accounting.reload(&with(keys));
        assert_eq!(usage.refusal().is_some(), is_refused, "{keys}");
    }
}

#[test]
fn a_new_period_lifts_the_limits() {
    for each in [false, true] {
        let accounting = open(&format!(
            "{ONE_LINK}[[team]]\nname = 'ml'\nquota = 9\neach = {each}"
        ));
        let payer = in_ml(&accounting, 1);
        fetch(&accounting, FIRST, &payer, 10);
        let until = accounting.refusal(FIRST, &payer).unwrap().until();
        assert_eq!(until, Some(accounting.current_statement().period.end));
        accounting.tick_at(next_period(&accounting));
        assert_eq!(accounting.refusal(FIRST, &payer), None);
    }
}

#[test]
fn ten_thousand_people_each_have_a_row_and_the_next_is_told_why_not() {
    let accounting = open(&format!(
        "{ONE_LINK}[[team]]\nname = 'ml'\nquota = '1GB'\neach = true"
    ));
    for host in 0..10_001 {
        serve_from_cache(&accounting, &in_ml(&accounting, host), 100);
    }
    assert_eq!(accounting.refusal(FIRST, &in_ml(&accounting, 9_999)), None);
    let refusal = accounting
        .refusal(FIRST, &in_ml(&accounting, 10_000))
        .unwrap();
    assert!(
        refusal.to_string().contains("at most 10000 people"),
        "{refusal}"
    );

    let by_team = accounting.current_statement().by_team;
    assert_eq!(by_team.users.len(), 10_000);
    assert_eq!(by_team.teams[0].requests_from_cache, 10_001);

    accounting.tick_at(next_period(&accounting));
    assert_eq!(accounting.refusal(FIRST, &in_ml(&accounting, 10_000)), None);
}

#[test]
fn both_processes_of_an_upgrade_count_towards_one_quota() {
    let config = config(&format!("{ONE_LINK}[[team]]\nname = 'ml'\nquota = '1GB'"));
    let old = Accounting::open(&config).unwrap();
    let (ledger, mut feed) = old.hand_over();
    let (new, _) = Accounting::take_over(&config, ledger).unwrap();
    fetch(&old, FIRST, &in_ml(&old, 1), GB);
    new.apply(
        std::iter::from_fn(|| feed.entries.try_recv().ok()).collect(),
        None,
    );
    assert!(new.refusal(FIRST, &in_ml(&new, 1)).is_some());
}
