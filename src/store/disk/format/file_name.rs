//! A slice file's name. It says all that the index needs, so loading reads only the folders.

use std::fmt;

use crate::store::extents::slice_end;
use crate::store::policy_items::KeyHash;
use crate::store::pricing::PriceKey;

/// One version of one variant of a URL.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Version {
    pub key: KeyHash,
    /// Random, so that slices of two versions are never mixed.
    pub serial: u64,
}

/// Where a slice belongs.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct SliceId {
    pub version: Version,
    pub start: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SliceInfo {
    /// Bytes of body.
    pub length: u32,
    /// The file's size, in [`BLOCK`]s.
    pub blocks: u16,
    /// Whether the version is of no use once any of its slices is gone.
    pub all_or_nothing: bool,
    pub price_key: PriceKey,
    pub groups: Groups,
    /// About how often it has been asked for.
    pub requests: u16,
}

/// A Bloom filter of the cache groups that a response is in.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Groups(u32);

impl Groups {
    pub fn of<'a>(names: impl IntoIterator<Item = &'a str>) -> Self {
        let bits = |name: &str| {
            let hash = xxhash_rust::xxh3::xxh3_64(name.as_bytes()).to_le_bytes();
            hash[..3]
                .iter()
                .fold(0, |bits, byte| bits | 1 << (byte % 32))
        };
        Self(names.into_iter().map(bits).fold(0, |all, bits| all | bits))
    }

    pub fn may_include(self, others: Self) -> bool {
        self.0 & others.0 == others.0
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FileName {
    pub slice: SliceId,
    pub info: SliceInfo,
}

/// The space that a file system allocates for the smallest file.
pub const BLOCK: u64 = 4096;

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let SliceId { version, start } = self.slice;
        let info = self.info;
        write!(
            f,
            "{:016x}-{:016x}-{start:x}-",
            version.key.0, version.serial
        )?;
        write!(
            f,
            "{:x}-{:x}-{:x}-",
            info.length,
            info.blocks,
            u8::from(info.all_or_nothing)
        )?;
        write!(
            f,
            "{:x}-{:x}-{:x}",
            info.price_key.0, info.groups.0, info.requests
        )
    }
}

impl FileName {
    /// `None` for any text that [`Display`](fmt::Display) would not write for a possible slice.
    pub fn parse(text: &str) -> Option<Self> {
        let mut fields = text
            .split('-')
            .map(|field| u64::from_str_radix(field, 16).ok());
        let mut next = || fields.next().flatten();
        let version = Version {
            key: KeyHash(next()?),
            serial: next()?,
        };
        let slice = SliceId {
            version,
            start: next()?,
        };
        let info = SliceInfo {
            length: next()?.try_into().ok()?,
            blocks: next()?.try_into().ok()?,
            all_or_nothing: next()? == 1,
            price_key: PriceKey(next()?.try_into().ok()?),
            groups: Groups(next()?.try_into().ok()?),
            requests: next()?.try_into().ok()?,
        };
        let end = slice.start.checked_add(info.length.into())?;
        let name = Self { slice, info };
        (end <= slice_end(slice.start) && name.to_string() == text).then_some(name)
    }

    pub fn end(&self) -> u64 {
        self.slice.start + u64::from(self.info.length)
    }
}
