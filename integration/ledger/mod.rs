//! The ledger and the bill, against the origins' own counts.

mod metering;
mod restarts;
mod statement;
mod tariffs;

use serde_json::Value;

use crate::harness::*;

async fn bill(proxy: &Farthing) -> Value {
    proxy
        .command(&["bill", "--json"])
        .await
        .assert_success()
        .json()
}

/// A figure from the row with that name in one of the bill's lists.
#[track_caller]
fn figure(list: &Value, name: &str, field: &str) -> f64 {
    let row = list
        .as_array()
        .unwrap()
        .iter()
        .find(|row| row["name"] == name);
    number(&row.unwrap_or_else(|| panic!("no {name} in {list}"))[field])
}

#[track_caller]
fn number(value: &Value) -> f64 {
    value
        .as_f64()
        .unwrap_or_else(|| panic!("{value} is not a number"))
}

/// Answers every path with a megabyte that can be cached.
async fn megabyte_origin() -> Origin {
    let body = content(megabytes(1));
    Origin::answering(move |seen| Answer::file(seen, &body)).await
}

/// Makes a megabyte cost 1.
const ONE_PER_MB: &str = "per_gb = 1000";
