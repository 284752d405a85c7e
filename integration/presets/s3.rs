//! Object storage with signed requests.

use super::{assert_bought_once, get, mirror, mirror_setup, payload, url, wait_for_port};
use crate::harness::*;

#[tokio::test]
async fn an_sdk_buys_an_object_once_and_the_server_checks_every_signature() {
    let (desk, address) = (Desk::empty(), closed_port());
    // It checks signatures after so many requests: those that make the user.
    let _server = desk.start(format!(
        "INITIAL_NO_AUTH_ACTION_COUNT=3 exec moto_server -H {} -p {}",
        address.ip(),
        address.port()
    ));
    wait_for_port(address).await;
    let policy =
        r#"{"Version":"2012-10-17","Statement":[{"Effect":"Allow","Action":"*","Resource":"*"}]}"#;
    let made = desk.sh(format!(
        "{}
         aws iam create-user --user-name ci > /dev/null
         aws iam put-user-policy --user-name ci --policy-name all --policy-document '{policy}'
         aws iam create-access-key --user-name ci --output text \
           --query 'AccessKey.[AccessKeyId,SecretAccessKey]'",
        settings(&format!("http://{address}"), "none", "none")
    ));
    let made = made.await;
    let (id, secret) = made.split_once('\t').unwrap();
    let proxy = mirror("s3", format!("http://{address}")).await;
    let user = settings(&url(&proxy, ""), id, secret);
    desk.write("coin", payload());
    let upload = "aws s3api create-bucket --bucket mint; aws s3 cp coin s3://mint/coin";
    desk.sh(format!("{user}; {upload}")).await;

    let read = "aws s3api get-object --bucket mint --key coin";
    assert_bought_once(&proxy, &format!("{user}; {read} coin"), "coin").await;
    (desk.sh(format!("{user}; {read} --range bytes=10-19 part"))).await;
    assert_eq!(desk.read("part"), payload()[10..20]);

    let forger = settings(&url(&proxy, ""), id, "a-guess");
    let refused = desk.try_sh(format!("{forger}; {read} stolen")).await;
    refused.assert_complains("SignatureDoesNotMatch");
    assert!(!desk.path("stolen").exists());
}

fn settings(endpoint: &str, id: &str, secret: &str) -> String {
    format!(
        "export AWS_ENDPOINT_URL={endpoint} AWS_ACCESS_KEY_ID={id} AWS_SECRET_ACCESS_KEY={secret} \
         AWS_DEFAULT_REGION=us-east-1 AWS_EC2_METADATA_DISABLED=true"
    )
}

#[tokio::test]
async fn a_signed_range_and_host_reach_the_server_unchanged_though_part_is_held() {
    let server = Origin::answering(|request| Answer::file(request, &payload())).await;
    let proxy = mirror("s3", server.url("")).await;
    let signature = "AWS4-HMAC-SHA256 Credential=ci, SignedHeaders=host;range, Signature=00";

    for range in [100..200, 0..2_000_000] {
        let asked = format!("bytes={}-{}", range.start, range.end - 1);
        let seen = server.requests_seen();
        let call = get(&proxy, "/mint/coin").header("authorization", signature);
        (call.header("range", &asked).await).assert_body(payload().slice(range));
        assert!(server.requests_seen() > seen);
        for request in &server.requests()[seen..] {
            assert_eq!(request.header("range"), Some(&*asked));
            assert_eq!(request.host, proxy.address().to_string());
        }
    }
}

#[tokio::test]
async fn an_object_that_is_presigned_twice_is_one_copy_by_choice() {
    for (is_shared, copies) in [(false, 2), (true, 1)] {
        let server = Origin::answering(|request| match request.target.ends_with("forged") {
            true => Answer::status(403),
            false => Answer::file(request, &payload()),
        })
        .await;
        let choice = format!("share_presigned = {is_shared}");
        let proxy = mirror_setup("s3", &server.url(""), &choice).start().await;
        let path = "/mint/coin?X-Amz-SignedHeaders=host&X-Amz-Signature=";

        for signature in ["first", "second"] {
            (get(&proxy, &format!("{path}{signature}")).await).assert_body(payload());
        }
        (get(&proxy, &format!("{path}forged")).await).assert_status(403);
        assert_eq!(server.requests_seen(), 3);
        assert_eq!(server.bytes_sent() / payload().len() as u64, copies);
    }
}

#[tokio::test]
async fn a_body_with_a_checksum_appended_goes_only_to_the_client_that_asked_for_one() {
    let server = Origin::answering(|request| match request.header("x-amz-te") {
        Some(_) => Answer::file(request, &"coin and its MD5".into())
            .header("x-amz-transfer-encoding", "append-md5"),
        None => Answer::file(request, &"coin".into()),
    })
    .await;
    let proxy = mirror("s3", server.url("")).await;
    for _ in 0..2 {
        let java = get(&proxy, "/mint/coin").header("x-amz-te", "append-md5");
        java.await.assert_body("coin and its MD5");
        get(&proxy, "/mint/coin").await.assert_body("coin");
    }
}

#[tokio::test]
async fn a_bucket_in_the_host_name_is_cached_for_each_sdk_and_reached_by_https() {
    let answer = |request: &Seen| Answer::file(request, &request.host.clone().into());
    let mut server = Origin::setup().tls(&["http/1.1"]).answering(answer).await;
    let keys = format!("preset = 's3'\nupstream = '{}'", server.url(""));
    let setup = Farthing::setup().origin("storage.example", keys);
    let proxy = setup.trust(&server).start().await;
    for host in ["mint.storage.example", "purse.storage.example"] {
        proxy
            .get(format!("http://{host}/coin"))
            .await
            .assert_stored();
        let rclone = proxy
            .get(format!("http://{host}/coin?x-id=GetObject"))
            .await;
        rclone.assert_revalidated().assert_body(host);
    }
    server.stop().await;
    proxy
        .get("http://mint.storage.example/coin")
        .await
        .assert_body("mint.storage.example");
}
