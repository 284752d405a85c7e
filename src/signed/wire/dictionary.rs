//! Typed reads from a structured dictionary (RFC 9651).

use jiff::Timestamp;
use sfv::{BareItem, Dictionary, ListEntry, Parser};

/// Each getter returns `None` for a member that is absent or of another type.
pub struct SfvDictionary(Dictionary);

impl SfvDictionary {
    pub fn parse(text: &[u8]) -> Option<Self> {
        Parser::new(text).parse().ok().map(Self)
    }

    pub fn bytes(&self, key: &str) -> Option<&[u8]> {
        self.item(key)?.as_byte_sequence()
    }

    pub fn text(&self, key: &str) -> Option<&str> {
        Some(self.item(key)?.as_string()?.as_str())
    }

    pub fn unsigned(&self, key: &str) -> Option<u64> {
        self.item(key)?.as_integer()?.try_into().ok()
    }

    pub fn seconds(&self, key: &str) -> Option<Timestamp> {
        Timestamp::from_second(self.item(key)?.as_integer()?.into()).ok()
    }

    pub fn milliseconds(&self, key: &str) -> Option<Timestamp> {
        Timestamp::from_millisecond(self.item(key)?.as_integer()?.into()).ok()
    }

    fn item(&self, key: &str) -> Option<&BareItem> {
        match self.0.get(key)? {
            ListEntry::Item(item) => Some(&item.bare_item),
            ListEntry::InnerList(_) => None,
        }
    }
}
