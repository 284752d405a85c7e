//! Matches paths, in time linear in their length.

use super::digest::ContentDigest;

/// Whether `path` ends with the segments of `pattern`.
///
/// A leading `/` anchors the pattern at the start as well, and a final `**` matches one or more
/// segments. In a segment, `*` matches any text, `{digest}` a [`ContentDigest`], and `{hash}` 32 or
/// more hexadecimal digits with any extension.
pub fn matches(pattern: &str, path: &str) -> bool {
    let path = path.strip_prefix('/').unwrap_or(path);
    if let Some(pattern) = pattern.strip_prefix('/') {
        return matches_all(pattern, path);
    }
    let later = path.match_indices('/').map(|(at, _)| &path[at + 1..]);
    (std::iter::once(path).chain(later)).any(|rest| matches_all(pattern, rest))
}

fn matches_all(pattern: &str, path: &str) -> bool {
    let mut segments = path.split('/');
    for wanted in pattern.split('/') {
        match segments.next() {
            Some(_) if wanted == "**" => return true,
            Some(segment) if matches_segment(wanted, segment) => {}
            _ => return false,
        }
    }
    segments.next().is_none()
}

fn matches_segment(wanted: &str, segment: &str) -> bool {
    if let Some(start) = wanted.strip_suffix("{digest}") {
        return segment.starts_with(start) && ContentDigest::parse(segment).is_some();
    }
    if wanted == "{hash}" {
        let stem = segment.split('.').next().unwrap_or(segment);
        return stem.len() >= 32 && stem.bytes().all(|byte| byte.is_ascii_hexdigit());
    }
    match wanted.split_once('*') {
        Some(("", rest)) if let Some(middle) = rest.strip_suffix('*') => segment.contains(middle),
        Some((start, end)) => (segment.strip_prefix(start)).is_some_and(|rest| rest.ends_with(end)),
        None => wanted == segment,
    }
}
