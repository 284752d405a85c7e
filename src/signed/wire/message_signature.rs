//! HTTP Message Signatures (RFC 9421), for Ed25519 only.
//!
//! `signed_head` decides which components must be covered, and which keys are accepted.

use std::collections::HashSet;

use data_encoding::BASE64;
use http::{HeaderMap, HeaderName, HeaderValue};
use sfv::{BareItem, Dictionary, FieldType, InnerList, Item, ListEntry, Parser};

use super::dictionary::SfvDictionary;
use super::{PublicKey, SigningKey};

pub const SIGNATURE: HeaderName = HeaderName::from_static("signature");
pub const SIGNATURE_INPUT: HeaderName = HeaderName::from_static("signature-input");

/// The parts of a message that a signature can cover.
pub struct MessageComponents<'a> {
    /// Identifiers as they are serialised, such as `"@path";req`, with their values (§2.2).
    pub derived: &'a [(&'a str, String)],
    pub headers: &'a HeaderMap,
}

/// One member of `Signature-Input`, with its member of `Signature`.
pub struct MessageSignature {
    label: String,
    input: InnerList,
    bytes: Vec<u8>,
}

impl MessageSignature {
    /// `input` lists the covered components and the parameters, as in `Signature-Input`.
    pub fn create(
        label: &str,
        input: &str,
        message: &MessageComponents,
        key: &SigningKey,
    ) -> Option<Self> {
        let ListEntry::InnerList(input) = Parser::new(input).parse::<sfv::List>().ok()?.pop()?
        else {
            return None;
        };
        let bytes = key.sign(&base(&input, message)?);
        let label = label.to_owned();
        Some(Self {
            label,
            input,
            bytes,
        })
    }

    /// The first signature in `headers` that has this `tag`. It is not yet verified.
    pub fn find(headers: &HeaderMap, tag: &str) -> Option<Self> {
        let inputs = combined(headers, SIGNATURE_INPUT.as_str())?;
        let inputs: Dictionary = Parser::new(&inputs).parse().ok()?;
        let values = SfvDictionary::parse(combined(headers, SIGNATURE.as_str())?.as_bytes())?;
        inputs.into_iter().find_map(|(label, entry)| {
            let ListEntry::InnerList(input) = entry else {
                return None;
            };
            (input.params.get("tag")?.as_string()?.as_str() == tag).then_some(())?;
            Some(Self {
                bytes: values.bytes(label.as_str())?.to_vec(),
                label: label.into(),
                input,
            })
        })
    }

    pub fn is_signed_by(&self, key: &PublicKey, message: &MessageComponents) -> bool {
        let ed25519 = |alg: &BareItem| alg.as_string().is_some_and(|s| s.as_str() == "ed25519");
        self.parameter("alg").is_none_or(ed25519)
            && base(&self.input, message).is_some_and(|base| key.verifies(&base, &self.bytes))
    }

    pub fn parameter(&self, name: &str) -> Option<&BareItem> {
        self.input.params.get(name)
    }

    pub fn covers(&self, identifier: &str) -> bool {
        (self.input.items.iter()).any(|item| item.serialize() == identifier)
    }

    /// The headers among the covered components.
    pub fn covered_headers(&self) -> impl Iterator<Item = HeaderName> {
        (self.input.items.iter())
            .filter_map(|item| item.bare_item.as_string()?.as_str().parse().ok())
    }

    /// Makes this the only signature in `headers`.
    pub fn write_to(&self, headers: &mut HeaderMap) {
        let label = &self.label;
        let input = format!("{label}={}", serialize(&self.input));
        let signature = format!("{label}=:{}:", BASE64.encode(&self.bytes));
        for (name, value) in [(SIGNATURE_INPUT, input), (SIGNATURE, signature)] {
            let value = HeaderValue::try_from(value).expect("structured fields are ASCII");
            headers.insert(name, value);
        }
    }
}

