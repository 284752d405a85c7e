//! The panel for teams and users.

use super::*;

#[tokio::test]
async fn it_warns_of_a_team_that_is_near_its_budget_and_then_at_it() {
    let origin = Origin::answering(|_| Answer::fresh(content(kilobytes(900)))).await;
    let team = "[[team]]\nname = 'ml'\nclients = '127.0.0.1'\nbudget = 1";
    let setup = Farthing::setup().link("wan", per_gb(1000.0));
    let proxy = setup.toml(team).start().await;
    let browser = Browser::open(&format!("http://{}/", proxy.admin_address())).await;

    let get = |path| proxy.get(origin.url(path)).from("127.0.0.1");
    get("/a").await.assert_status(200);
    browser.sees("#teams", "Near its limit").await;
    browser.sees("#teams", "90% used (budget 1.00)").await;
    browser.sees("#advice", "Team ml has used 90%").await;
    assert!(get("/b").outcome().await.is_err());
    browser.sees("#teams", "Limit reached").await;
    assert_no_broken_figures(&browser).await;
    browser.assert_quiet_console().await;
}
