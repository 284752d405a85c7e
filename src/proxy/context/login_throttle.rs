//! Slows down password guessing, with a token bucket for each client address.
//!
//! Invariant: once an address has used its burst, its passwords are checked one at a time, and a
//! wrong one delays the next check by `INTERVAL`. A right password waits too. Otherwise the lack of
//! a prompt answer would already tell a client that its guess was wrong.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::RwLock;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep_until, timeout};

/// One for each port, so that guesses at the proxy do not slow down the operator.
#[derive(Default)]
pub struct LoginThrottles {
    pub proxy: LoginThrottle,
    pub admin: LoginThrottle,
}

#[derive(Default)]
pub struct LoginThrottle {
    /// The addresses that have sent a wrong password. Each mutex is a first-in, first-out queue.
    clients: RwLock<HashMap<IpAddr, Arc<Mutex<LoginFailures>>>>,
}

struct LoginFailures {
    /// When the bucket will be full again.
    full_at: Instant,
    /// The hashes of the latest failures that count only once.
    recent: VecDeque<u64>,
    /// Whether the log has named this address since its bucket was last full.
    is_logged: bool,
}

pub enum WrongPassword {
    Counted,
    /// With a hash of the credentials. For a request that is served anyway, whose client may keep
    /// sending the same credentials because they are meant for the origin.
    CountedOnce(u64),
}

#[derive(Debug, thiserror::Error)]
#[error("too many wrong passwords have come from this address; try again in a few seconds")]
pub struct TooManyLogins;

impl TooManyLogins {
    pub const RETRY_AFTER: Duration = MAX_WAIT;
}

impl LoginThrottle {
    /// Calls `check` when it is the client's turn. Returns whether the password was right.
    pub async fn attempt(
        &self,
        client: IpAddr,
        check: impl FnOnce() -> Result<(), WrongPassword>,
    ) -> Result<bool, TooManyLogins> {
        let client = network_of(client);
        let known = self.clients.read().get(&client).cloned();
        let Some(queue) = known else {
            let Err(wrong) = check() else {
                return Ok(true);
            };
            self.add(client).lock().await.record(wrong);
            return Ok(false);
        };
        let failures = timeout(MAX_WAIT, queue.lock()).await;
        let mut failures = failures.map_err(|_| TooManyLogins)?;
        let next_check = failures.full_at.checked_sub(INTERVAL * (BURST - 1));
        if let Some(next_check) = next_check.filter(|&time| time > Instant::now()) {
            if !std::mem::replace(&mut failures.is_logged, true) {
                tracing::warn!(
                    "{client} has sent many wrong passwords; its logins are slowed down"
                );
            }
            sleep_until(next_check).await;
        }
        Ok(check().map_err(|wrong| failures.record(wrong)).is_ok())
    }

    fn add(&self, client: IpAddr) -> Arc<Mutex<LoginFailures>> {
        let (mut clients, now) = (self.clients.write(), Instant::now());
        if clients.len() >= MAX_CLIENTS {
            clients.retain(|_, queue| !queue.try_lock().is_ok_and(|it| it.full_at <= now));
            // Leave room, so that the next address does not cause another scan.
            if clients.len() > MAX_CLIENTS / 2 {
                clients.clear();
            }
        }
        let new = || LoginFailures {
            full_at: now,
            recent: VecDeque::new(),
            is_logged: false,
        };
        (clients
            .entry(client)
            .or_insert_with(|| Arc::new(new().into())))
        .clone()
    }
}

impl LoginFailures {
    fn record(&mut self, wrong: WrongPassword) {
        if let WrongPassword::CountedOnce(hash) = wrong {
            if self.recent.contains(&hash) {
                return;
            }
            self.recent.truncate(MAX_RECENT - 1);
            self.recent.push_front(hash);
        }
        let now = Instant::now();
        self.is_logged &= self.full_at > now;
        self.full_at = self.full_at.max(now) + INTERVAL;
    }
}

/// One IPv6 machine can use any address in its /64.
fn network_of(client: IpAddr) -> IpAddr {
    match client.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

/// The wrong passwords that an address may send without a delay.
const BURST: u32 = 10;
const INTERVAL: Duration = Duration::from_secs(1);
/// A request that has been queued for this long is refused, and its password is not checked.
const MAX_WAIT: Duration = Duration::from_secs(5);
const MAX_RECENT: usize = 16;
const MAX_CLIENTS: usize = 20_000;

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;

    async fn guess(throttle: &LoginThrottle, client: &str) -> Result<bool, TooManyLogins> {
        let wrong = || Err(WrongPassword::Counted);
        throttle.attempt(client.parse().unwrap(), wrong).await
    }

    #[tokio::test(start_paused = true)]
    async fn after_the_burst_a_network_gets_one_guess_a_second() {
        let (throttle, start) = (LoginThrottle::default(), Instant::now());
        for host in 0..30 {
            assert!(!guess(&throttle, &format!("fd00::{host}")).await.unwrap());
        }
        assert_eq!(start.elapsed().as_secs(), 20);
        guess(&throttle, "fd00:0:0:1::1").await.unwrap();
        assert_eq!(start.elapsed().as_secs(), 20);
    }

    #[tokio::test(start_paused = true)]
    async fn guessing_in_parallel_is_no_faster() {
        let throttle = LoginThrottle::default();
        let answers = join_all((0..1000).map(|_| guess(&throttle, "10.0.0.1"))).await;
        let checked = answers.iter().flatten().count();
        assert!((15..=17).contains(&checked), "{checked}");
    }

    #[tokio::test(start_paused = true)]
    async fn credentials_that_are_meant_for_the_origin_count_once() {
        let (throttle, start) = (LoginThrottle::default(), Instant::now());
        for _ in 0..100 {
            let same = || Err(WrongPassword::CountedOnce(7));
            throttle.attempt([10, 0, 0, 1].into(), same).await.unwrap();
        }
        assert_eq!(start.elapsed(), Duration::ZERO);
    }
}
