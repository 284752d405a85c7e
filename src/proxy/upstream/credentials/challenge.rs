//! Parses `WWW-Authenticate` (RFC 9110 §11.6.1), for the two schemes that farthing can answer.

use http::HeaderMap;
use http::header::WWW_AUTHENTICATE;

#[derive(Debug, PartialEq)]
pub enum Challenge {
    Basic,
    /// The token exchange of container registries.
    Bearer {
        /// The token service's URL.
        realm: String,
        /// `service` and `scope`, to be repeated to the token service.
        parameters: Vec<(String, String)>,
    },
}

impl Challenge {
    /// Prefers Bearer if both are offered.
    pub fn parse(response: &HeaderMap) -> Option<Self> {
        let lines = response.get_all(WWW_AUTHENTICATE).iter();
        let offered: Vec<_> = (lines.filter_map(|line| line.to_str().ok()))
            .flat_map(challenges)
            .collect();
        let bearer = offered.iter().find_map(|(scheme, parameters)| {
            let (_, realm) = parameters.iter().find(|(name, _)| name == "realm")?;
            let repeated =
                (parameters.iter()).filter(|(name, _)| name == "service" || name == "scope");
            (scheme == "bearer" && realm.contains("://")).then(|| Self::Bearer {
                realm: realm.clone(),
                parameters: repeated.cloned().collect(),
            })
        });
        let has_basic = offered.iter().any(|(scheme, _)| scheme == "basic");
        bearer.or(has_basic.then_some(Self::Basic))
    }
}

/// Each scheme with its parameters. Schemes and names are in lower case.
fn challenges(mut rest: &str) -> Vec<(String, Vec<(String, String)>)> {
    let mut challenges: Vec<(String, Vec<_>)> = Vec::new();
    loop {
        rest = rest.trim_start_matches([' ', '\t', ',', '=']);
        let (word, after) = rest.split_at(rest.find([' ', '\t', ',', '=']).unwrap_or(rest.len()));
        if word.is_empty() {
            return challenges;
        }
        let word = word.to_ascii_lowercase();
        match (after.trim_start().strip_prefix('='), challenges.last_mut()) {
            (Some(after), Some((_, parameters))) => {
                let value;
                (value, rest) = parameter_value(after.trim_start());
                parameters.push((word, value));
            }
            _ => {
                challenges.push((word, Vec::new()));
                rest = after;
            }
        }
    }
}

/// A token or a quoted string, and what follows it.
fn parameter_value(text: &str) -> (String, &str) {
    let Some(quoted) = text.strip_prefix('"') else {
        let (token, rest) = text.split_at(text.find([',', ' ']).unwrap_or(text.len()));
        return (token.to_owned(), rest);
    };
    let (mut value, mut characters) = (String::new(), quoted.chars());
    while let Some(character) = characters.next() {
        match character {
            '"' => break,
            '\\' => value.extend(characters.next()),
            _ => value.push(character),
        }
    }
    (value, characters.as_str())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parse(line: &str) -> Option<Challenge> {
        let line = line.parse().unwrap();
        Challenge::parse(&HeaderMap::from_iter([(WWW_AUTHENTICATE, line)]))
    }

    #[test]
    fn bearer_is_found_among_other_challenges() {
        let line = r#"Negotiate, Basic realm="a, \"b\"", BEARER Realm = "https://t.example/t",
            service=r.example,scope="repository:a:pull,push",error="x""#;
        let pairs = [
            ("service", "r.example"),
            ("scope", "repository:a:pull,push"),
        ];
        let expected = Challenge::Bearer {
            realm: "https://t.example/t".into(),
            parameters: pairs
                .map(|(name, value)| (name.into(), value.into()))
                .into(),
        };
        assert_eq!(parse(&line.replace('\n', "")), Some(expected));
        assert_eq!(parse("Basic"), Some(Challenge::Basic));
        assert_eq!(parse(r#"Bearer realm="no URL", Digest a=b"#), None);
    }

    proptest! {
        #![proptest_config(crate::property_tests::seeded(256))]

        #[test]
        fn a_quoted_scope_survives_whatever_follows(scope in "[ -~]*", rest in r#"[a-c ,="\\]*"#) {
            let quoted = scope.replace('\\', r"\\").replace('"', r#"\""#);
            let line = format!(r#"Bearer realm="http://t",scope="{quoted}",{rest}"#);
            let expected = Challenge::Bearer {
                realm: "http://t".into(),
                parameters: vec![("scope".into(), scope)],
            };
            prop_assert_eq!(parse(&line), Some(expected));
        }
    }
}
