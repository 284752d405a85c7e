use std::io::Write;

use proptest::prelude::*;

use super::*;

/// Each entry as `TIME METHOD HOST TARGET RANGE STATUS BYTES`, with `-` for what is absent.
fn entries(input: impl Read) -> Result<(Vec<String>, LogReadStats), LogReadError> {
    let mut entries = Vec::new();
    let stats = read(input, |entry| {
        entries.push(match entry {
            LogEntry::Row { time, row } => {
                format!("{time} {} {} {}", row.host, row.object, row.size)
            }
            LogEntry::Request(LoggedRequest {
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
        Ok::<_, LogReadError>(())
    })?;
    Ok((entries, stats))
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
        let (entries, stats) = entries(line.as_bytes()).unwrap();
        assert_eq!(entries, [format!("1700000000 {expected}")], "{line}");
        assert_eq!(stats.format, Some(format), "{line}");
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
            let (entries, stats) = entries(&bytes[..]).unwrap();
            assert_eq!((&entries, stats.unreadable), (&expected, 0));
        }
    }
}

#[test]
fn requests_that_never_reached_an_origin_are_skipped() {
    let denied = SQUID.replace("TCP_MEM_HIT/200", "TCP_DENIED/403");
    let garbage = COMMON.replace("GET /x HTTP/1.1", r"\x16\x03");
    let (entries, stats) = entries(format!("{denied}\n{garbage}").as_bytes()).unwrap();
    assert_eq!(
        (entries.len(), stats.not_fetched, stats.unreadable),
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
    let (entries, stats) = entries(log.as_bytes()).unwrap();
    assert_eq!((entries.len(), stats.unreadable), (3, 2));
    let first = stats.first_unreadable.unwrap().to_string();
    assert!(first.starts_with("line 3: its time is not"), "{first}");
    assert!(first.ends_with(&no_zone));
}

#[test]
fn a_bad_row_of_a_trace_is_counted_too() {
    let trace = "size;object;host;time\n10;2;1;5\nten;2;1;6\n10;2;1;7\n";
    let (entries, stats) = entries(trace.as_bytes()).unwrap();
    assert_eq!(entries, ["5 1 2 10", "7 1 2 10"]);
    assert_eq!(stats.first_unreadable.unwrap().line, 3);
}

#[test]
fn a_file_that_is_not_a_log_is_refused_with_the_reason() {
    let error_text = |bytes: &[u8]| entries(bytes).unwrap_err().to_string();
    let notes = error_text(format!("{SQUID}\nmilk\neggs\n").as_bytes());
    assert!(notes.starts_with("2 of 3 lines cannot be read, starting with line 2"));
    assert!(error_text(b"\x28\xb5\x2f\xfd...").contains("zstdcat"));
    assert!(error_text(&vec![b'x'; 3 << 20]).len() < 500);
}

#[test]
fn a_truncated_gzip_file_is_read_up_to_the_truncation() {
    for lines in [100, 2000] {
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
        gzip.write_all(format!("{COMMON}\n").repeat(lines).as_bytes())
            .unwrap();
        let bytes = gzip.finish().unwrap();
        let half = flate2::read::GzDecoder::new(&bytes[..bytes.len() / 2]);
        let (entries, stats) = entries(half).unwrap();
        assert!(stats.cut_short && entries.len().abs_diff(lines / 2) <= 1);
    }
}

proptest! {
    #![proptest_config(crate::property_tests::seeded(256))]

    #[test]
    fn a_corrupt_line_is_parsed_or_counted(
        line in prop::sample::select(&[SQUID, COMMON, JSON][..]),
        at: prop::sample::Index,
        damage in r#"[-9 \[\]"/:{é\u{a0}]{1,12}"#,
    ) {
        let mut damaged = line.to_owned();
        damaged.insert_str(at.index(line.len()), &damage);
        let (entries, stats) = entries(format!("{line}\n{damaged}").as_bytes()).unwrap();
        prop_assert_eq!(entries.len() as u64 + stats.not_fetched + stats.unreadable, 2);
    }
}
