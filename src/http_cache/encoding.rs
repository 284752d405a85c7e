//! Serialises a stored response's status, headers and caching metadata for the disk.
//!
//! Invariant: a format version never changes meaning. Any change needs a new version number.
//!
//! Version 1 is the items that `to_bytes` lists, in that order. Integers are little-endian, a
//! duration is `u64` seconds and `u32` nanoseconds, a time is a duration since 1970, an option is
//! a flag byte and then any value, and a list or a string is a `u32` count and then its members.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::header::ETAG;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::freshness::{Deadline, Freshness};
use super::headers::CompactHeaders;
use super::stored::StoredResponse;
use super::validators::Validators;
use super::vary::{Negotiated, VaryHeader, VaryKey};

impl StoredResponse {
    pub fn to_bytes(&self) -> Vec<u8> {
        let Self {
            status,
            headers: fields,
            freshness,
            validators,
            selector,
            accepts_ranges,
            shared,
            invalidated,
            length,
            groups,
        } = self;
        let mut out = HeadEncoder(vec![VERSION]);
        out.raw(&status.as_u16().to_le_bytes());
        out.list(&fields.iter().collect::<Vec<_>>(), |out, (name, value)| {
            out.string(name);
            out.string(value);
        });
        out.freshness(freshness);
        out.flag(validators.etag.is_some());
        out.option(validators.last_modified, HeadEncoder::time);
        out.flag(validators.date_is_strong);
        out.list(&selector.0, HeadEncoder::vary_header);
        out.flag(*accepts_ranges);
        out.flag(*shared);
        out.flag(*invalidated);
        out.option(*length, |out, length| out.raw(&length.to_le_bytes()));
        out.list(groups, |out, group| out.string(group.as_bytes()));
        out.0
    }

    /// `None` if the bytes are malformed, or of another version.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut input = HeadDecoder(bytes.strip_prefix(&[VERSION])?);
        let status = StatusCode::from_u16(u16::from_le_bytes(input.raw()?)).ok()?;
        let fields = input.headers()?;
        let stored = Self {
            status,
            freshness: input.freshness()?,
            validators: Validators {
                etag: input.option(|_| fields.get(&ETAG).cloned())?,
                last_modified: input.option(HeadDecoder::time)?,
                date_is_strong: input.flag()?,
            },
            selector: VaryKey(input.list(HeadDecoder::vary_header)?),
            accepts_ranges: input.flag()?,
            shared: input.flag()?,
            invalidated: input.flag()?,
            length: input.option(|input| input.raw().map(u64::from_le_bytes))?,
            groups: input.list(|input| Some(str::from_utf8(input.string()?).ok()?.into()))?,
            headers: fields,
        };
        input.0.is_empty().then_some(stored)
    }
}

struct HeadEncoder(Vec<u8>);

impl HeadEncoder {
    fn freshness(&mut self, freshness: &Freshness) {
        self.time(freshness.date);
        self.time(freshness.response_time);
        self.duration(freshness.initial_age);
        self.duration(freshness.lifetime);
        self.flag(freshness.no_cache);
        self.flag(freshness.immutable);
        self.flag(freshness.never_stale);
        self.duration(freshness.stale_while_revalidate);
        self.option(freshness.stale_if_error, Self::duration);
        self.option(freshness.deadline, |out, Deadline(end)| out.time(end));
    }

    fn vary_header(&mut self, field: &VaryHeader) {
        self.string(&field.name);
        self.option(field.digest, |out, digest| out.raw(&digest));
        match &field.negotiated {
            Negotiated::Unknown => self.raw(b"u"),
            Negotiated::Coding(coding) => {
                self.raw(b"c");
                self.string(coding);
            }
            Negotiated::Identity { declined_gzip } => {
                self.raw(b"i");
                self.flag(*declined_gzip);
            }
            Negotiated::Language(language) => {
                self.raw(b"l");
                self.string(language);
            }
        }
    }

