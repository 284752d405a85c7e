//! Signing in to the dashboard with the admin token.

use super::*;

#[tokio::test]
async fn a_wrong_token_leads_to_a_form_and_the_right_one_is_remembered() {
    let proxy = with_token().start().await;
    let browser = Browser::open(&format!("http://me:wrong@{}/", proxy.admin_address())).await;
    browser.sees("#sign-in", "access.admin_token").await;
    assert_eq!(browser.text("#spent").await, "");

    browser.press(&format!("wrong{}", Browser::ENTER)).await;
    browser.sees("#sign-in", "That is not the token").await;
    browser.press(&format!("{TOKEN}{}", Browser::ENTER)).await;
    browser.sees("#spent", "0.00").await;
    assert_eq!(browser.text("#sign-in").await, "");

    let metrics = format!("{}metrics", address_of(&proxy));
    browser.visit(&metrics).await;
    browser.sees("body", "farthing_build_info").await;
}

#[tokio::test]
async fn a_page_whose_token_has_been_changed_asks_for_the_new_one() {
    let mut proxy = with_token().start().await;
    let browser = Browser::open(&format!("http://me:{TOKEN}@{}/", proxy.admin_address())).await;
    browser.sees("#spent", "0.00").await;

    let new = "another:token-for-this-test";
    let reloaded = proxy.reload_with(format!("access.admin_token = '{new}'"));
    reloaded.await;
    browser.sees("#sign-in", "Sign in").await;
    browser.press(&format!("{new}{}", Browser::ENTER)).await;
    browser.sees("#spent", "0.00").await;
}

#[tokio::test]
async fn without_the_token_only_the_pages_own_files_are_served() {
    let proxy = with_token().start().await;
    for (path, status) in [
        ("/", 401),
        ("/api/status", 401),
        ("/api/bill", 401),
        ("/metrics", 401),
        ("/dashboard/main.mjs", 200),
        ("/dashboard/../api/bill", 404),
    ] {
        let reply = proxy.admin("GET", path).header("accept", "text/html");
        reply.await.assert_status(status);
    }
}

#[tokio::test]
async fn the_files_that_need_no_token_are_the_source_files_and_so_hold_no_data() {
    let proxy = with_token().start().await;
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/src/admin/dashboard");
    for file in std::fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = file.file_name().into_string().unwrap();
        let path = match name.rsplit_once('.').unwrap().1 {
            "html" => "/".to_owned(),
            "mjs" | "css" | "svg" => format!("/dashboard/{name}"),
            _ => continue,
        };
        let reply = proxy.admin("GET", &path).header("accept", "text/html");
        reply.await.assert_body(std::fs::read(file.path()).unwrap());
    }
}

fn with_token() -> Setup {
    Farthing::setup().toml(format!("access.admin_token = '{TOKEN}'"))
}