/// The component identifier for a header.
pub fn identifier(headers: &HeaderMap, name: &HeaderName) -> String {
    match combined(headers, name.as_str()) {
        Some(_) => format!(r#""{name}""#),
        // §2.1.3: what is not ASCII is signed as byte sequences.
        None => format!(r#""{name}";bs"#),
    }
}

/// The signature base (§2.5). `None` if a component is absent, unknown or repeated.
fn base(input: &InnerList, message: &MessageComponents) -> Option<String> {
    let mut base = String::new();
    let mut seen = HashSet::new();
    for item in &input.items {
        let identifier = item.serialize();
        base += &format!("{identifier}: {}\n", value(item, &identifier, message)?);
        seen.insert(identifier).then_some(())?;
    }
    Some(format!(
        r#"{base}"@signature-params": {}"#,
        serialize(input)
    ))
}

fn value(item: &Item, identifier: &str, message: &MessageComponents) -> Option<String> {
    if let Some((_, value)) = message.derived.iter().find(|(id, _)| *id == identifier) {
        return Some(value.clone());
    }
    let name = item.bare_item.as_string()?.as_str();
    (!name.bytes().any(|b| b.is_ascii_uppercase())).then_some(())?;
    if item.params.is_empty() {
        return combined(message.headers, name);
    }
    (identifier == format!(r#""{name}";bs"#)).then_some(())?;
    let lines = message.headers.get_all(name).into_iter();
    lines
        .map(|line| line.as_bytes().trim_ascii().into())
        .collect::<sfv::List>()
        .serialize()
}

/// A header's lines joined into one value (§2.1). `None` if it is absent or not ASCII.
fn combined(headers: &HeaderMap, name: &str) -> Option<String> {
    let lines: Vec<&str> = (headers.get_all(name).iter())
        .map(|line| line.to_str().ok().map(str::trim_ascii))
        .collect::<Option<_>>()?;
    (!lines.is_empty()).then(|| lines.join(", "))
}

fn serialize(input: &InnerList) -> String {
    let list: sfv::List = vec![input.clone().into()];
    list.serialize().expect("the list is not empty")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The published test key of RFC 9421, appendix B.1.4.
    const TEST_KEY: &str = "-----BEGIN PRIVATE KEY-----
MC4CAQAwBQYDK2VwBCIEIJ+DYvh6SEqVTm50DFtMDoQikTmiCqirVv9mWG9qfSnF
-----END PRIVATE KEY-----";

    #[test]
    fn the_ed25519_example_of_rfc_9421_gives_the_published_signature() {
        let key = SigningKey::from_pem(TEST_KEY.as_bytes()).unwrap();
        let mut headers = HeaderMap::new();
        headers.insert("date", "Tue, 20 Apr 2021 02:07:55 GMT".parse().unwrap());
        headers.insert("content-type", "application/json".parse().unwrap());
        headers.insert("content-length", 18.into());
        let derived = [
            (r#""@method""#, "POST".to_owned()),
            (r#""@path""#, "/foo".to_owned()),
            (r#""@authority""#, "example.com".to_owned()),
        ];
        let message = MessageComponents {
            derived: &derived,
            headers: &headers,
        };
        let input = concat!(
            r#"("date" "@method" "@path" "@authority" "content-type" "content-length")"#,
            r#";created=1618884473;keyid="test-key-ed25519""#
        );

        let signature = MessageSignature::create("sig-b26", input, &message, &key).unwrap();

        let mut written = HeaderMap::new();
        signature.write_to(&mut written);
        assert_eq!(written[SIGNATURE_INPUT], format!("sig-b26={input}"));
        assert_eq!(
            written[SIGNATURE],
            "sig-b26=:wqcAqbmYJ2ji2glfAMaRy4gruYYnx2nEFN2HN6jrnDnQCK1u02Gb04v9EDgwUPiu4A0w6vuQv5lI\
             p5WPpBKRCw==:"
        );
        assert!(signature.is_signed_by(&key.public(), &message));
    }

    #[test]
    fn a_base_needs_each_component_once_and_understood() {
        let key = SigningKey::from_seed([1; 32]);
        let mut headers = HeaderMap::new();
        headers.insert("a", 1.into());
        let message = MessageComponents {
            derived: &[],
            headers: &headers,
        };
        let signs = |input| MessageSignature::create("s", input, &message, &key).is_some();
        assert!(signs(r#"("a")"#) && signs(r#"("a";bs)"#));
        for input in [
            r#"("a" "a")"#,
            r#"("A")"#,
            r#"("b")"#,
            r#"("b";bs)"#,
            r#"("a";req)"#,
            r#"("@path")"#,
            "(a)",
        ] {
            assert!(!signs(input), "{input}");
        }
    }
}
