use std::io::Write;

use bytes::Bytes;
use flate2::write::GzEncoder;
use http::HeaderMap;
use proptest::prelude::*;

use super::*;

/// The rewritten page, and each file that it names, with its digest or `-`.
fn read(reader: &mut IndexReader, page: &[u8], piece: usize) -> (String, Vec<String>) {
    let mut output = Vec::new();
    for mut input in page.chunks(piece).map(Bytes::copy_from_slice) {
        while !input.is_empty() {
            output.extend(reader.step(&mut input).unwrap());
        }
    }
    output.extend(reader.finish().unwrap());
    let files = reader
        .take_entries()
        .into_iter()
        .filter_map(|entry| match entry {
            IndexEntry::File { url, digest, .. } => Some(format!(
                "{} {}",
                url.path_and_query(),
                digest.map_or("-".into(), String::from)
            )),
            IndexEntry::CargoConfig(_) => None,
        });
    (String::from_utf8(output).unwrap(), files.collect())
}

fn reader(preset: &str, path: &str, headers: &[(&str, &str)]) -> IndexReader {
    let rule = rule(preset, path);
    let mut site = IndexSite::new(&rule, urls(path), false);
    site.cargo_config = Some(CargoConfig {
        dl: "http://cache.example/{lowerprefix}/{crate}?v={version}".into(),
        auth_required: false,
    });
    IndexReader::new(&rule, site, &header_map(headers)).unwrap()
}

fn header_map(headers: &[(&str, &str)]) -> HeaderMap {
    let parse = |(name, value): &(&str, &str)| (name.parse().unwrap(), value.parse().unwrap());
    headers.iter().map(parse).collect()
}

fn gzip(text: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(text).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn only_download_urls_are_rewritten_and_the_strongest_digest_is_taken() {
    let (sha1, sha512) = ("A".repeat(27) + "=", "A".repeat(86) + "==");
    let page = format!(
        r#"{{"readme":{{"tarball":"https://a.example/x.tgz"}},"versions":{{
        "1":{{"dist":{{"tarball":"https://index.example/base/y","integrity":"sha512-{sha512} sha1-{sha1}"}}}},
        "2":{{"dist":{{"shasum":"{}","integrity":"sha512-AAAA","tarball":"/base/z"}}}}}}}}"#,
        "1".repeat(40)
    );
    let (output, files) = read(&mut reader("npm", "/coin", &[]), page.as_bytes(), 7);
    let expected = page.replace("https://index.example/base", "http://cache.example");
    assert_eq!(
        output,
        expected.replace("/base/z", "http://cache.example/z")
    );
    let digests = [
        format!("/y sha512:{}", "0".repeat(128)),
        format!("/z sha1:{}", "1".repeat(40)),
    ];
    assert_eq!(files, digests);
}

#[test]
fn a_python_index_gives_digests_in_either_form_and_a_malformed_one_is_ignored() {
    let (a, b) = (hex('a'), hex('b'));
    let json = format!(
        r#"{{"files":[{{"core-metadata":{{"sha256":"{b}"}},"hashes":{{"sha256":"{a}"}},"url":"a.whl"}},
        {{"url":"b.whl","hashes":{{"sha256":"{}","blake2b_256":"{a}"}}}}]}}"#,
        &a[..40]
    );
    let html = format!(
        r#"<a href="../">up</a><a data-core-metadata="sha256={b}" href="a.whl#egg=a&amp;sha256%3D{a}">
        <A HREF='b.whl#sha256={}'>"#,
        &a[..40]
    );
    let expected = [
        format!("/s/a.whl sha256:{a}"),
        format!("/s/a.whl.metadata sha256:{b}"),
        "/s/b.whl -".into(),
    ];
    for (media_type, page) in [("application/json", json), ("text/html", html)] {
        let mut reader = reader("pypi", "/s/", &[("content-type", media_type)]);
        assert_eq!(read(&mut reader, page.as_bytes(), 5).1, expected);
    }
}

#[test]
fn a_cargo_index_names_its_own_crate_by_the_download_template() {
    let line = |name| {
        format!(
            r#"{{"name":"{name}","vers":"1.0.0","deps":[{{"name":"x"}}],"cksum":"{}"}}"#,
            hex('a')
        )
    };
    let page = [line("other"), line("Coin")].join("\n");
    let (_, files) = read(&mut reader("cargo", "/co/in/coin", &[]), page.as_bytes(), 9);
    assert_eq!(files, [format!("/co/in/Coin?v=1.0.0 sha256:{}", hex('a'))]);
    assert_eq!(
        cargo_config_url(&url("/r/3/a/abc")),
        Some(url("/r/config.json"))
    );
}

#[test]
fn apt_indexes_are_read_in_any_compression() {
    let (a, b) = (hex('a'), hex('b'));
    let release = format!(
        "MD5Sum:\n {} 1 m/Packages\nSHA256:\n {a} 1 m/Packages\n {b} 1 m/Contents",
        &a[..32]
    );
    let (_, files) = read(
        &mut reader("apt", "/d/dists/s/Release", &[]),
        release.as_bytes(),
        3,
    );
    assert_eq!(files, [format!("/d/dists/s/m/Packages sha256:{a}")]);

    let text = format!(
        "SHA256: {a}\nFilename: pool/a.deb\n\nFilename: pool/b.deb\n\nFilename: pool/c.deb\nSHA256: {b}"
    );
    let xz = liblzma::encode_all(text.as_bytes(), 0).unwrap();
    let path = format!("/d/dists/s/m/binary-all/by-hash/SHA256/{a}");
    for page in [text.as_bytes(), &gzip(text.as_bytes()), &xz] {
        let (_, files) = read(&mut reader("apt", &path, &[]), page, 11);
        assert_eq!(
            files,
            [
                format!("/d/pool/a.deb sha256:{a}"),
                format!("/d/pool/c.deb sha256:{b}")
            ]
        );
    }
}

#[test]
fn a_body_labelled_as_gzip_may_match_its_digest_either_way() {
    let digest = |body| {
        data_encoding::HEXLOWER.encode(ring::digest::digest(&ring::digest::SHA256, body).as_ref())
    };
    let body = gzip(b"coin");
    let check = |hex: String| {
        let mut verifier =
            DigestVerifier::new(&rule("apt", &format!("/by-hash/SHA256/{hex}")), true).unwrap();
        verifier.update(&body.clone().into());
        verifier.finish().ok()
    };
    assert_eq!(check(digest(&body)), Some(DigestMatch::Bytes));
    assert_eq!(check(digest(b"coin")), Some(DigestMatch::Content));
    assert_eq!(check(digest(b"purse")), None);
}

proptest! {
    #![proptest_config(crate::property_tests::seeded(256))]

    #[test]
    fn a_page_is_read_alike_in_any_pieces(
        page in r#"(<a href="https://f\.example/a\.whl">|\{"files":\[\{"url":"//f/b"|[<>"'=\\{}\[\],:aé ]){0,40}"#,
        media_type in "text/html|application/json",
        coding in "gzip|identity",
        piece in 1..20_usize,
    ) {
        let open = |coding| reader("pypi", "/coin/", &[("content-type", &media_type), ("content-encoding", coding)]);
        let whole = read(&mut open("identity"), page.as_bytes(), usize::MAX);
        let sent = if coding == "gzip" { gzip(page.as_bytes()) } else { page.clone().into() };
        prop_assert_eq!(&read(&mut open(&coding), &sent, piece), &whole);
        prop_assert!(page.contains(['f']) || whole.0 == page);
    }
}
