use http::{HeaderMap, Request};
use proptest::prelude::*;

use super::*;

#[test]
fn each_path_gets_the_cache_mode_of_its_protocol() {
    use CacheMode::*;
    let table = [
        (
            "oci",
            Immutable,
            "/v2/a/b/blobs/sha256:HASH /v2/a/blobs/sha256%3AHASH",
        ),
        (
            "oci",
            HeadChecked,
            "/v2/a/manifests/latest /v2/a/manifests/HASH",
        ),
        ("oci", Never, "/v2/a/blobs/uploads/ /token"),
        ("apt", Revalidated, "/debian/dists/stable/InRelease"),
        ("apt", Immutable, "/d/by-hash/SHA256/HASH"),
        ("apt", HeadChecked, "/pool/a.deb /flat/a_1.orig.tar.xz"),
        ("pypi", Revalidated, "/simple/coin/ /user/simple/coin/"),
        (
            "pypi",
            Immutable,
            "/a-1.WHL /a-1.tar /a-1.tar.zst /a-1.whl.metadata",
        ),
        ("pypi", Never, "/project/coin/"),
        (
            "npm",
            Immutable,
            "/@mint/coin/-/coin-1.0.0.tgz /@mint%2fcoin/-/coin-1.0.0.tgz",
        ),
        (
            "npm",
            Revalidated,
            "/@mint/coin.tgz /@mint%2fcoin.tgz /coin.tgz /-/npm/v1/keys",
        ),
        ("npm", Never, "/-/whoami /coin?write=true"),
        ("cargo", Revalidated, "/do/wn/download"),
        ("cargo", Immutable, "/api/v1/crates/coin/1.0.0/download"),
        (
            "huggingface",
            Immutable,
            "/a/b/resolve/0123456789012345678901234567890123456789/c",
        ),
        (
            "huggingface",
            HeadChecked,
            "/a/b/resolve/main/c /a/b/resolve/HASH.1/c /a/b/resolve/01234567890123456789012345678901/c",
        ),
        (
            "huggingface",
            Revalidated,
            "/api/models/a/b /api/models/a/b/revision/main /api/models/a/b/refs",
        ),
        (
            "huggingface",
            Never,
            "/api/whoami-v2 /api/models/a/b/xet-read-token/main",
        ),
        ("s3", Never, "/mint/coin?partNumber=1"),
        (
            "games",
            Revalidated,
            "/tpr/versions /latest64/a /AuthRootSTL.cab",
        ),
        ("games", HeadChecked, "/setup.exe"),
        (
            "go",
            Immutable,
            "/a.example/b/@v/v1.0.0.zip /a.example/b/@v/v1.0.0.mod /sumdb/s.example/tile/8/0/x001/234.p/5",
        ),
        (
            "go",
            Revalidated,
            "/a.example/b/@v/list /a.example/b/@latest /a.example/b/@v/v1.info /sumdb/s.example/latest",
        ),
        (
            "maven",
            Immutable,
            "/a/b/1/b-1.jar /a/b/1-SNAPSHOT/b-1-20260101.120000-3.jar.sha1",
        ),
        (
            "maven",
            HeadChecked,
            "/a/b/1-SNAPSHOT/b-1-SNAPSHOT.jar /a/b/1/b-1.exe",
        ),
        (
            "maven",
            Revalidated,
            "/a/b/maven-metadata.xml /a/b/maven-metadata.xml.sha1",
        ),
        (
            "conda",
            Revalidated,
            "/c/noarch/repodata.json.zst /c/noarch/repodata.json.bz2",
        ),
        ("rpm", Immutable, "/repodata/HASH-primary.xml.zst"),
        (
            "rpm",
            Revalidated,
            "/repodata/repomd.xml /repodata/primary.xml.gz",
        ),
        ("apk", Revalidated, "/main/x86_64/APKINDEX.tar.gz"),
    ];
    for (preset, mode, paths) in table {
        for path in paths.replace("HASH", &hex('0')).split(' ') {
            assert_eq!(
                rule(preset, path).rule().cache_mode,
                mode,
                "{preset} {path}"
            );
        }
    }
}

