//! Delivers changes to and from one peer exactly once and in order, and tracks both leases.
//!
//! Invariant: a peer stops relying on this node's offers no later than this node's session expires.
//! The peer counts the lease from its own timestamp, which it sees echoed, and this node counts
//! from when that timestamp arrived.

use super::message::{MessageAck, ProtocolTime, SharingChange, SharingMessage};

pub struct PeerSession {
    epoch: ProtocolTime,
    /// The number of the last batch made, and its changes until they are acknowledged.
    batch: u64,
    unacknowledged: Vec<SharingChange>,
    open: Option<OpenSession>,
}

struct OpenSession {
    ack: MessageAck,
    /// When the timestamp `ack.sent` arrived.
    renewed: ProtocolTime,
    /// The peer's time on its latest message. An earlier message is ignored.
    latest: ProtocolTime,
    adverts_valid_until: ProtocolTime,
    needs_reply: bool,
}

#[derive(Default)]
pub struct ReceivedChanges {
    /// Whether a new session has begun, so that all earlier offers in both directions are void.
    pub is_new_session: bool,
    pub changes: Vec<SharingChange>,
}

impl PeerSession {
    pub fn new(now: ProtocolTime) -> Self {
        Self {
            epoch: now,
            batch: 0,
            unacknowledged: Vec::new(),
            open: None,
        }
    }

    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }

    pub fn adverts_are_valid(&self, now: ProtocolTime) -> bool {
        (self.open.as_ref()).is_some_and(|open| now < open.adverts_valid_until)
    }

    pub fn can_send_batch(&self) -> bool {
        self.is_open() && self.unacknowledged.is_empty()
    }

    pub fn has_pending(&self) -> bool {
        let needs_reply = |open: &OpenSession| open.needs_reply;
        !self.unacknowledged.is_empty() || self.open.as_ref().is_some_and(needs_reply)
    }

    /// Resets the session if the peer's lease has expired, and returns whether it had.
    pub fn reset_if_expired(&mut self, lease: u64, now: ProtocolTime) -> bool {
        let is_over = |open: &OpenSession| now >= open.renewed.saturating_add(lease);
        let has_expired = self.open.as_ref().is_some_and(is_over);
        if has_expired {
            *self = Self::new(now);
        }
        has_expired
    }

    /// `changes` must be empty unless [`Self::can_send_batch`] is true.
    pub fn send(
        &mut self,
        changes: Vec<SharingChange>,
        lease: u64,
        now: ProtocolTime,
    ) -> SharingMessage {
        if !changes.is_empty() {
            self.batch += 1;
            self.unacknowledged = changes;
        }
        if let Some(open) = &mut self.open {
            open.needs_reply = false;
        }
        SharingMessage {
            epoch: self.epoch,
            sent: now,
            lease,
            heard: self.open.as_ref().map(|open| open.ack),
            batch: self.batch,
            changes: self.unacknowledged.clone(),
        }
    }

    pub fn receive(&mut self, message: SharingMessage, now: ProtocolTime) -> ReceivedChanges {
        let mut received = ReceivedChanges::default();
        let open = match &mut self.open {
            Some(known) if (message.sent, message.epoch) < (known.latest, known.ack.epoch) => {
                return received;
            }
            Some(known) if known.ack.epoch == message.epoch => known,
            unknown => {
                received.is_new_session = true;
                self.batch = 0;
                self.unacknowledged.clear();
                unknown.insert(OpenSession::new(&message, now))
            }
        };
        open.latest = message.sent;
        let Some(echo) = message.heard.filter(|echo| echo.epoch == self.epoch) else {
            return received;
        };
        let promised = echo.sent.min(now) + message.lease.min(MAX_LEASE);
        open.adverts_valid_until = open.adverts_valid_until.max(promised);
        // Only an acknowledgement renews the lease, or a peer could hold pins by ignoring changes.
        if echo.batch == self.batch {
            self.unacknowledged.clear();
            if message.sent > open.ack.sent {
                (open.ack.sent, open.renewed) = (message.sent, now);
            }
        }
        open.needs_reply |= !message.changes.is_empty();
        if message.batch == open.ack.batch + 1 {
            open.ack.batch = message.batch;
            received.changes = message.changes;
        }
        received
    }
}

impl OpenSession {
    fn new(first: &SharingMessage, now: ProtocolTime) -> Self {
        Self {
            ack: MessageAck {
                epoch: first.epoch,
                sent: first.sent,
                batch: 0,
            },
            renewed: now,
            latest: first.sent,
            adverts_valid_until: 0,
            needs_reply: true,
        }
    }
}

/// A day.
const MAX_LEASE: u64 = 24 * 3_600_000;
