//! Ledgers that meter the same links.

use jiff::SignedDuration;

use crate::billing::*;

#[test]
fn two_ledgers_that_exchange_usage_bill_as_one_would() {
    let transit = Contract {
        name: "transit".into(),
        alternatives: Default::default(),
        tariff: Tariff {
            allowance: 50 * GB,
            percentile: Some(Percentile {
                per_mbps: Money::ONE,
                commit: 0,
            }),
            ..Tariff::per_gb(Money::ONE)
        },
    };
    let (billing, links) = (Billing::default(), [transit]);
    let start: jiff::Timestamp = "2026-11-01T00:00:00Z".parse().unwrap();
    let ledger = |n| Ledger::new(&billing, start + SignedDuration::from_nanos(n));
    let (mut one, mut nodes) = (ledger(0), [ledger(1), ledger(2)]);
    let mut first = None;
    for slot in 0..600 {
        let at = one.period_time(&billing, start + SignedDuration::from_mins(5 * slot + 1));
        nodes.iter_mut().for_each(|it| it.advance(&links, &at));
        for node in 0..2 {
            let charge = Charge {
                link: &links[0],
                origin: "a.example",
                client: None,
                spender: &SpenderName::default(),
                traffic: Traffic {
                    down: (1 + (slot as u64 * (7 + node as u64)) % 13) * 10 * MILLION,
                    up: 0,
                    requests: 1,
                },
            };
            one.charge(&charge, &links, &at);
            nodes[node].charge(&charge, &links, &at);
            let node_usage = nodes[node].node_usage().without_samples();
            for node_usage in [
                &node_usage,
                &node_usage,
                first.get_or_insert(node_usage.clone()),
            ] {
                nodes[1 - node].merge_node_usage(node_usage, Some(&at));
            }
        }
    }
    assert!(one.meters.links["transit"].burst > Money::ZERO);
    assert!(nodes.iter().all(|node| node.cost() == one.cost()));

    let mut latecomer = ledger(3);
    let at = one.period_time(&billing, start + SignedDuration::from_mins(5 * 599 + 1));
    latecomer.advance(&links, &at);
    (nodes.iter()).for_each(|node| latecomer.merge_node_usage(&node.node_usage(), None));
    latecomer.advance(&links, &at);
    assert_eq!(latecomer.cost(), one.cost());
}

#[test]
fn node_usage_in_the_first_format_is_merged_and_survives_a_restart() {
    let json = r#"{"period": "2026-11-01T00:00:00Z", "ledger": "2026-11-02T03:04:05.000000006Z",
        "totals": {"links": {"transit": {"real": {"traffic": {"bytes_down": 1000, "bytes_up": 20,
        "requests": 3}, "counted": 1020, "metered": "1.5"}, "without_cache": {"metered": "4"}}}}}"#;
    let node_usage: NodeUsage = serde_json::from_str(json).unwrap();
    let mut ledger = Ledger::new(&Billing::default(), "2026-11-09T00:00:00Z".parse().unwrap());
    for _restart in 0..2 {
        ledger.merge_node_usage(&node_usage, None);
        ledger = serde_json::from_str(&serde_json::to_string(&ledger).unwrap()).unwrap();
    }
    assert_eq!(
        [ledger.cost(), ledger.saved()].map(Money::to_f64),
        [1.5, 2.5]
    );
}
