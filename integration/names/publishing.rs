//! `keygen`, `grant` and `publish`.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use super::machine::Machine;
use super::site::Site;
use crate::harness::*;

#[tokio::test]
async fn a_key_is_private_and_never_overwritten() {
    let site = Site::new().await;
    let key = site.path("key.pem");
    let before = fs::read(&key).unwrap();
    assert_eq!(
        fs::metadata(&key).unwrap().permissions().mode() & 0o777,
        0o600
    );

    let again = site.run("keygen key.pem").await;

    again.assert_exit(1).assert_complains("never overwritten");
    assert_eq!(fs::read(&key).unwrap(), before);
}

#[tokio::test]
async fn no_path_leaves_the_published_directory() {
    let site = Site::new().await;
    site.write("docs/a b.txt", "public");
    site.write(".env", "secret");
    fs::write(site.path("secret"), "secret").unwrap();
    symlink("../secret", site.path("site/file-out")).unwrap();
    symlink("..", site.path("site/folder-out")).unwrap();
    symlink("loop", site.path("site/loop")).unwrap();
    symlink(site.path("site/docs"), site.path("site/inside")).unwrap();
    fs::hard_link(site.path("key.pem"), site.path("site/key.pem")).unwrap();
    site.run_outsider("mkfifo", "site/pipe")
        .await
        .assert_success();
    let publisher = site.publish("").await;

    publisher
        .get("/inside/a%20b.txt")
        .await
        .assert_body("public");
    let absolute = format!("/{}", site.path("secret").display());
    let paths = "/../secret /%2e%2e/secret /docs/../../secret /docs/..%2f..%2fsecret /..%5csecret \
                 /file-out /folder-out/secret /folder-out /loop /pipe /.env /key.pem /%00 /docs/";
    for path in paths.split(' ').chain([&*absolute, &"/a".repeat(3000)]) {
        publisher.get(path).await.assert_status(404);
    }
}

#[tokio::test]
async fn a_changed_file_is_signed_again_though_its_size_and_date_are_the_same() {
    let site = Site::new().await;
    let _publisher = site.publish("").await;
    for size in [10, mebibytes(1) + 10] {
        for letter in [b'a', b'b'] {
            site.write("file", vec![letter; size]);
            let file = fs::File::open(site.path("site/file")).unwrap();
            file.set_modified(std::time::UNIX_EPOCH).unwrap();

            site.get("/file", "-o copy").await.assert_success();

            assert!(fs::read(site.path("copy")).unwrap() == vec![letter; size]);
        }
    }
}

#[tokio::test]
async fn a_publisher_answers_conditions_and_ranges_with_the_signature() {
    let site = Site::new().await;
    site.write("a.css", "0123456789");
    let publisher = site.publish("--location http://m.example/pub/").await;
    let ask = |name, value| publisher.get("/a.css").header(name, value);

    let whole = ask("host", "anything.example").await;
    whole
        .assert_header("content-type", "text/css; charset=utf-8")
        .assert_header("link", "<http://m.example/pub/a.css>; rel=duplicate; pri=1");
    let etag = whole.header("etag").unwrap();

    let part = ask("range", "bytes=-3").header("if-range", etag).await;
    part.assert_status(206).assert_body("789");
    let unchanged = ask("if-none-match", etag).await;
    unchanged.assert_status(304);
    assert!(
        part.header("signature")
            .and(unchanged.header("signature"))
            .is_some()
    );
    ask("range", "bytes=1-2")
        .header("if-range", "\"old\"")
        .await
        .assert_body("0123456789");
    ask("range", "bytes=10-").await.assert_status(416);
    ask("if-match", "\"old\"").await.assert_status(412);
}

#[tokio::test]
async fn an_unchanged_origin_is_published_through_a_signing_proxy() {
    let large = content(mebibytes(3));
    let served = large.clone();
    let origin = Origin::answering(move |request| match &*request.target {
        "/app/large" => Answer::file(request, &served),
        "/app/old" => {
            Answer::status(302).header("location", format!("http://{}/app/page?x=1", request.host))
        }
        "/app/page?x=1" => Answer::fresh("page")
            .header("content-security-policy", "default-src 'none'")
            .header("set-cookie", "session=1"),
        _ => Answer::status(404),
    })
    .await;
    let site = Site::new().await;
    let (url, resolver) = (origin.url("/app"), site.resolver.url());
    let arguments = format!("{url} --key key.pem --resolver {resolver}");
    let publisher = site.start_publisher(&arguments).await;

    let page = publisher.get("/page?x=1").header("cookie", "mine=1").await;
    page.assert_no_header("set-cookie");
    assert_contains(
        page.header("signature-input").unwrap(),
        "\"content-security-policy\"",
    );
    assert_eq!(origin.last_request().header("cookie"), None);
    site.get("/old", "-o -")
        .await
        .assert_success()
        .assert_prints("page");
    publisher.get("/../private").await.assert_status(502);

    for _ in 0..2 {
        site.get("/large", "-o copy").await.assert_success();
        assert!(fs::read(site.path("copy")).unwrap() == large);
    }
    assert!(origin.bytes_sent() < mebibytes(4) as u64);
}

#[tokio::test]
async fn a_granted_key_publishes_one_label_while_the_root_key_is_away() {
    let site = Site::new().await;
    site.write("index.html", "hello");
    let server = site.keygen("server.pem").await;
    let grant = format!("grant --key key.pem --label www --to {server} --until");
    site.run(&format!("{grant} 2001-01-01"))
        .await
        .assert_exit(2);
    let granted = site.run(&format!("{grant} 2999-01-01")).await;
    fs::write(site.path("www.grant"), &granted.assert_success().stdout).unwrap();
    fs::remove_file(site.path("key.pem")).unwrap();

    let resolver = site.resolver.url();
    let arguments = format!("site --key server.pem --grant www.grant --resolver {resolver}");
    let _publisher = site.start_publisher(&arguments).await;
    site.get("/", "-o -")
        .await
        .assert_success()
        .assert_prints("hello");

    let other = format!("publish {arguments} --label mail --listen 127.0.0.1:0");
    site.run(&other)
        .await
        .assert_exit(1)
        .assert_complains("only for www.");
}

#[tokio::test]
async fn a_publisher_whose_address_changes_registers_again() {
    let site = Site::new().await;
    site.write("index.html", "hello");
    let link = Machine::with_a_bridge().await;
    let (laptop, server) = (
        link.join(1, "192.0.2.1/24").await,
        link.join(2, "192.0.2.2/24").await,
    );
    let _resolver = server.start(site.command("resolver --listen 192.0.2.2:5300 --state other"));
    let resolver = "--resolver http://192.0.2.2:5300";
    let publish =
        format!("publish site --key key.pem --label www --listen 0.0.0.0:8080 {resolver}");
    let publisher = laptop.start(site.command(&publish));
    publisher
        .wait_for_log("registered http://192.0.2.1:8080")
        .await;

    laptop.ip("address flush dev air").await;
    laptop.ip("address add 192.0.2.9/24 dev air").await;

    publisher
        .wait_for_log("registered http://192.0.2.9:8080")
        .await;
    let get = site.command(&format!("get {} -o - {resolver}", site.url("/")));
    server.start(get).exit().await.assert_prints("hello");
}
