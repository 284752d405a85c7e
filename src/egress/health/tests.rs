use super::*;

fn host(number: usize) -> Endpoint {
    Endpoint::new(&format!("{number}.example").parse().unwrap(), 80).unwrap()
}

fn connect_timeout() -> AttemptError {
    AttemptError::ConnectTimeout("connecting".into())
}

#[test]
fn many_dead_origins_leave_the_link_usable_and_use_bounded_memory() {
    let (mut health, now) = (LinkHealth::default(), Instant::now());
    (1..=5_000).for_each(|number| health.record_failure(&host(number), connect_timeout(), now));
    assert!(health.status(Some(&host(0)), now).is_usable());
    assert!(matches!(
        health.status(Some(&host(5_000)), now),
        Health::Unreachable(_)
    ));
    assert!(health.unreachable(now).count() <= MAX_UNREACHABLE_HOSTS);
}

#[test]
fn a_link_is_down_once_others_reach_three_hosts_in_a_row_that_it_cannot() {
    let (mut health, now) = (LinkHealth::default(), Instant::now());
    let is_down_after = |health: &mut LinkHealth, number| {
        health.record_failure(&host(number), connect_timeout(), now);
        health.note_other_link_succeeded(&host(number));
        matches!(health.status(None, now), Health::Down(_))
    };
    assert_eq!(
        [1, 1, 1, 2].map(|number| is_down_after(&mut health, number)),
        [false; 4]
    );
    health.record_success(&host(0), now);
    assert_eq!(
        [3, 4, 5].map(|number| is_down_after(&mut health, number)),
        [false, false, true]
    );
    assert!(health.record_success(&host(0), now));
    assert!(matches!(health.status(None, now), Health::Up));
}

#[test]
fn one_retest_runs_at_a_time_and_an_untested_failure_expires() {
    let (mut health, start) = (LinkHealth::default(), Instant::now());
    let limit = Duration::from_secs(10);
    health.record_failure(&host(1), AttemptError::ParentCredentials, start);
    let claims = [0, 1, 2, 11, 12].map(|second| {
        let now = start + Duration::from_secs(second);
        health.claim_retest(&host(2), limit, now)
    });
    assert_eq!(claims, [false, true, false, false, true]);
    assert!(matches!(
        health.status(None, start + 2 * EVIDENCE_TTL),
        Health::Untested
    ));
}

#[test]
fn a_link_is_up_only_for_a_while_after_a_success() {
    let (mut health, now) = (LinkHealth::default(), Instant::now());
    assert!(matches!(health.status(None, now), Health::Untested));
    health.record_success(&host(1), now);
    assert!(matches!(health.status(None, now), Health::Up));
    let later = now + EVIDENCE_TTL;
    assert!(matches!(health.status(None, later), Health::Untested));
}

#[test]
fn a_link_is_failing_while_another_carries_a_host_that_it_cannot_reach() {
    let (mut health, now) = (LinkHealth::default(), Instant::now());
    health.record_failure(&host(1), connect_timeout(), now);
    assert!(!health.is_failing(now));
    health.note_other_link_succeeded(&host(1));
    health.record_failure(&host(1), connect_timeout(), now);
    health.record_success(&host(2), now);
    assert!(health.is_failing(now));
    health.record_success(&host(1), now);
    assert!(!health.is_failing(now));
}

#[test]
fn latency_is_a_moving_average_that_caps_long_polls_and_expires() {
    let (mut health, now) = (LinkHealth::default(), Instant::now());
    health.record_latency(Duration::from_millis(80), now);
    health.record_latency(Duration::from_secs(55), now);
    assert_eq!(health.latency(now), Some(Duration::from_millis(320)));
    assert_eq!(health.latency(now + LATENCY_TTL), None);
}

#[test]
fn probes_keep_the_last_host_that_the_link_reached_and_avoid_other_services() {
    let mut health = LinkHealth::default();
    health.record_success(&web(1).endpoint, Instant::now());
    (1..=9).for_each(|number| health.add_probe_target(&web(number)));
    health.add_probe_target(&tunnel("ssh.example:22"));
    assert_eq!(health.probe_targets(), [9, 8, 1].map(web));
}

fn web(number: usize) -> ConnectTarget {
    tunnel(&format!("{number}.example:443"))
}

fn tunnel(authority: &str) -> ConnectTarget {
    ConnectTarget::tunnel(&authority.parse().unwrap(), [127, 0, 0, 1].into()).unwrap()
}
