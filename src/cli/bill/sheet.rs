//! A statement as one CSV table, for a spreadsheet. The columns are a stable interface.

use crate::billing::{Statement, StatementRow, Traffic};

pub fn to_csv(statement: &Statement) -> anyhow::Result<String> {
    let mut sheet = csv::Writer::from_writer(Vec::new());
    sheet.write_record([
        "period",
        "kind",
        "name",
        "bytes_down",
        "bytes_up",
        "requests",
        "amount",
        "currency",
        "remedy",
    ])?;
    let mut write =
        |kind: &str, name: &str, traffic: Option<Traffic>, amount: f64, remedy: &str| {
            let count =
                |of: fn(Traffic) -> u64| traffic.map(|all| of(all).to_string()).unwrap_or_default();
            sheet.write_record([
                statement.period.first_day.to_string(),
                kind.to_owned(),
                escape_formula(name),
                count(|traffic| traffic.down),
                count(|traffic| traffic.up),
                count(|traffic| traffic.requests),
                amount.to_string(),
                escape_formula(&statement.currency),
                escape_formula(remedy),
            ])
        };
    for (name, amount) in totals(statement) {
        write("total", name, None, amount, "")?;
    }
    let links = statement.links.iter().map(|link| ("link", &link.row, None));
    let origins = statement.origins.iter().map(|row| ("origin", row, None));
    let clients = statement.clients.iter().map(|row| ("client", row, None));
    let misses = statement
        .misses
        .iter()
        .map(|miss| ("miss", &miss.row, miss.remedy.as_deref()));
    for (
        kind,
        StatementRow {
            name,
            traffic,
            cost,
        },
        remedy,
    ) in links.chain(origins).chain(clients).chain(misses)
    {
        write(
            kind,
            name,
            Some(*traffic),
            *cost,
            remedy.unwrap_or_default(),
        )?;
    }
    Ok(String::from_utf8(sheet.into_inner()?)?)
}

fn totals(statement: &Statement) -> impl Iterator<Item = (&'static str, f64)> {
    let other = statement.alternatives;
    let totals = [
        ("cost", Some(statement.cost)),
        ("forecast", statement.forecast),
        ("saved", Some(statement.saved)),
        ("overhead", Some(statement.overhead)),
        ("lru", other.map(|other| other.lru)),
        ("half_the_space", other.map(|other| other.half_the_space)),
        ("twice_the_space", other.map(|other| other.twice_the_space)),
    ];
    totals
        .into_iter()
        .filter_map(|(name, amount)| Some((name, amount?)))
}

/// Prevents CSV injection: clients choose host names, and spreadsheets evaluate formula-like cells.
fn escape_formula(text: &str) -> String {
    let quote = if text.trim_start().starts_with(['=', '+', '-', '@']) {
        "'"
    } else {
        ""
    };
    format!("{quote}{text}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_be_a_formula() {
        assert_eq!(escape_formula("=cmd.example"), "'=cmd.example");
        assert_eq!(escape_formula("-1+1"), "'-1+1");
        assert_eq!(escape_formula("a-b.example"), "a-b.example");
    }
}
