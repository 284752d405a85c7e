use std::io::Write;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

/// Each entry as `TIME METHOD HOST TARGET RANGE STATUS BYTES`, with `-` for what is absent.
fn entries(input: impl Read) -> Result<(Vec<String>, Reading), LogError> {
    let mut entries = Vec::new();
    let reading = read(input, |entry| {
        entries.push(match entry {
            Entry::Row { time, row } => format!("{time} {} {} {}", row.host, row.object, row.size),
            Entry::Request(Request {
                time,
                method,
                target,
                host,
                range,
                status,
                bytes,
                ..
            }) => {
                let [host, range] = [host, range].map(|field| field.unwrap_or("-"));
                format!("{time} {method} {host} {target} {range} {status} {bytes}")
            }
        });
        Ok::<_, LogError>(())
    })?;
    Ok((entries, reading))
}

const SQUID: &str = "1700000000.250     12 192.0.2.9 TCP_MEM_HIT/200 512 GET http://a.example/x - HIER_NONE/- text/css";
const COMMON: &str = r#"192.0.2.9 - - [14/Nov/2023:23:13:20 +0100] "GET /x HTTP/1.1" 200 512"#;
const JSON: &str = r#"{"time":"2023-11-14T22:13:20.5Z","client":"::1","method":"GET","url":"http:\/\/a.example/x","status":200,"bytes":512,"cache":"miss","detail":null}"#;

