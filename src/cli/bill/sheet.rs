//! A statement as one CSV table, for a spreadsheet. The columns are a stable interface.

use crate::billing::{SpenderRow, Statement, StatementRow, Traffic};

#[derive(Default)]
struct SheetRow<'a> {
    kind: &'static str,
    name: &'a str,
    traffic: Option<Traffic>,
    amount: f64,
    remedy: Option<&'a str>,
    spender: Option<&'a SpenderRow>,
}

pub fn to_csv(statement: &Statement) -> anyhow::Result<String> {
    let mut sheet = csv::Writer::from_writer(Vec::new());
    let by_team = &statement.by_team;
    let has_teams = !by_team.teams.is_empty() || !by_team.users.is_empty();
    let width = if has_teams {
        COLUMNS.len()
    } else {
        COLUMNS.len() - TEAM_COLUMNS
    };
    sheet.write_record(&COLUMNS[..width])?;
    for row in rows(statement).filter(|row| has_teams || row.spender.is_none()) {
        let count = |of: fn(Traffic) -> u64| row.traffic.map(|all| of(all).to_string());
        let cells = [
            Some(statement.period.first_day.to_string()),
            Some(row.kind.to_owned()),
            Some(escape_formula(row.name)),
            count(|traffic| traffic.down),
            count(|traffic| traffic.up),
            count(|traffic| traffic.requests),
            Some(row.amount.to_string()),
            Some(escape_formula(&statement.currency)),
            row.remedy.map(escape_formula),
            row.spender
                .and_then(|it| it.team.as_deref())
                .map(escape_formula),
            row.spender.map(|it| it.saved.to_string()),
            row.spender.map(|it| it.share.to_string()),
        ];
        sheet.write_record(&cells.map(Option::unwrap_or_default)[..width])?;
    }
    Ok(String::from_utf8(sheet.into_inner()?)?)
}

fn rows(statement: &Statement) -> impl Iterator<Item = SheetRow<'_>> {
    let totals = totals(statement).map(|(name, amount)| SheetRow {
        kind: "total",
        name,
        amount,
        ..SheetRow::default()
    });
    let links = statement
        .links
        .iter()
        .map(|link| SheetRow::new("link", &link.row));
    let origins = statement
        .origins
        .iter()
        .map(|row| SheetRow::new("origin", row));
    let clients = statement
        .clients
        .iter()
        .map(|row| SheetRow::new("client", row));
    let misses = statement.misses.iter().map(|miss| SheetRow {
        remedy: miss.remedy.as_deref(),
        ..SheetRow::new("miss", &miss.row)
    });
    let by_team = &statement.by_team;
    let teams = by_team.teams.iter().chain([&by_team.no_team]);
    let teams = teams.map(|row| SheetRow::of_spender("team", row));
    let users = by_team
        .users
        .iter()
        .map(|row| SheetRow::of_spender("user", row));
    totals
        .chain(links)
        .chain(origins)
        .chain(clients)
        .chain(misses)
        .chain(teams)
        .chain(users)
}

impl<'a> SheetRow<'a> {
    fn new(kind: &'static str, row: &'a StatementRow) -> Self {
        Self {
            kind,
            name: &row.name,
            traffic: Some(row.traffic),
            amount: row.cost,
            ..Self::default()
        }
    }

    fn of_spender(kind: &'static str, row: &'a SpenderRow) -> Self {
        Self {
            kind,
            name: &row.name,
            traffic: Some(row.traffic),
            amount: row.cost,
            remedy: None,
            spender: Some(row),
        }
    }
}

fn totals(statement: &Statement) -> impl Iterator<Item = (&'static str, f64)> {
    let (other, has_deltas) = (statement.alternatives, statement.bytes_saved_by_deltas > 0);
    let totals = [
        ("cost", Some(statement.cost)),
        ("forecast", statement.forecast),
        ("saved", Some(statement.saved)),
        (
            "saved_by_deltas",
            has_deltas.then_some(statement.saved_by_deltas),
        ),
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

const COLUMNS: [&str; 12] = [
    "period",
    "kind",
    "name",
    "bytes_down",
    "bytes_up",
    "requests",
    "amount",
    "currency",
    "remedy",
    "team",
    "saved",
    "share",
];
/// The last columns are left out of a bill that has no teams and no users.
const TEAM_COLUMNS: usize = 3;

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
