//! Parses one line of an access log.
//!
//! Each format is recognised by a pattern inside the line, so a prefix added by syslog, `docker
//! compose` or `grep` is harmless, and one file may mix formats.

use std::borrow::Cow;

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::Value;

/// A request that an origin answered, or would have answered without a cache.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LoggedRequest<'a> {
    pub time: u32,
    pub method: Cow<'a, str>,
    /// A URL, a path, or the host and port of a tunnel.
    pub target: Cow<'a, str>,
    /// Only present in some logs whose targets are paths. May include a port.
    pub host: Option<&'a str>,
    pub range: Option<&'a str>,
    pub status: u16,
    pub bytes: u64,
    /// Whether the log says that the response may not be stored.
    pub unstorable: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum LogLineError {
    #[error("it is in no known format (Squid, Common, combined, LanCache, JSON or CSV trace)")]
    Format,
    #[error("its time is not a date with a zone, or seconds, from 1970 to 2105")]
    Time,
    #[error("its size is not a whole number of bytes")]
    Size,
    #[error("it is not JSON with `time`, `method`, `url`, `status` and `bytes`")]
    Json,
}

/// The format's name, and the request (`None` if the proxy generated the response itself).
type ParsedLogLine<'a> = Result<(&'static str, Option<LoggedRequest<'a>>), LogLineError>;

/// Strips the wrapping that a spreadsheet, Docker's log driver or an editor adds to a line.
pub fn strip_wrapping(line: &str) -> Cow<'_, str> {
    #[derive(Deserialize)]
    struct DockerLogLine {
        log: String,
    }
    // A log that is truncated while its server holds it open starts with zero bytes.
    let line = line.trim_matches(|c: char| c.is_whitespace() || "\0\u{1a}\u{feff}".contains(c));
    if !line.is_ascii() && line.contains('\u{a0}') {
        return strip_wrapping(&line.replace('\u{a0}', " "))
            .into_owned()
            .into();
    }
    if line.starts_with("{\"log\":")
        && let Ok(DockerLogLine { log }) = serde_json::from_str(line)
    {
        return log.trim().to_owned().into();
    }
    match line
        .strip_prefix('"')
        .and_then(|cell| cell.strip_suffix('"'))
    {
        Some(cell) => cell.replace("\"\"", "\"").into(),
        None => line.into(),
    }
}

pub fn parse(line: &str) -> ParsedLogLine<'_> {
    if line.starts_with('{') {
        return json(line);
    }
    let prefixed_json = || line.find("{\"").map(|start| json(&line[start..]));
    (common(line).or_else(|| squid(line)).or_else(prefixed_json))
        .unwrap_or(Err(LogLineError::Format))
}

pub fn seconds(time: f64) -> Result<u32, LogLineError> {
    let fits = (0.0..=f64::from(u32::MAX)).contains(&time);
    fits.then_some(time as u32).ok_or(LogLineError::Time)
}

/// `[HOST] CLIENT IDENT USER [TIME] "METHOD TARGET VERSION" STATUS BYTES ["REFERRER" "AGENT" …]`
fn common(line: &str) -> Option<ParsedLogLine<'_>> {
    let (head, rest) = line.split_once('"')?;
    let (prefix, time) = head.trim_end().strip_suffix(']')?.rsplit_once('[')?;
    // Old servers do not escape a quote in the target, so the status marks its end.
    let (request_line, status, rest) = rest.match_indices('"').find_map(|(end, _)| {
        let (status, after) = split_word(&rest[end + 1..]);
        Some((&rest[..end], status_code(status)?, after))
    })?;
    let (bytes, tail) = split_word(rest);
    let (method, target) = split_word(request_line);
    let target = target
        .rsplit_once(' ')
        .filter(|(_, version)| version.starts_with("HTTP/"))
        .map_or(target, |(target, _)| target)
        .trim();

    let lancache = lancache_fields(prefix, tail);
    let (format, host, range) = match lancache {
        Some((host, range)) => ("lancache", host, range),
        None if tail.contains('"') => ("combined", virtual_host(prefix), None),
        None => ("common", virtual_host(prefix), None),
    };
    Some(bracketed_time(time).and_then(|time| {
        let request = LoggedRequest {
            time,
            method: method.into(),
            target: target.into(),
            host,
            range,
            status,
            bytes: size(bytes)?,
            unstorable: false,
        };
        // Squid can write this format too, with its result at the end.
        let squid_result = tail.rsplit(' ').next().filter(|last| !last.ends_with('"'));
        let fetched = !target.is_empty() && !squid_result.is_some_and(is_generated_by_squid);
        Ok((format, fetched.then_some(request)))
    }))
}

/// LanCache starts a line with `[SERVICE] CLIENT / `, and ends it with `"HIT" "HOST" "RANGE"`.
fn lancache_fields<'a>(prefix: &str, tail: &'a str) -> Option<(Option<&'a str>, Option<&'a str>)> {
    prefix.split_whitespace().find(|&word| word == "/")?;
    let mut quoted = tail.split('"').skip(1).step_by(2).skip(3);
    let given = |field: &&str| !["", "-"].contains(field);
    Some((
        Some(quoted.next()?).filter(given),
        quoted.next().filter(given),
    ))
}

/// The virtual host, if one precedes the client, ident and user fields.
fn virtual_host(prefix: &str) -> Option<&str> {
    let mut words = prefix.split_whitespace();
    words.nth_back(2).filter(|&client| client != "-")?;
    let word = words.next_back()?;
    let is_name = |name: &str| {
        name.bytes()
            .all(|b| b.is_ascii_alphanumeric() || b".-_".contains(&b))
    };
    let is_site = match word.split_once(':') {
        Some((name, port)) => is_name(name) && port.parse::<u16>().is_ok(),
        // A bare address there is more likely a load balancer's, or the client behind one.
        None => is_name(word) && word.contains('.') && word.ends_with(char::is_alphabetic),
    };
    is_site.then_some(word)
}

