//! The split of the bill and the saving between teams.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;

impl TestLedger {
    fn fetch_for(&mut self, team: &str, link: usize, bytes: u64) {
        let charge = Charge {
            link: &self.links[link],
            origin: "a.example",
            client: None,
            spender: &spender(team),
            traffic: down(bytes),
        };
        self.ledger.charge(&charge, &self.links, &self.at());
    }

    fn hit_for(&mut self, team: &str, link: usize, bytes: u64) {
        let (route, at) = ([self.links[link].name.clone()], self.at());
        (self.ledger).credit_saving(&spender(team), &route, down(bytes), &self.links, &at);
    }

    /// Cost, saving and share, in cents.
    fn figures(&self, team: &str) -> [i64; 3] {
        let TeamStatement { teams, no_team, .. } = self.statement().by_team;
        let row = teams
            .iter()
            .chain([&no_team])
            .find(|row| row.name == team)
            .unwrap();
        [row.cost, row.saved, row.share].map(|amount| (amount * 100.0).round() as i64)
    }
}

fn spender(team: &str) -> SpenderName {
    SpenderName {
        team: team.into(),
        person: "".into(),
    }
}

#[test]
fn the_team_that_fetches_pays_the_cost_and_all_that_use_the_file_share_it() {
    let mut site = TestLedger::new(&["per_gb = 2"]);
    site.fetch_for("first", 0, GB);
    site.hit_for("second", 0, 2 * GB);
    site.hit_for("", 0, GB);
    assert_eq!(site.figures("first"), [200, 0, 50]);
    assert_eq!(site.figures("second"), [0, 400, 100]);
    assert_eq!(site.figures(TeamStatement::NO_TEAM), [0, 200, 50]);
}

#[test]
fn a_share_follows_the_price_of_the_link_and_of_the_hour() {
    let night = "per_gb = 1\nhours = [{ from = '02:00', to = '06:00', per_gb = 0 }]";
    let mut site = TestLedger::new(&[night, "per_gb = 3"]);
    site.fetch_for("cheap", 0, GB);
    site.fetch_for("expensive", 1, GB);
    site.go_to("2026-06-01T03:00Z");
    site.fetch_for("night", 0, 50 * GB);
    let shares = ["cheap", "expensive", "night"].map(|team| site.figures(team)[2]);
    assert_eq!(shares, [100, 300, 0]);
}

#[test]
fn an_allowance_and_a_fee_are_shared_whoever_came_first() {
    let mut site = TestLedger::new(&["per_month = 100\nallowance = '10 GB'\nper_gb = 2"]);
    site.fetch_for("early", 0, 10 * GB);
    site.fetch_for("late", 0, 10 * GB);
    assert_eq!(site.figures("early"), [0, 0, 6000]);
    assert_eq!(site.figures("late"), [2000, 0, 6000]);
}

#[test]
fn a_fee_is_shared_by_bytes_when_traffic_has_no_price() {
    let mut site = TestLedger::new(&["", "per_month = 40"]);
    site.fetch_for("small", 0, GB);
    site.hit_for("large", 0, 3 * GB);
    assert_eq!(
        ["small", "large"].map(|it| site.figures(it)[2]),
        [1000, 3000]
    );
}

#[test]
fn traffic_that_was_recorded_without_teams_is_in_no_team() {
    let mut site = TestLedger::new(&["per_gb = 1"]);
    site.download(0, 2 * GB);
    site.hit_for("", 0, GB);
    site.ledger.chargeback = Default::default();
    site.hit_for("new", 0, GB);
    assert_eq!(site.figures("new"), [0, 100, 50]);
    assert_eq!(site.figures(TeamStatement::NO_TEAM), [200, 100, 150]);
}

#[test]
fn under_any_tariffs_the_teams_account_for_the_whole_bill_and_saving() {
    let tariffs = [
        "per_gb = 0.09\nper_million_requests = 40",
        "per_month = 30\nallowance = '20 GB'\nper_gb = 2",
        "per_gb = 1\ntiers = [{ above = '10 GB', per_gb = 0.5 }]",
        "per_mbps = 3\ncommit_mbps = 1",
        "per_gb = 4\nhours = [{ from = '02:00', to = '06:00', per_gb = 0 }]",
        "",
    ];
    for seed in 0..50 {
        let mut random = SmallRng::seed_from_u64(seed);
        let mut site = TestLedger::new(&[0; 2].map(|_| tariffs[random.random_range(0..6)]));
        for _ in 0..600 {
            let team = ["a", "b", "c"][random.random_range(0..3)];
            let (link, bytes) = (random.random_range(0..2), random.random_range(1..GB));
            match random.random() {
                true => site.fetch_for(team, link, bytes),
                false => site.hit_for(team, link, bytes),
            }
            site.wait(random.random_range(0..900));
        }
        let statement = site.statement();
        let sum = |of: fn(&SpenderRow) -> f64| statement.by_team.teams.iter().map(of).sum::<f64>();
        let fixed: f64 = statement.links.iter().map(|link| link.fixed).sum();
        for (sum, whole) in [
            (sum(|row| row.share), statement.cost),
            (sum(|row| row.saved), statement.saved),
            (sum(|row| row.cost), statement.cost - fixed),
        ] {
            assert!((sum - whole).abs() < 1e-6, "seed {seed}: {sum} of {whole}");
        }
    }
}

#[test]
fn the_nodes_of_a_cluster_count_each_team_s_usage_once() {
    let mut nodes = [0, 1].map(|_| TestLedger::new(&["per_gb = 1"]));
    nodes[1].ledger.since += SignedDuration::from_secs(1);
    for _ in 0..3 {
        for node in 0..2 {
            nodes[node].fetch_for("ml", 0, GB);
            nodes[node].hit_for("web", 0, GB);
            let json = serde_json::to_string(&nodes[node].ledger.node_usage()).unwrap();
            for _repeat in 0..2 {
                let usage = serde_json::from_str(&json).unwrap();
                nodes[1 - node].ledger.merge_node_usage(&usage, None);
            }
        }
    }
    for node in nodes {
        assert_eq!(
            ["ml", "web"].map(|it| node.figures(it)),
            [[600, 0, 300], [0, 600, 300]]
        );
    }
}