#[test]
fn spellings_share_a_key_only_if_the_protocol_treats_them_as_equal() {
    for (preset, a, b, is_same) in [
        ("apt", "/pool/g++_1~a.deb", "/pool/g%2b%2B_1%7ea.deb", true),
        ("apt", "/pool/é.deb", "/pool/%c3%a9.deb", true),
        ("apt", "/pool/a%2fb.deb", "/pool/a/b.deb", false),
        ("apt", "/pool/a%252b.deb", "/pool/a%2b.deb", false),
        ("apt", "/pool/a%3Fb", "/pool/a?b", false),
        (
            "pypi",
            "/_farthing/0/http/f:1/a.whl",
            "/_farthing/0/http/f%3A1/a.whl",
            true,
        ),
        ("npm", "/@a%2fb", "/@a%2Fb", true),
        ("npm", "/@a%2fb/-/b-1.tgz", "/@a/b/-/b-1.tgz", true),
        (
            "huggingface",
            "/a/resolve/b/c(1)",
            "/a/resolve/b/c%281%29?download=true",
            true,
        ),
        (
            "huggingface",
            "/a/resolve/b%2Fc/d",
            "/a/resolve/b/c/d",
            false,
        ),
        ("s3", "/a/b", "/a/b?x-id=GetObject", true),
        (
            "s3",
            "/a?prefix=b&list-type=2",
            "/a?list-type=2&prefix=b",
            true,
        ),
        ("s3", "/a/b", "/a/b?versionId=1", false),
        ("s3", "/a/b+c", "/a/b%2Bc", false),
        ("s3", "/a//b", "/a/b", false),
        ("games", "/a?nocache=2", "/a", true),
    ] {
        assert_eq!(
            rule(preset, a).key == rule(preset, b).key,
            is_same,
            "{a} {b}"
        );
    }
}

#[test]
fn a_page_of_a_listing_is_not_private_for_its_continuation_token() {
    let has_credentials = |path| rule("s3", path).has_credentials(&url(path), &HeaderMap::new());
    assert!(!has_credentials("/a?list-type=2&continuation-token=1"));
    assert!(has_credentials("/a?continuation-token=1&X-Amz-Signature=2"));
}

#[test]
fn pip_and_uv_ask_alike_but_a_client_that_prefers_html_does_not() {
    let sent = |accept: &str| {
        let accept = accept.replace("V1", "application/vnd.pypi.simple.v1");
        let (mut request, ()) = Request::builder()
            .header("accept", accept)
            .body(())
            .unwrap()
            .into_parts();
        rule("pypi", "/simple/a/").normalise_request(&mut request);
        request.headers["accept"].clone()
    };
    let pip = sent("V1+json, V1+html; q=0.1, text/html; q=0.01");
    assert_eq!(pip, sent("V1+json, V1+html;q=0.2, text/html;q=0.01"));
    assert_ne!(pip, sent("V1+json;q=0.1, V1+html, text/html;q=0.01"));
    assert_ne!(
        pip,
        sent("text/plain, V1+json;q=0.5, V1+html;q=0.2, text/html;q=0.01")
    );
    assert_eq!(sent("text/html"), "text/html");
}

#[test]
fn a_signature_is_valid_only_for_its_own_link() {
    let (site, page) = (urls("/"), "https://index.example/base/".parse().unwrap());
    let opens = |url: &str| {
        site.signer
            .verify(&rule("cargo", url).external_url.unwrap())
    };
    let file = site.rewrite_url(&page, "https://files.example/a.crate", false);
    let (file, start) = (file.unwrap(), "https://files.example/dl");
    let start = site.rewrite_url(&page, start, true).unwrap();

    assert!(opens(&file) && opens(&format!("{start}/a/1.0/download")));
    let odd = site.rewrite_url(&page, "https://files.example:8443/a+b.crate", false);
    let odd = odd.unwrap().replace(":8443", "%3A8443");
    assert!(opens(&odd.replace('+', "%2B")));
    assert!(!opens(&file.replace("a.crate", "b.crate")));
    assert!(!opens(&file.replace("files.", "other.")));
    assert!(!opens(&format!("{start}/%2e%2e/private")));
}

proptest! {
    #![proptest_config(crate::property_tests::seeded(256))]

    #[test]
    fn a_path_in_normal_form_names_the_same_bytes_and_stays_as_it_is(path in "(%[0-9a-fA-F]{2}|[a+/é~]){0,12}") {
        let normal = key::normal_path(&path, "/");
        let bytes = |path: &str| Vec::from_iter(percent_encoding::percent_decode_str(path));
        prop_assert_eq!(bytes(&normal), bytes(&path));
        prop_assert_eq!(&key::normal_path(&normal, "/"), &normal);
    }
}
