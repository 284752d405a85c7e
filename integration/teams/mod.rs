//! Teams: who spent what, budgets, rates, rules and logging in.

mod budgets;
mod chargeback;
mod logins;
mod rates;
mod recipes;
mod rules;

use data_encoding::BASE64;
use serde_json::Value;

use crate::harness::*;

/// A link at 1,000 per GB, so that a megabyte costs 1, and two teams. `ml` has the user `ann`, the
/// address `ML` and the keys in `ml_keys`. `web` has `bob` and `WEB`. The user `cy` is in no team.
fn two_teams(ml_keys: &str) -> Setup {
    with_two_teams(Farthing::setup().link("wan", per_gb(1000.0)), ml_keys)
}

fn with_two_teams(setup: Setup, ml_keys: &str) -> Setup {
    setup.toml(format!(
        "[access]
         clients = ['127.0.0.0/8']
         users = [
             {{ name = 'ann', password = 'ann-secret' }},
             {{ name = 'bob', password = 'bob-secret' }},
             {{ name = 'cy', password = 'cy-secret' }},
         ]
         [[team]]
         name = 'ml'
         clients = ['127.0.1.0/24']
         users = ['ann']
         {ml_keys}
         [[team]]
         name = 'web'
         clients = ['127.0.2.0/24']
         users = ['bob']"
    ))
}

/// Each path is a fresh file of `size` bytes.
async fn files(size: usize) -> Origin {
    let content = content(size);
    Origin::answering(move |request| Answer::file(request, &content)).await
}

fn basic(name: &str, password: &str) -> String {
    format!(
        "Basic {}",
        BASE64.encode(format!("{name}:{password}").as_bytes())
    )
}

fn as_user(name: &str, call: Call) -> Call {
    call.header(
        "proxy-authorization",
        basic(name, &format!("{name}-secret")),
    )
}

/// The row with this name in the bill's `teams` or `users`.
async fn row(proxy: &Farthing, list: &str, name: &str) -> Value {
    let bill = proxy.admin("GET", "/api/bill").await.json();
    let mut rows = bill[list].as_array().unwrap().iter();
    let row = rows.find(|row| row["name"] == name);
    row.unwrap_or_else(|| panic!("no {name} in {}", bill[list]))
        .clone()
}

fn number(row: &Value, field: &str) -> f64 {
    (row[field].as_f64()).unwrap_or_else(|| panic!("no {field} in {row}"))
}

const ML: &str = "127.0.1.1";
const WEB: &str = "127.0.2.1";
