//! A statement for people to read.

use std::fmt::{self, Display};

use super::teams;
use crate::billing::{LinkRow, Statement, StatementRow};
use crate::cli::output::Table;
use crate::config::units::Size;

pub struct BillReport<'a> {
    statement: &'a Statement,
    /// How many origins, clients and users are shown.
    top: usize,
    /// Decimal places, the same for every amount so that columns line up.
    decimals: usize,
}

impl Display for BillReport<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Statement {
            period,
            currency,
            origins,
            clients,
            misses,
            ..
        } = self.statement;
        write!(f, "{} to {}", period.first_day, period.last_day)?;
        if !currency.is_empty() {
            write!(f, ", in {currency}")?;
        }
        if self.statement.since.duration_since(period.start).as_secs() > 60 {
            let since = self.statement.since.strftime("%Y-%m-%d %H:%M UTC");
            write!(f, ", metered since {since}")?;
        }
        write!(f, "\n{}\n{}", self.totals(), self.links())?;
        for table in teams::tables(&self.statement.by_team, self.top, |it| self.amount(it)) {
            write!(f, "\n{table}")?;
        }
        for (heading, rows) in [("origin", origins), ("client", clients)] {
            if !rows.is_empty() {
                write!(f, "\n{}", self.most_expensive(heading, rows))?;
            }
        }
        if !misses.is_empty() {
            write!(f, "\n{}", self.misses())?;
        }
        Ok(())
    }
}

impl<'a> BillReport<'a> {
    pub fn new(statement: &'a Statement, top: usize) -> Self {
        let links = statement
            .links
            .iter()
            .map(|link| link.row.cost - link.fixed);
        let largest = links
            .chain([statement.saved])
            .map(f64::abs)
            .fold(0.0, f64::max);
        // Show three significant digits of the traffic cost, however small it still is.
        let places = if largest > 0.0 {
            2.0 - largest.log10().floor()
        } else {
            0.0
        };
        Self {
            statement,
            top,
            decimals: places.clamp(2.0, 9.0) as usize,
        }
    }

    fn totals(&self) -> Table {
        let statement = self.statement;
        let mut table = Table::new([""; 3]);
        let mut row =
            |label: &str, amount, note: &str| table.row([label, &self.amount(amount), note]);
        row("cost", statement.cost, "");
        if let Some(forecast) = statement.forecast {
            row("forecast", forecast, "for the whole period");
        }
        let served = format!(
            "{} served from the cache, less {} of overhead",
            Size(statement.bytes_from_cache).rounded(),
            self.amount(statement.overhead)
        );
        row("saved", statement.saved, &served);
        if statement.bytes_saved_by_deltas > 0 {
            let bytes = Size(statement.bytes_saved_by_deltas).rounded();
            let note = format!("{bytes} kept off the link to a parent");
            row("of that, by deltas", statement.saved_by_deltas, &note);
        }
        if let Some(other) = statement.alternatives {
            row("with LRU", other.lru, "estimated");
            row("with half the space", other.half_the_space, "estimated");
            row("with twice the space", other.twice_the_space, "estimated");
        }
        table
    }

    fn links(&self) -> Table {
        let mut table =
            Table::new(
                headings("link")
                    .into_iter()
                    .chain(["forecast", "per GB now", ""]),
            );
        for link in &self.statement.links {
            let forecast = link.forecast.map(|amount| self.amount(amount));
            let price = link.price_per_gb.map(|price| (price * 1e6).round() / 1e6);
            let outlook = [forecast, price.map(|price| price.to_string())];
            let outlook = outlook.map(|cell| cell.unwrap_or_else(|| "-".to_owned()));
            table.row(
                self.cells(&link.row)
                    .into_iter()
                    .chain(outlook)
                    .chain([self.notes(link)]),
            );
        }
        table
    }

    fn notes(&self, link: &LinkRow) -> String {
        let size = |bytes| Size(bytes).rounded();
        let cap = link
            .cap_bytes_left
            .filter(|&left| !link.stopped && Some(left) != link.allowance_bytes_left);
        let notes = [
            link.stopped.then(|| "stopped at its cap".to_owned()),
            (link.fixed != 0.0).then(|| format!("{} fixed", self.amount(link.fixed))),
            link.allowance_bytes_left
                .map(|left| format!("{} of allowance left", size(left))),
            cap.map(|left| format!("{} to its cap", size(left))),
            link.percentile_mbps
                .map(|rate| format!("95th percentile {rate:.1} Mbit/s")),
        ];
        notes.into_iter().flatten().collect::<Vec<_>>().join("; ")
    }

    fn most_expensive(&self, heading: &str, rows: &[StatementRow]) -> Table {
        let mut table = Table::new(headings(heading));
        for row in StatementRow::most_expensive(rows, self.top) {
            table.row(self.cells(&row));
        }
        table
    }

    fn misses(&self) -> Table {
        let mut table = Table::new(["reason for a miss", "down", "requests", "cost", "remedy"]);
        for miss in &self.statement.misses {
            let [name, down, _, requests, cost] = self.cells(&miss.row);
            table.row([
                name,
                down,
                requests,
                cost,
                miss.remedy.clone().unwrap_or_default(),
            ]);
        }
        table
    }

    fn cells(&self, row: &StatementRow) -> [String; 5] {
        [
            row.name.clone(),
            Size(row.traffic.down).rounded(),
            Size(row.traffic.up).rounded(),
            row.traffic.requests.to_string(),
            self.amount(row.cost),
        ]
    }

    fn amount(&self, amount: f64) -> String {
        format!("{amount:.0$}", self.decimals)
    }
}

fn headings(first: &str) -> [&str; 5] {
    [first, "down", "up", "requests", "cost"]
}
