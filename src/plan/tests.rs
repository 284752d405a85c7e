use std::path::Path;

use super::bill::MEAN_MONTH_SECONDS;
use super::{logs, *};

const GB: u64 = 1_000_000_000;
/// Midnight, UTC.
const START: u64 = 1_699_920_000;
const TWO_LINKS: &str =
    "link = [{ name = 'cheap', per_gb = 1 }, { name = 'expensive', per_gb = 10 }]
                         origin = [{ host = 'expensive.example', links = 'expensive' }]";

fn get(second: u64, url: &str, bytes: u64) -> String {
    format!(
        "{}.000 1 ::1 TCP_MISS/200 {bytes} GET http://{url} - - -\n",
        START + second
    )
}

fn plan_for(toml: &str, log: &str, sizes: &[u64], disk_price: f64) -> CapacityPlan {
    let config = ProxyConfig::parse(toml, Path::new("")).unwrap();
    let mut builder = WorkloadBuilder::new(&config, None);
    logs::read(log.as_bytes(), |entry| builder.add(entry)).unwrap();
    let workload = builder.finish().unwrap();
    plan(&config, &workload, sizes.to_vec(), disk_price, &|_| ()).unwrap()
}

/// A month with two cheap requests after each expensive one. Only one object fits in 1 GB.
fn competing_objects_log() -> String {
    let urls = [
        "expensive.example/map",
        "cheap.example/logo",
        "cheap.example/logo",
    ];
    let request = |n: u64| get(n * (MEAN_MONTH_SECONDS - 1) / 299, urls[n as usize % 3], GB);
    (0..300).map(request).collect()
}

#[track_caller]
fn assert_near(actual: f64, expected: f64) {
    assert!(
        (actual / expected - 1.0).abs() < 1e-3,
        "{actual} is not {expected}"
    );
}

#[test]
fn the_bills_are_those_worked_out_by_hand() {
    let plan = plan_for(TWO_LINKS, &competing_objects_log(), &[GB, 2 * GB], 0.0);
    let [one, both] = &plan.sizes[..] else {
        panic!()
    };
    assert_eq!((plan.no_cache.cost, plan.floor.cost), (1200.0, 11.0));
    assert_eq!((one.lru.cost, both.lru.cost), (1100.0, 11.0));
    assert!(one.farthing.cost < 600.0, "{}", one.farthing.cost);

    assert_near(one.min_cost.cost, 210.0);
    assert_near(one.max_hit.cost, 1001.0);
    assert_near(one.max_hit.hit_ratio, 199.0 / 300.0);
    assert_eq!(
        (
            one.min_cost.shares["expensive"],
            one.max_hit.shares["expensive"]
        ),
        (1.0, 0.0)
    );
}

#[test]
fn the_best_size_is_where_more_disk_costs_more_than_it_saves() {
    let best = |price| {
        plan_for(
            TWO_LINKS,
            &competing_objects_log(),
            &[GB, 2 * GB, 4 * GB],
            price,
        )
        .best_size
    };
    assert_eq!([0.0, 1.0, 590.0, 1100.0].map(best), [2 * GB, 2 * GB, GB, 0]);
}

#[test]
fn the_order_of_the_lines_does_not_matter() {
    let backwards: String = competing_objects_log()
        .split_inclusive('\n')
        .rev()
        .collect();
    let [a, b] = [competing_objects_log(), backwards]
        .map(|log| format!("{:?}", plan_for(TWO_LINKS, &log, &[GB], 0.0)));
    assert_eq!(a, b);
}

#[test]
fn an_object_is_a_cache_key_and_roughly_a_size() {
    let toml = "origin = [{ host = 'a.example', ignore_query = 'utm_*' }]";
    let objects = |requests: &[(&str, u64)]| {
        let log: String = requests
            .iter()
            .map(|&(url, size)| get(0, url, size))
            .collect();
        plan_for(toml, &log, &[GB], 0.0).objects
    };
    assert_eq!(
        objects(&[("a.example/x?utm_a=1", 1000), ("A.example:80/x", 1010)]),
        1
    );
    assert_eq!(
        objects(&[
            ("a.example/x", 1000),
            ("a.example/x", 4000),
            ("a.example/x", 999)
        ]),
        2
    );
    assert_eq!(
        objects(&[("b.example/x?utm_a=1", 1000), ("b.example/x", 1000)]),
        2
    );
}

