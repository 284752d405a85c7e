//! The tables by team and by user.

use crate::billing::{SpenderRow, TeamStatement};
use crate::cli::output::Table;
use crate::config::units::Size;

/// There are none if the bill has no teams and no users.
pub fn tables(statement: &TeamStatement, top: usize, amount: impl Fn(f64) -> String) -> Vec<Table> {
    let mut statement = statement.clone();
    statement.keep_top_users(top);
    if !statement.teams.is_empty() && statement.no_team.share != 0.0 {
        statement.teams.push(statement.no_team);
    }
    let table = |(heading, rows): (&str, Vec<SpenderRow>)| {
        let mut table = Table::new([heading, "down", "from cache", "cost", "saved", "share", ""]);
        for row in &rows {
            table.row([
                match &row.team {
                    Some(team) => format!("{} ({team})", row.name),
                    None => row.name.clone(),
                },
                Size(row.traffic.down).rounded(),
                Size(row.bytes_from_cache).rounded(),
                amount(row.cost),
                amount(row.saved),
                amount(row.share),
                limit_used(row),
            ]);
        }
        (!rows.is_empty()).then_some(table)
    };
    let both = [("team", statement.teams), ("user", statement.users)];
    both.into_iter().filter_map(table).collect()
}

fn limit_used(row: &SpenderRow) -> String {
    let Some(used) = row.limit_used else {
        return String::new();
    };
    let budget = row.budget.map(|budget| format!("budget {budget}"));
    let quota = row.quota.map(|quota| format!("quota {}", Size(quota)));
    let limits: Vec<_> = budget.into_iter().chain(quota).collect();
    let who = if row.each && row.team.is_none() {
        " by one person"
    } else {
        ""
    };
    let percent = (used * 100.0).floor();
    format!("{percent}% used{who} ({})", limits.join(", "))
}
