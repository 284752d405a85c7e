//! Delivers changes to and from one peer exactly once and in order, and tracks both leases.
//!
//! Invariant: a peer stops relying on this node's offers no later than this node's session expires.
//! The peer counts the lease from its own timestamp, which it sees echoed, and this node counts
//! from when that timestamp arrived.

use super::message::{Change, Heard, Message, Time};

pub struct Session {
    epoch: Time,
    /// The number of the last batch made, and its changes until they are acknowledged.
    batch: u64,
    unacknowledged: Vec<Change>,
    contact: Option<Contact>,
}

struct Contact {
    heard: Heard,
    /// When the timestamp `ack.sent` arrived.
    renewed: Time,
    /// The peer's time on its latest message. An earlier message is ignored.
    latest: Time,
    believed_until: Time,
    is_owed_an_answer: bool,
}

#[derive(Default)]
pub struct Received {
    /// Whether a new session has begun, so that all earlier offers in both directions are void.
    pub is_fresh_start: bool,
    pub changes: Vec<Change>,
}

impl Session {
    pub fn new(now: Time) -> Self {
        Self {
            epoch: now,
            batch: 0,
            unacknowledged: Vec::new(),
            contact: None,
        }
    }

    pub fn is_open(&self) -> bool {
        self.contact.is_some()
    }

    pub fn is_believed(&self, now: Time) -> bool {
        (self.contact.as_ref()).is_some_and(|contact| now < contact.believed_until)
    }

    pub fn takes_a_batch(&self) -> bool {
        self.is_open() && self.unacknowledged.is_empty()
    }

    pub fn has_news(&self) -> bool {
        let is_owed = |contact: &Contact| contact.is_owed_an_answer;
        !self.unacknowledged.is_empty() || self.contact.as_ref().is_some_and(is_owed)
    }

    /// Resets the session if the peer's lease has expired, and returns whether it had.
    pub fn lapse(&mut self, lease: u64, now: Time) -> bool {
        let is_over = |contact: &Contact| now >= contact.renewed.saturating_add(lease);
        let has_lapsed = self.contact.as_ref().is_some_and(is_over);
        if has_lapsed {
            *self = Self::new(now);
        }
        has_lapsed
    }

    /// `changes` must be empty unless [`Self::can_send_batch`] is true.
    pub fn send(&mut self, changes: Vec<Change>, lease: u64, now: Time) -> Message {
        if !changes.is_empty() {
            self.batch += 1;
            self.unacknowledged = changes;
        }
        if let Some(contact) = &mut self.contact {
            contact.is_owed_an_answer = false;
        }
        Message {
            epoch: self.epoch,
            sent: now,
            lease,
            heard: self.contact.as_ref().map(|contact| contact.heard),
            batch: self.batch,
            changes: self.unacknowledged.clone(),
        }
    }

    pub fn receive(&mut self, message: Message, now: Time) -> Received {
        let mut received = Received::default();
        let contact = match &mut self.contact {
            Some(known) if (message.sent, message.epoch) < (known.latest, known.heard.epoch) => {
                return received;
            }
            Some(known) if known.heard.epoch == message.epoch => known,
            unknown => {
                received.is_fresh_start = true;
                self.batch = 0;
                self.unacknowledged.clear();
                unknown.insert(Contact::new(&message, now))
            }
        };
        contact.latest = message.sent;
        let Some(echo) = message.heard.filter(|echo| echo.epoch == self.epoch) else {
            return received;
        };
        let promised = echo.sent.min(now) + message.lease.min(LONGEST_LEASE);
        contact.believed_until = contact.believed_until.max(promised);
        // Only an acknowledgement renews the lease, or a peer could hold pins by ignoring changes.
        if echo.batch == self.batch {
            self.unacknowledged.clear();
            if message.sent > contact.heard.sent {
                (contact.heard.sent, contact.renewed) = (message.sent, now);
            }
        }
        contact.is_owed_an_answer |= !message.changes.is_empty();
        if message.batch == contact.heard.batch + 1 {
            contact.heard.batch = message.batch;
            received.changes = message.changes;
        }
        received
    }
}

impl Contact {
    fn new(first: &Message, now: Time) -> Self {
        Self {
            heard: Heard {
                epoch: first.epoch,
                sent: first.sent,
                batch: 0,
            },
            renewed: now,
            latest: first.sent,
            believed_until: 0,
            is_owed_an_answer: true,
        }
    }
}

/// A day.
const LONGEST_LEASE: u64 = 24 * 3_600_000;