#[test]
fn each_format_is_recognised_and_read() {
    let combined = format!(r#"{COMMON} "-" "Agent [1] \"quoted\" 404 1""#);
    let ranged = COMMON
        .replace("200", "206")
        .replace("192.0.2.9", "[games] 192.0.2.9 / -");
    for (line, format, expected) in [
        (
            SQUID.to_owned(),
            "squid",
            "GET - http://a.example/x - 200 512",
        ),
        (
            JSON.to_owned(),
            "farthing",
            "GET - http://a.example/x - 200 512",
        ),
        (COMMON.to_owned(), "common", "GET - /x - 200 512"),
        (
            COMMON.replace("200 512", "304 -"),
            "common",
            "GET - /x - 304 0",
        ),
        (
            COMMON.replace("/x HTTP/1.1", "/a \"b\" c"),
            "common",
            "GET - /a \"b\" c - 200 512",
        ),
        (
            COMMON.replace("14/Nov/2023:23:13:20 +0100", "2023-11-14T22:13:20Z"),
            "common",
            "GET - /x - 200 512",
        ),
        (
            format!("a.example:443 {combined} 184"),
            "combined",
            "GET a.example:443 /x - 200 512",
        ),
        (
            format!("198.51.100.1 {combined}"),
            "combined",
            "GET - /x - 200 512",
        ),
        (
            format!(r#"{ranged} "-" "-" "HIT" "cdn.example" "bytes=0-511""#),
            "lancache",
            "GET cdn.example /x bytes=0-511 206 512",
        ),
    ] {
        let (entries, reading) = entries(line.as_bytes()).unwrap();
        assert_eq!(entries, [format!("1700000000 {expected}")], "{line}");
        assert_eq!(reading.format, Some(format), "{line}");
    }
}

#[test]
fn a_log_reads_the_same_however_it_was_saved() {
    for line in [SQUID, COMMON, JSON] {
        let utf16 = |text: String| text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let lines = |line: &str| format!("{line}\n").repeat(300);
        let expected = entries(lines(line).as_bytes()).unwrap().0;
        let texts = [
            format!("\u{feff}{}", lines(line).replace('\n', "\r\n\r\n")),
            format!("\0\0\0# exported\n{}", lines(line).trim_end()),
            lines(line).replace('\n', "\r"),
            lines(line).replace(' ', "\u{a0}"),
            lines(line)
                .replace(":200", ":\"200\"")
                .replace(":512", ":512.0"),
            lines(&format!("Nov 14 22:13:20 gateway web[81]: {line}")),
            lines(&format!("2023-11-14T22:13:20Z stdout F {line}")),
            lines(&format!("web-1  | {line}")),
            lines(&format!("access.log.1:{line}")),
            lines(&format!("\"{}\"", line.replace('"', "\"\""))),
            lines(&serde_json::json!({ "log": line, "stream": "stdout" }).to_string()),
        ];
        let encoded = [
            utf16(lines(line)),
            utf16(format!("\u{feff}{}", lines(line))),
        ];
        for bytes in texts.map(String::into_bytes).into_iter().chain(encoded) {
            let (entries, reading) = entries(&bytes[..]).unwrap();
            assert_eq!((&entries, reading.unreadable), (&expected, 0));
        }
    }
}

#[test]
fn what_no_origin_saw_is_left_out() {
    let denied = SQUID.replace("TCP_MEM_HIT/200", "TCP_DENIED/403");
    let garbage = COMMON.replace("GET /x HTTP/1.1", r"\x16\x03");
    let (entries, reading) = entries(format!("{denied}\n{garbage}").as_bytes()).unwrap();
    assert_eq!(
        (entries.len(), reading.not_fetched, reading.unreadable),
        (0, 2, 0)
    );
}

#[test]
fn unreadable_lines_are_counted_and_the_first_is_shown() {
    let no_zone = COMMON.replace(" +0100", "");
    let log = format!(
        "{COMMON}\n\n{no_zone}\n{COMMON}\n{}\n{SQUID}",
        &COMMON[..50]
    );
    let (entries, reading) = entries(log.as_bytes()).unwrap();
    assert_eq!((entries.len(), reading.unreadable), (3, 2));
    let first = reading.first_unreadable.unwrap().to_string();
    assert!(first.starts_with("line 3: its time is not"), "{first}");
    assert!(first.ends_with(&no_zone));
}

#[test]
fn a_bad_row_of_a_trace_is_counted_too() {
    let trace = "size;object;host;time\n10;2;1;5\nten;2;1;6\n10;2;1;7\n";
    let (entries, reading) = entries(trace.as_bytes()).unwrap();
    assert_eq!(entries, ["5 1 2 10", "7 1 2 10"]);
    assert_eq!(reading.first_unreadable.unwrap().line, 3);
}

#[test]
fn a_file_of_something_else_is_refused_with_the_reason() {
    let refusal = |bytes: &[u8]| entries(bytes).unwrap_err().to_string();
    let notes = refusal(format!("{SQUID}\nmilk\neggs\n").as_bytes());
    assert!(notes.starts_with("2 of 3 lines cannot be read, starting with line 2"));
    assert!(refusal(b"\x28\xb5\x2f\xfd...").contains("zstdcat"));
    assert!(refusal(&vec![b'x'; 3 << 20]).len() < 500);
}

#[test]
fn a_gzip_file_that_is_cut_short_gives_what_it_holds() {
    for lines in [100, 2000] {
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
        gzip.write_all(format!("{COMMON}\n").repeat(lines).as_bytes())
            .unwrap();
        let bytes = gzip.finish().unwrap();
        let half = flate2::read::GzDecoder::new(&bytes[..bytes.len() / 2]);
        let (entries, reading) = entries(half).unwrap();
        assert!(reading.cut_short && entries.len().abs_diff(lines / 2) <= 1);
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_damaged_line_is_passed_on_or_counted(
        line in prop::sample::select(&[SQUID, COMMON, JSON][..]),
        at: prop::sample::Index,
        damage in r#"[-9 \[\]"/:{é\u{a0}]{1,12}"#,
    ) {
        let mut damaged = line.to_owned();
        damaged.insert_str(at.index(line.len()), &damage);
        let (entries, reading) = entries(format!("{line}\n{damaged}").as_bytes()).unwrap();
        prop_assert_eq!(entries.len() as u64 + reading.not_fetched + reading.unreadable, 2);
    }
}
