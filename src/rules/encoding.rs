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

use super::fields::Fields;
use super::freshness::{Deadline, Freshness};
use super::stored::Stored;
use super::validators::Validators;
use super::vary::{Outcome, Selecting, Selector};

impl Stored {
    pub fn to_bytes(&self) -> Vec<u8> {
        let Self {
            status,
            fields,
            freshness,
            validators,
            selector,
            takes_ranges,
            shared,
            invalidated,
            length,
            groups,
        } = self;
        let mut out = Writer(vec![VERSION]);
        out.raw(&status.as_u16().to_le_bytes());
        out.list(&fields.iter().collect::<Vec<_>>(), |out, (name, value)| {
            out.string(name);
            out.string(value);
        });
        out.freshness(freshness);
        out.flag(validators.etag.is_some());
        out.option(validators.last_modified, Writer::time);
        out.flag(validators.date_is_strong);
        out.list(&selector.0, Writer::selecting);
        out.flag(*takes_ranges);
        out.flag(*shared);
        out.flag(*invalidated);
        out.option(*length, |out, length| out.raw(&length.to_le_bytes()));
        out.list(groups, |out, group| out.string(group.as_bytes()));
        out.0
    }

    /// `None` if the bytes are malformed, or of another version.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut input = Reader(bytes.strip_prefix(&[VERSION])?);
        let status = StatusCode::from_u16(u16::from_le_bytes(input.raw()?)).ok()?;
        let fields = input.fields()?;
        let stored = Self {
            status,
            freshness: input.freshness()?,
            validators: Validators {
                etag: input.option(|_| fields.get(&ETAG).cloned())?,
                last_modified: input.option(Reader::time)?,
                date_is_strong: input.flag()?,
            },
            selector: Selector(input.list(Reader::selecting)?),
            takes_ranges: input.flag()?,
            shared: input.flag()?,
            invalidated: input.flag()?,
            length: input.option(|input| input.raw().map(u64::from_le_bytes))?,
            groups: input.list(|input| Some(str::from_utf8(input.string()?).ok()?.into()))?,
            fields,
        };
        input.0.is_empty().then_some(stored)
    }
}

struct Writer(Vec<u8>);

impl Writer {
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

    fn selecting(&mut self, field: &Selecting) {
        self.string(&field.name);
        self.option(field.digest, |out, digest| out.raw(&digest));
        match &field.outcome {
            Outcome::Unknown => self.raw(b"u"),
            Outcome::Coding(coding) => {
                self.raw(b"c");
                self.string(coding);
            }
            Outcome::Identity { declined_gzip } => {
                self.raw(b"i");
                self.flag(*declined_gzip);
            }
            Outcome::Language(language) => {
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

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn fields(&mut self) -> Option<Fields> {
        let mut headers = HeaderMap::new();
        for _ in 0..self.count().filter(|&count| count <= Fields::MOST)? {
            headers.append(self.name()?, HeaderValue::from_bytes(self.string()?).ok()?);
        }
        Some(Fields::copy_of(&headers))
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

    fn selecting(&mut self) -> Option<Selecting> {
        Some(Selecting {
            name: self.name()?,
            digest: self.option(Self::raw)?,
            outcome: match &self.raw()? {
                b"u" => Outcome::Unknown,
                b"c" => Outcome::Coding(self.string()?.into()),
                b"i" => Outcome::Identity {
                    declined_gzip: self.flag()?,
                },
                b"l" => Outcome::Language(self.string()?.into()),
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
