//! Redacts credentials from URLs before they are logged or stored.

/// The URL with a hash in place of its query, if that may hold a secret.
pub fn redacted(url: &str) -> Option<String> {
    let (base, query) = url.split_once('?').filter(|(_, it)| may_be_secret(it))?;
    let hash = ring::digest::digest(&ring::digest::SHA256, query.as_bytes());
    let hash = data_encoding::HEXLOWER.encode(&hash.as_ref()[..8]);
    Some(format!("{base}?redacted={hash}"))
}

fn may_be_secret(query: &str) -> bool {
    query.split('&').any(|pair| {
        let name = pair.split('=').next().unwrap_or(pair).to_ascii_lowercase();
        SECRET_WORDS.iter().any(|word| name.contains(word))
    })
}

const SECRET_WORDS: [&str; 9] = [
    "sig",
    "token",
    "key",
    "secret",
    "pass",
    "auth",
    "credential",
    "session",
    "hmac",
];
