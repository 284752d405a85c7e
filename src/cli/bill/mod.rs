//! `farthing bill`.

mod sheet;
mod table;
mod teams;

use http::Method;
use jiff::civil::Date;

use super::admin::AdminArgs;
use super::output;
use crate::billing::Statement;

/// Show what a running proxy's links have cost, what it saved, and where the money went.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  farthing bill
  farthing bill --period 2026-11 --csv > november.csv")]
pub struct BillArgs {
    /// The month in which the billing period starts [default: the current period]
    #[arg(long, value_name = "YYYY-MM", value_parser = parse_month)]
    period: Option<String>,
    /// How many origins, clients and users the table shows. JSON and CSV include them all.
    #[arg(long, value_name = "N", default_value_t = 10)]
    top: usize,
    /// Print JSON.
    #[arg(long)]
    json: bool,
    /// Print CSV.
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    #[command(flatten)]
    admin: AdminArgs,
}

impl BillArgs {
    pub fn run(self) -> anyhow::Result<()> {
        let query = self.period.as_deref().map(|month| ("period", month));
        let statement: Statement = self
            .admin
            .call(Method::GET, "/api/bill", query.as_slice())?;
        if self.json {
            output::print_json(&statement)
        } else if self.csv {
            output::print(sheet::to_csv(&statement)?)
        } else {
            output::print(table::BillReport::new(&statement, self.top))
        }
    }
}

fn parse_month(text: &str) -> Result<String, &'static str> {
    let first = Date::strptime("%Y-%m-%d", format!("{text}-01"));
    let first = first.map_err(|_| "expected a year and a month, such as 2026-11")?;
    Ok(first.strftime("%Y-%m").to_string())
}
