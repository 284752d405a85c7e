use std::fs;

use proptest::prelude::*;

use super::units::{Size, Span, parse_duration, parse_size};
use super::*;

fn parse(text: &str) -> ProxyConfig {
    ProxyConfig::parse(text, Path::new("/etc/farthing")).unwrap_or_else(|error| panic!("{error}"))
}

fn load(bytes: &[u8]) -> Result<ProxyConfig, ConfigError> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    ProxyConfig::load(file.path())
}

#[track_caller]
fn assert_refused(text: &str, expected: &str) {
    let error = ProxyConfig::parse(text, Path::new(""))
        .expect_err(text)
        .to_string();
    assert!(error.contains(expected), "{text}\ngave: {error}");
}

#[test]
fn with_no_file_it_serves_loopback_over_one_link() {
    let config = ProxyConfig::default();
    assert_eq!(config.listen.proxy.to_string(), "127.0.0.1:3128");
    assert_eq!(config.listen.admin.to_string(), "127.0.0.1:3129");
    assert_eq!(
        config.links[0].tariff,
        parse("link = [{ name = 'a', per_gb = 1 }]").links[0].tariff
    );
    assert_eq!(*config.route("a.example", 80).1.links, [LinkId(0)]);
    assert!(config.access.allows("::ffff:127.0.0.1".parse().unwrap()));
    assert!(!config.access.allows("192.168.1.2".parse().unwrap()));
}

#[test]
fn the_most_specific_origin_wins_in_any_order() {
    let config = parse(
        "origin = [{ host = '*:8080' }, { host = '*.example' }, { host = '*.b.example' },
                   { host = 'A.b.Example.' }, { host = 'a.b.example:81' }, { host = '0::1' }]",
    );
    for (host, port, pattern) in [
        ("a.b.example", 81, "a.b.example:81"),
        ("A.B.EXAMPLE.", 8080, "a.b.example"),
        ("x.a.b.example", 80, "*.b.example"),
        ("b.example", 8080, "*.example"),
        ("ab.example", 80, "*.example"),
        ("example", 8080, "*:8080"),
        ("[0:0::1]", 80, "[::1]"),
        ("", 80, "*"),
    ] {
        assert_eq!(config.route(host, port).1.host.to_string(), pattern);
    }
}

#[test]
fn an_error_names_the_line_the_key_and_the_remedy() {
    let link = "[[link]]\nname = 'transit'\nper_gb = 1\n";
    for (text, expected) in [
        (
            "[cache]\nmemroy = 1",
            "line 2: cache.memroy: unknown key; did you mean `memory`?",
        ),
        (
            "[[links]]\n[[origin]]\nlinks = 'a'",
            "line 1: links: unknown key; did you mean `link`?",
        ),
        (
            "[[link]]\nnmae = 'a'",
            "line 2: link.nmae: unknown key; did you mean `name`?",
        ),
        (
            "[cache]\nstate_dir = 'a'",
            "line 2: cache.state_dir: unknown key; it belongs at the top",
        ),
        (
            "[names]\nresolvers = ['127.0.0.1:5300']",
            "line 2: names.resolvers: the URL has no scheme",
        ),
        (
            "names.suffix = '*.example'",
            "line 1: names.suffix: `*.example` is not a domain",
        ),
        (
            "memory = 1",
            "line 1: memory: unknown key; it belongs in the `cache` table",
        ),
        (
            "\n[[origin]]\nbypass = true",
            "line 2: origin.host: this key is required",
        ),
        (
            "cache.policy = 'coa_learned'",
            "did you mean `coa-learned`?",
        ),
        ("[cache]\nmemory = 256MiB", "line 2: memory: "),
        ("[cache]\nmemory = “1GB”", "typographic quotes"),
        ("[cache]\nkappa = 1,5", "decimal point"),
        ("cache.kappa = nan", "not a finite number"),
        ("cache.admit_rate = 2", "out of range"),
        ("cache.memory = -1", "negative"),
        ("cache.memory = '99999999 PB'", "too large"),
        ("cache.disk = '1GB'", "needs a folder"),
        ("[cluster]\nstore = 'x'", "redis://"),
        (
            "[cluster]\nstore = 'redis://a'\nsecret = 'short'",
            "16 characters",
        ),
        ("[hierarchy]\nparents = 'http://a:1'", "secret"),
        ("[sharing]\nname = 'a'\nlease = '11s'", "three intervals"),
        ("timeouts.connect = 0", "more than 0"),
        ("listen.proxy = 3129", "both use port 3129"),
        ("origin = [{ host = '.a.example' }]", "write `*.a.example`"),
        (
            "origin = [{ host = 'a' }, { host = 'A.' }]",
            "already an origin `a`",
        ),
        ("origin = [{ host = 'a', upstream = 'b:80' }]", "no scheme"),
        (
            "origin = [{ host = 'a', upstream = 'http://b:99999' }]",
            "port is not valid",
        ),
        (
            "[[origin]]\nhost = 'a'\nresponse_headers.remove = 'Content-Length'",
            "frames",
        ),
        (
            &format!("{link}{link}"),
            "line 5: link.name: there is already",
        ),
        (
            &format!("{link}[[origin]]\nhost = 'a'\nlinks = [\n'transti']"),
            "line 7: origin.links: no [[link]] is named `transti`; did you mean `transit`?",
        ),
    ] {
        assert_refused(text, expected);
    }
}

