//! A purge finds what is stored under a key that is not its URL.

use super::sha256;
use super::upstream::Upstream;
use crate::harness::*;

#[tokio::test]
async fn a_prefix_covers_its_own_urls_whatever_their_keys_and_no_others() {
    let blob = |name: &str| format!("/v2/{name}/blobs/sha256:{}", sha256(name.as_bytes()));
    let chunk = |name| format!("/{name}/00112233445566778899aabbccddeeff?from=1");
    for (keys, prefix, a, b) in [
        ("preset = 'oci'", "/v2/a/", blob("a"), blob("b")),
        ("preset = 'games'", "/a/", chunk("a"), chunk("b")),
        (
            "preset = 'pypi'",
            "/a%2b",
            "/a+1.whl".into(),
            "/a-1.whl".into(),
        ),
        (
            "ignore_query = 'utm'",
            "/a?utm=1",
            "/a?utm=1".into(),
            "/ab?utm=1".into(),
        ),
        (
            "ignore_query = 'utm'",
            "/a?utm=1&id=1",
            "/a?utm=1&id=12".into(),
            "/a?utm=1&id=2".into(),
        ),
    ] {
        let upstream = Upstream::start().await;
        upstream.file(a.split('?').next().unwrap(), "a");
        upstream.file(b.split('?').next().unwrap(), "b");
        let keys = format!("{keys}\nupstream = '{}'", upstream.url(""));
        let setup = Farthing::setup().origin("*.cdn.example", keys);
        let proxy = setup.start().await;
        let url = |path| format!("http://eu.cdn.example{path}");
        for path in [&a, &b] {
            proxy.get(url(path.as_str())).await.assert_stored();
        }
        let query = form_urlencoded::byte_serialize(url(prefix).as_bytes()).collect::<String>();
        let purged = proxy
            .admin("POST", &format!("/api/purge?prefix={query}"))
            .await;
        assert_eq!(purged.json()["purged"], 1, "{prefix}");
        proxy.get(url(&a)).await.assert_miss();
        proxy.get(url(&b)).await.assert_hit();
    }
}
