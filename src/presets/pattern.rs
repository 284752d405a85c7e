//! Matches paths against the patterns of a preset.

use std::str::FromStr;

use super::digest::ContentDigest;

/// Matches the paths that end with its segments, in any case.
///
/// A leading `/` anchors it at the start as well, and a final `**` matches one or more segments.
#[derive(Clone, Debug)]
pub struct PathPattern {
    is_anchored: bool,
    segments: Vec<SegmentPattern>,
    is_open_ended: bool,
}

#[derive(Clone, Debug)]
enum SegmentPattern {
    /// The texts between the `*`s, in lower case.
    Glob(Vec<String>),
    /// `PREFIX{digest}`: a digest that starts with the prefix.
    Digest(String),
    /// `{hash}`: 32 or more hexadecimal digits, and then nothing, or anything after `.` or `-`.
    Hash,
    /// `{commit}`: exactly 40 or 64 hexadecimal digits.
    Commit,
}

#[derive(Debug, thiserror::Error)]
pub enum PathPatternError {
    #[error(
        "`**` must be the whole of the last segment; leave out a leading one, which is implied"
    )]
    MisplacedWildcard,
    #[error("`{0}` is not known; a segment may be {{digest}}, {{hash}} or {{commit}}")]
    UnknownPlaceholder(String),
}

impl PathPattern {
    pub fn matches(&self, path: &str) -> bool {
        let path = path.strip_prefix('/').unwrap_or(path);
        if self.is_anchored {
            return self.matches_start(path);
        }
        if !self.is_open_ended {
            let mut segments = path.rsplit('/');
            let mut patterns = self.segments.iter().rev();
            return patterns.all(|it| segments.next().is_some_and(|segment| it.matches(segment)));
        }
        let later = path.match_indices('/').map(|(at, _)| &path[at + 1..]);
        (std::iter::once(path).chain(later)).any(|rest| self.matches_start(rest))
    }

    /// Whether a path that ends in `segment` could match.
    pub(super) fn may_end_with(&self, segment: &str) -> bool {
        self.is_open_ended || self.segments.last().is_some_and(|it| it.matches(segment))
    }

    fn matches_start(&self, path: &str) -> bool {
        let mut segments = path.split('/');
        let mut patterns = self.segments.iter();
        patterns.all(|it| segments.next().is_some_and(|segment| it.matches(segment)))
            && segments.next().is_some() == self.is_open_ended
    }
}

impl FromStr for PathPattern {
    type Err = PathPatternError;

    fn from_str(text: &str) -> Result<Self, PathPatternError> {
        let mut segments: Vec<_> = text.strip_prefix('/').unwrap_or(text).split('/').collect();
        let is_open_ended = segments.pop_if(|last| *last == "**").is_some();
        Ok(Self {
            is_anchored: text.starts_with('/'),
            segments: (segments.into_iter().map(str::parse)).collect::<Result<_, _>>()?,
            is_open_ended,
        })
    }
}

impl SegmentPattern {
    fn matches(&self, segment: &str) -> bool {
        let hex_digits = || segment.bytes().take_while(u8::is_ascii_hexdigit).count();
        match self {
            Self::Glob(parts) => matches_glob(parts, segment.as_bytes()),
            Self::Digest(prefix) => {
                segment.starts_with(prefix) && ContentDigest::parse(segment).is_some()
            }
            Self::Hash => {
                let next = segment.as_bytes().get(hex_digits());
                hex_digits() >= 32 && matches!(next, None | Some(b'.' | b'-'))
            }
            Self::Commit => matches!(segment.len(), 40 | 64) && hex_digits() == segment.len(),
        }
    }
}

impl FromStr for SegmentPattern {
    type Err = PathPatternError;

    fn from_str(text: &str) -> Result<Self, PathPatternError> {
        Ok(match text {
            "{hash}" => Self::Hash,
            "{commit}" => Self::Commit,
            _ if let Some(prefix) = text.strip_suffix("{digest}") => Self::Digest(prefix.into()),
            _ if text.contains("**") => return Err(PathPatternError::MisplacedWildcard),
            _ if text.contains(['{', '}']) => {
                return Err(PathPatternError::UnknownPlaceholder(text.into()));
            }
            _ => Self::Glob(text.split('*').map(str::to_ascii_lowercase).collect()),
        })
    }
}

fn matches_glob(parts: &[String], text: &[u8]) -> bool {
    let is = |part: &str, text: &[u8]| text.eq_ignore_ascii_case(part.as_bytes());
    let [first, middle @ .., last] = parts else {
        return parts.iter().all(|only| is(only, text));
    };
    let Some(end) = (text.len().checked_sub(last.len())).filter(|&end| end >= first.len()) else {
        return false;
    };
    // Each part in the middle takes the earliest place that it can.
    let after = |rest: &'_ [u8], part: &String| {
        let found = rest.windows(part.len()).position(|it| is(part, it));
        found.map(|at| at + part.len())
    };
    is(first, &text[..first.len()])
        && is(last, &text[end..])
        && (middle.iter())
            .try_fold(first.len(), |at, part| {
                Some(at + after(&text[at..end], part)?)
            })
            .is_some()
}