#[test]
fn what_cannot_be_cached_is_billed_with_any_cache() {
    let line = get(0, "a.example/x", GB);
    let log = [
        line.replace("GET", "POST"),
        line.replace("/200", "/206"),
        line.replace("/200", "/500"),
        line.replace("/x", "/watch?"),
        line.replace("a.example", "live.example"),
        line.replace("GET http://a.example/x", "CONNECT expensive.example:443"),
        format!(
            r#"{{"time":"2023-11-14T00:00:00Z","method":"GET","url":"http://a.example/me","status":200,"bytes":{GB},"cache":"miss","detail":"private"}}"#
        ) + "\n",
    ];
    let toml = TWO_LINKS.replace(
        "origin = [",
        "origin = [{ host = 'live.example', bypass = true },",
    );
    let plan = plan_for(&toml, &log.concat().repeat(2), &[100 * GB], 0.0);
    assert_eq!((plan.objects, plan.uncacheable.len()), (0, 7));
    assert_eq!((plan.no_cache.cost, plan.sizes[0].lru.cost), (32.0, 32.0));
}

#[test]
fn a_trace_takes_its_link_from_the_host_or_else_the_object() {
    let cost = |rows: &str| {
        plan_for(
            TWO_LINKS,
            &format!("time,host,object,size\n{rows}"),
            &[0],
            0.0,
        )
        .no_cache
        .cost
    };
    assert_eq!(cost("0,0,1,1000000000\n1,0,3,1000000000"), 20.0);
    assert_eq!(cost("0,0,1,1000000000\n1,2,3,1000000000"), 2.0);
}

#[test]
fn monthly_terms_are_scaled_to_the_length_of_the_log() {
    // 100 GB a month, evenly.
    let cost = |links: &str, months: f64| {
        let at = |n: u64| (months * MEAN_MONTH_SECONDS as f64) as u64 * n / 9999;
        let log: String = (0..10_000)
            .map(|n| get(at(n), "a.example/", (months * 1e7) as u64))
            .collect();
        plan_for(&format!("link = [{links}]"), &log, &[], 0.0)
            .no_cache
            .cost
            / months
    };
    for months in [0.25, 3.0] {
        assert_near(
            cost(
                "{ name = 'a', per_month = 5, allowance = '60GB', per_gb = 2 }",
                months,
            ),
            85.0,
        );
        let spill = "{ name = 'a', per_gb = 1, cap = '30GB' }, { name = 'b', per_gb = 2 }";
        assert_near(cost(spill, months), 170.0);
    }
}

#[test]
fn a_percentile_is_taken_over_the_logs_own_samples() {
    // One Mbit/s for a day, with a burst in under 5% of its samples.
    let sample = |n: u64| {
        get(
            n * 300,
            "a.example/",
            37_500_000 * if n < 10 { 50 } else { 1 },
        )
    };
    let log: String = (0..=288).map(sample).collect();
    let plan = plan_for("link = [{ name = 'a', per_mbps = 3 }]", &log, &[], 0.0);
    assert_near(plan.no_cache.cost / plan.months, 3.0);
}

#[test]
fn a_game_chunk_on_four_hosts_is_one_object_in_lancaches_json_log() {
    let line = |n: u64| {
        format!(
            r#"{{"timestamp":"{}.5","status":"200","bytes_sent":{GB},"host":"{n}.cdn.example","http_range":"","method":"GET","path":"/depot/1/chunk/{:040}?from={n}"}}
"#,
            START + n * (MEAN_MONTH_SECONDS - 1) / 3,
            0
        )
    };
    let toml = "link = [{ name = 'wan', per_gb = 1 }]
                origin = [{ host = '*.cdn.example', preset = 'games' }]";
    let plan = plan_for(toml, &(0..4).map(line).collect::<String>(), &[GB], 0.0);
    assert_near(plan.no_cache.cost, 4.0);
    assert_near(plan.floor.cost, 1.0);
}
