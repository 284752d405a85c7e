//! Remembers the tokens that a node has accepted, so that it can reject replays.
//!
//! Invariant: a token that was evicted, for age or for space, is still rejected by its timestamp.

use std::collections::BTreeSet;
use std::time::SystemTime;

use parking_lot::Mutex;

use super::{HopTokenError, unix_millis};

pub struct ReplayCache(Mutex<AcceptedTokens>);

struct AcceptedTokens {
    /// The time and nonce of each accepted token.
    tokens: BTreeSet<(u64, u64)>,
    /// Tokens up to and including this one are no longer tracked, and are rejected.
    evicted_up_to: (u64, u64),
}

impl ReplayCache {
    /// Tokens from before `start` are rejected, since an earlier process may have accepted them.
    pub fn since(start: SystemTime) -> Self {
        Self(Mutex::new(AcceptedTokens {
            tokens: BTreeSet::new(),
            evicted_up_to: (unix_millis(start), 0),
        }))
    }

    pub(super) fn check_and_insert(
        &self,
        time: u64,
        nonce: u64,
        now: u64,
    ) -> Result<(), HopTokenError> {
        if time.abs_diff(now) > MAX_SKEW_MILLISECONDS {
            return Err(HopTokenError::ClockSkew);
        }
        let mut accepted = self.0.lock();
        if (time, nonce) <= accepted.evicted_up_to || !accepted.tokens.insert((time, nonce)) {
            return Err(HopTokenError::Replay);
        }
        while let Some(&oldest) = accepted.tokens.first()
            && (accepted.tokens.len() > MAX_TOKENS
                || now.saturating_sub(oldest.0) > MAX_SKEW_MILLISECONDS)
        {
            accepted.tokens.pop_first();
            accepted.evicted_up_to = oldest;
        }
        Ok(())
    }
}

const MAX_SKEW_MILLISECONDS: u64 = 30_000;
/// About 6 MB.
pub(super) const MAX_TOKENS: usize = 200_000;