    fn time(&mut self, time: SystemTime) {
        self.duration(time.duration_since(UNIX_EPOCH).unwrap_or_default());
    }

    fn duration(&mut self, duration: Duration) {
        self.raw(&duration.as_secs().to_le_bytes());
        self.raw(&duration.subsec_nanos().to_le_bytes());
    }

    fn option<T>(&mut self, option: Option<T>, write: impl FnOnce(&mut Self, T)) {
        self.flag(option.is_some());
        if let Some(value) = option {
            write(self, value);
        }
    }

    fn list<T>(&mut self, members: &[T], write: impl Fn(&mut Self, &T)) {
        self.count(members.len());
        members.iter().for_each(|member| write(self, member));
    }

    fn string(&mut self, text: &(impl AsRef<[u8]> + ?Sized)) {
        self.count(text.as_ref().len());
        self.raw(text.as_ref());
    }

    fn count(&mut self, count: usize) {
        self.raw(&u32::try_from(count).unwrap_or(u32::MAX).to_le_bytes());
    }

    fn flag(&mut self, flag: bool) {
        self.0.push(flag.into());
    }

    fn raw(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }
}

struct HeadDecoder<'a>(&'a [u8]);

impl<'a> HeadDecoder<'a> {
    fn headers(&mut self) -> Option<CompactHeaders> {
        let mut headers = HeaderMap::new();
        for _ in 0..self
            .count()
            .filter(|&count| count <= CompactHeaders::MAX_HEADERS)?
        {
            headers.append(self.name()?, HeaderValue::from_bytes(self.string()?).ok()?);
        }
        Some(CompactHeaders::copy_of(&headers))
    }

    fn freshness(&mut self) -> Option<Freshness> {
        Some(Freshness {
            date: self.time()?,
            response_time: self.time()?,
            initial_age: self.duration()?,
            lifetime: self.duration()?,
            no_cache: self.flag()?,
            immutable: self.flag()?,
            never_stale: self.flag()?,
            stale_while_revalidate: self.duration()?,
            stale_if_error: self.option(Self::duration)?,
            deadline: self.option(Self::time)?.map(Deadline),
        })
    }

    fn vary_header(&mut self) -> Option<VaryHeader> {
        Some(VaryHeader {
            name: self.name()?,
            digest: self.option(Self::raw)?,
            negotiated: match &self.raw()? {
                b"u" => Negotiated::Unknown,
                b"c" => Negotiated::Coding(self.string()?.into()),
                b"i" => Negotiated::Identity {
                    declined_gzip: self.flag()?,
                },
                b"l" => Negotiated::Language(self.string()?.into()),
                _ => return None,
            },
        })
    }

    fn name(&mut self) -> Option<HeaderName> {
        HeaderName::from_bytes(self.string()?).ok()
    }

    fn time(&mut self) -> Option<SystemTime> {
        UNIX_EPOCH.checked_add(self.duration()?)
    }

    fn duration(&mut self) -> Option<Duration> {
        let (seconds, nanos) = (
            u64::from_le_bytes(self.raw()?),
            u32::from_le_bytes(self.raw()?),
        );
        (nanos < 1_000_000_000).then(|| Duration::new(seconds, nanos))
    }

    fn option<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<Option<T>> {
        if self.flag()? {
            read(self).map(Some)
        } else {
            Some(None)
        }
    }

    fn list<T>(&mut self, read: impl Fn(&mut Self) -> Option<T>) -> Option<Box<[T]>> {
        (0..self.count()?).map(|_| read(self)).collect()
    }

    fn string(&mut self) -> Option<&'a [u8]> {
        let length = self.count()?;
        self.0.split_off(..length)
    }

    fn count(&mut self) -> Option<usize> {
        u32::from_le_bytes(self.raw()?).try_into().ok()
    }

    fn flag(&mut self) -> Option<bool> {
        match self.raw()? {
            [0] => Some(false),
            [1] => Some(true),
            _ => None,
        }
    }

    fn raw<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }
}

const VERSION: u8 = 1;