#[test]
fn it_is_never_an_open_proxy_by_accident() {
    let public = "listen.proxy = '0.0.0.0:3128'\n";
    assert_refused(
        public,
        "line 1: listen.proxy: 0.0.0.0:3128 would serve nobody",
    );
    assert_refused("access.clients = []", "would serve nobody");
    assert_refused("listen.admin = '[::]:9000'", "needs a token");

    let reverse = parse(&format!(
        "{public}origin = [{{ host = '*', upstream = 'http://a' }}]"
    ));
    assert_eq!(reverse.access.clients, []);
    let guarded = parse("access.users = [{ name = 'a', password = 'b' }]");
    assert_eq!(guarded.access.clients, []);
    let lan = parse(&format!("{public}access.clients = '192.168.1.9/24'"));
    assert!(lan.access.allows("192.168.1.200".parse().unwrap()));
    assert!(!lan.access.allows("192.168.2.1".parse().unwrap()));
}

#[test]
fn a_secret_comes_from_a_file_or_the_environment_and_is_never_shown() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("token"), "\u{feff}hunter2\r\n").unwrap();
    let text = "[access]
                admin_token_file = 'token'
                users = [{ name = 'a', password_env = 'CARGO_PKG_NAME' }]
                [[link]]
                name = 'a'
                per_gb = 1
                parent = 'socks5://me:hunter2%2F@gateway.example'";
    let config = ProxyConfig::parse(text, folder.path()).unwrap();
    assert!(
        config
            .access
            .admin_token
            .as_ref()
            .unwrap()
            .matches(b"hunter2")
    );
    assert_eq!(config.access.users[0].password.expose(), "farthing");
    let parent = config.links[0].parent.as_ref().unwrap();
    assert_eq!(parent.address, "gateway.example:1080");
    assert_eq!(
        parent.credentials.as_ref().unwrap().password.expose(),
        "hunter2/"
    );
    assert!(!format!("{config:?}").contains("hunter2"));

    for text in [
        "access.admin_token = hunter2",
        "access.admin_token = 'hunter2 '",
        "link = [{ name = 'a', parent = 'http://me:hunter2/@a' }]",
    ] {
        let error = ProxyConfig::parse(text, folder.path()).unwrap_err();
        assert!(!error.to_string().contains("hunter2"), "{error}");
    }
}

#[test]
fn a_file_is_read_however_it_was_saved() {
    let text = "# café\r\n[cache]\r\nmemory = '1.5 GiB'\r\n";
    let marked = format!("\u{feff}{text}");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let latin1 = text.chars().map(|c| c as u8).collect();
    for bytes in [
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        text.replace('\n', "").into_bytes(),
        marked.into_bytes(),
        latin1,
    ] {
        assert_eq!(load(&bytes).unwrap().cache.memory, 3 << 29);
    }
    let error = load(b"state_dir = 'caf\xe9'").unwrap_err();
    assert!(error.problem.contains("save the file as UTF-8"));
}

#[test]
fn relative_paths_start_at_the_files_folder() {
    let config = parse("state_dir = 'state'\naccess_log.path = '/var/log/a'");
    assert_eq!(config.state_dir, Some("/etc/farthing/state".into()));
    assert_eq!(config.access_log.unwrap().path, Some("/var/log/a".into()));
}

#[test]
fn sizes_and_durations_are_read_as_people_write_them() {
    for (text, spelling) in [
        ("512mb", "512 MB"),
        ("1536 mib", "1.5 GiB"),
        ("67108864B", "64 MiB"),
        ("1.1\u{a0}G", "1.1 GB"),
        ("1e9", "1 GB"),
        ("1_001 bytes", "1001 B"),
        ("0", "0 B"),
    ] {
        assert_eq!(text.parse::<Size>().unwrap().to_string(), spelling);
    }
    for (text, spelling) in [
        ("90", "1m30s"),
        ("1.5 hours", "1h30m"),
        ("1w 500ms", "7d500ms"),
    ] {
        assert_eq!(text.parse::<Span>().unwrap().to_string(), spelling);
    }
    for text in [
        "", "GB", "1,5GB", "1.5", "nan", "inf", "1e99", "1GB 2MB", "1 Gbit", "1.2.3MB",
    ] {
        assert!(parse_size(text).is_err(), "{text}");
    }
    for text in ["", "-1s", "1h30", "1M", "101y", "1 fortnight"] {
        assert!(parse_duration(text).is_err(), "{text}");
    }
    assert_eq!(Size(999_600).rounded(), "1.00 MB");
}

proptest! {
    #![proptest_config(crate::property_tests::seeded(256))]

    #[test]
    fn what_is_printed_parses_back(digits: u32, shift in 0..32, nanos in 0..1u64 << 61) {
        let size = Size(u64::from(digits) << shift);
        prop_assert_eq!(size.to_string().parse(), Ok(size));
        let span = Span(Duration::from_nanos(nanos));
        prop_assert_eq!(span.to_string().parse(), Ok(span));
    }

    #[test]
    fn a_damaged_file_loads_or_is_refused_at_a_line(
        at: prop::sample::Index,
        damage in r#"[-0-9e.*:/\[\]"=é\n]{1,4}"#,
    ) {
        let mut text = include_str!("../../config/reverse-proxy.toml").to_owned();
        text.insert_str(at.index(text.len()), &damage);
        if let Err(error) = ProxyConfig::parse(&text, Path::new("")) {
            prop_assert!(error.line.is_some(), "{error}");
        }
    }
}