fn bracketed_time(text: &str) -> Result<u32, LogLineError> {
    let time = Timestamp::strptime("%d/%b/%Y:%H:%M:%S %z", text).or_else(|_| text.parse());
    time.map_or(Err(LogLineError::Time), |time| {
        seconds(time.as_second() as f64)
    })
}

/// `TIME ELAPSED CLIENT RESULT/STATUS BYTES METHOD URL …`
fn squid(line: &str) -> Option<ParsedLogLine<'_>> {
    let mut words = line.split_whitespace();
    let mut before = [""; 3];
    let (result, status) = words.find_map(|word| {
        let found = word.split_once('/').and_then(|(result, status)| {
            let is_result = result.bytes().all(|b| b.is_ascii_uppercase() || b == b'_');
            Some((
                result,
                status_code(status).filter(|_| is_result && !result.is_empty())?,
            ))
        });
        if found.is_none() {
            before = [before[1], before[2], word];
        }
        found
    })?;
    let (bytes, method, url) = (words.next()?, words.next()?, words.next()?);
    // `grep` joins the file's name to the line with a colon.
    let time = before[0]
        .rsplit(':')
        .next()
        .and_then(|time| time.parse().ok());
    Some(
        seconds(time.filter(|&time| time > 1e8).unwrap_or(f64::NAN)).and_then(|time| {
            let request = LoggedRequest {
                time,
                method: method.into(),
                target: url.into(),
                status,
                bytes: size(bytes)?,
                ..LoggedRequest::default()
            };
            Ok(("squid", (!is_generated_by_squid(result)).then_some(request)))
        }),
    )
}

fn is_generated_by_squid(result: &str) -> bool {
    ["TCP_DENIED", "NONE", "TAG_NONE", "UDP_"]
        .iter()
        .any(|start| result.starts_with(start))
}

fn json(line: &str) -> ParsedLogLine<'_> {
    #[derive(Deserialize)]
    struct JsonLogLine<'a> {
        time: &'a str,
        #[serde(borrow)]
        method: Cow<'a, str>,
        #[serde(borrow)]
        url: Cow<'a, str>,
        status: Value,
        bytes: Value,
        cache: Option<&'a str>,
        detail: Option<&'a str>,
    }
    let Ok(line) = serde_json::from_str::<JsonLogLine>(line) else {
        return lancache_json(line);
    };
    let time: Timestamp = line.time.parse().map_err(|_| LogLineError::Time)?;
    let request = LoggedRequest {
        time: seconds(time.as_second() as f64)?,
        method: line.method,
        target: line.url,
        status: json_integer(&line.status)
            .and_then(|n| n.try_into().ok())
            .ok_or(LogLineError::Json)?,
        bytes: json_integer(&line.bytes).ok_or(LogLineError::Size)?,
        unstorable: line.cache != Some("hit")
            && line
                .detail
                .is_some_and(|why| UNSTORABLE_REASONS.contains(&why)),
        ..LoggedRequest::default()
    };
    let is_generated_by_proxy = matches!(line.cache, Some("local" | "error"));
    Ok(("farthing", (!is_generated_by_proxy).then_some(request)))
}

/// LanCache's `cachelog-json`.
fn lancache_json(line: &str) -> ParsedLogLine<'_> {
    #[derive(Deserialize)]
    struct LanCacheLogLine<'a> {
        timestamp: Value,
        #[serde(borrow)]
        method: Cow<'a, str>,
        #[serde(borrow)]
        path: Cow<'a, str>,
        host: Option<&'a str>,
        http_range: Option<&'a str>,
        status: Value,
        bytes_sent: Value,
    }
    let line: LanCacheLogLine = serde_json::from_str(line).map_err(|_| LogLineError::Json)?;
    let time = (line.timestamp.as_f64()).or_else(|| line.timestamp.as_str()?.parse().ok());
    let status = json_integer(&line.status).and_then(|n| n.try_into().ok());
    let given = |field: &&str| !["", "-"].contains(field);
    let request = LoggedRequest {
        time: seconds(time.ok_or(LogLineError::Time)?)?,
        method: line.method,
        target: line.path,
        host: line.host.filter(given),
        range: line.http_range.filter(given),
        status: status.ok_or(LogLineError::Json)?,
        bytes: json_integer(&line.bytes_sent).ok_or(LogLineError::Size)?,
        unstorable: false,
    };
    Ok(("lancache", (!request.target.is_empty()).then_some(request)))
}

/// Log shippers turn 512 into 512.0 or "512".
fn json_integer(value: &Value) -> Option<u64> {
    let float = value
        .as_f64()
        .filter(|&number| number >= 0.0 && number.fract() == 0.0);
    let text = || value.as_str()?.parse().ok();
    value
        .as_u64()
        .or(float.map(|number| number as u64))
        .or_else(text)
}

fn split_word(text: &str) -> (&str, &str) {
    let text = text.trim_start();
    text.split_once(char::is_whitespace).unwrap_or((text, ""))
}

fn status_code(text: &str) -> Option<u16> {
    text.parse().ok().filter(|_| text.len() == 3)
}

fn size(text: &str) -> Result<u64, LogLineError> {
    match text {
        "-" => Ok(0),
        _ => text.parse().map_err(|_| LogLineError::Size),
    }
}

/// Miss reasons that are caused by the request or response itself, and so apply to any cache.
const UNSTORABLE_REASONS: [&str; 6] = [
    "authorization",
    "no-lifetime",
    "no-store",
    "private",
    "request-no-store",
    "vary-star",
];
