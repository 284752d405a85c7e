//! Measures what teams add to the CPU time of a hit.
//!
//! Two servers take turns under the same load: one with no teams, and one in which every
//! connection is from a different team. The figure includes the ledger's writes.

use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use anyhow::ensure;
use farthing::cli::output::{self, Table};
use farthing::demo::{Client, Object};
use futures_util::future::try_join_all;
use serde::Serialize;

use crate::Options;
use crate::process;
use crate::proxies::{CacheCapacity, ClientProtocol, ProxyUnderTest};
use crate::server::{Server, ServerOptions};

/// Compare the CPU time of a hit with many teams and with none.
#[derive(clap::Args)]
pub struct TeamsArgs {
    /// The number of teams, each with one connection, a budget, a quota and a rate
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    teams: u32,
    /// The length of each round
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u64).range(1..))]
    seconds: u64,
    /// How many times each server is measured
    #[arg(long, default_value_t = 9, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
}

/// Medians over the rounds.
#[derive(Serialize)]
struct TeamsReport {
    teams: u32,
    cpu_micros_without_teams: f64,
    cpu_micros_with_teams: f64,
    /// Each round is compared with the other server's round next to it.
    percent_more: f64,
    /// The lowest and the highest of those comparisons.
    percent_more_range: [f64; 2],
}

impl TeamsArgs {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        let server_options = ServerOptions {
            farthing: &options.farthing,
            prices: &[0.09],
            capacity: CacheCapacity {
                bytes: 64 << 20,
                disk: 0,
                object_size: OBJECT.size,
            },
            protocol: ClientProtocol::Plain,
            core: Some(process::split_cores()?),
        };
        let farthing = ProxyUnderTest::named("farthing")?;
        let plain = Server::start(farthing, &server_options).await?;
        let teamed = Server::start_with(farthing, &server_options, &self.config()).await?;
        let servers = [&plain, &teamed].map(|server| (server, self.clients(server)));
        for (server, clients) in &servers {
            // One at a time, so that the connections do not overflow the listener's queue.
            for client in clients {
                client.fetch(&OBJECT).await?;
            }
            self.cpu_micros_per_hit(server, clients).await?;
        }
        let mut rounds = Vec::new();
        for round in 0..self.rounds as usize {
            let mut micros = [0.0; 2];
            for index in [round % 2, 1 - round % 2] {
                let (server, clients) = &servers[index];
                micros[index] = self.cpu_micros_per_hit(server, clients).await?;
            }
            rounds.push(micros);
        }
        let last_team = format!(
            r#"farthing_team_cached_bytes{{team="t{}"}}"#,
            self.teams - 1
        );
        ensure!(
            teamed.metric(&last_team).await? > 0.0,
            "the hits were credited to no team"
        );
        TeamsReport::new(self.teams, &rounds).print(options)
    }

    fn config(&self) -> String {
        let mut config = String::new();
        for team in 0..self.teams {
            let _ = writeln!(
                config,
                "[[team]]\nname = 't{team}'\nclients = '{}'\nbudget = 50\nquota = '20GB'\nrate = '10MB'",
                address_of(team)
            );
        }
        config
    }

    fn clients(&self, server: &Server) -> Vec<Client> {
        let client = |team| Client::from_source(server.address, Some(address_of(team)));
        (0..self.teams).map(client).collect()
    }

    async fn cpu_micros_per_hit(&self, server: &Server, clients: &[Client]) -> anyhow::Result<f64> {
        let (before, end) = (
            server.processes()?.cpu_time(),
            Instant::now() + Duration::from_secs(self.seconds),
        );
        let repeat = async |client: &Client| {
            let mut hits = 0;
            while Instant::now() < end {
                client.fetch(&OBJECT).await?;
                hits += 1;
            }
            anyhow::Ok(hits)
        };
        let hits: u32 = try_join_all(clients.iter().map(repeat)).await?.iter().sum();
        let cpu = server.processes()?.cpu_time() - before;
        Ok(cpu.as_secs_f64() * 1e6 / f64::from(hits))
    }
}

impl TeamsReport {
    fn new(teams: u32, rounds: &[[f64; 2]]) -> Self {
        let sorted = |of: fn(&[f64; 2]) -> f64| {
            let mut values: Vec<_> = rounds.iter().map(of).collect();
            values.sort_by(f64::total_cmp);
            values
        };
        let (percents, middle) = (
            sorted(|[without, with]| (with / without - 1.0) * 100.0),
            rounds.len() / 2,
        );
        Self {
            teams,
            cpu_micros_without_teams: sorted(|round| round[0])[middle],
            cpu_micros_with_teams: sorted(|round| round[1])[middle],
            percent_more: percents[middle],
            percent_more_range: [percents[0], percents[rounds.len() - 1]],
        }
    }

    fn print(&self, options: &Options) -> anyhow::Result<()> {
        if options.json {
            return output::print_json(self);
        }
        let [lowest, highest] = self.percent_more_range;
        let mut table = Table::new(["teams", "CPU µs per hit", "more"]);
        table.row(["0", &format!("{:.2}", self.cpu_micros_without_teams), ""]);
        table.row([
            self.teams.to_string(),
            format!("{:.2}", self.cpu_micros_with_teams),
            format!(
                "{:+.1}% ({lowest:+.1}% to {highest:+.1}%)",
                self.percent_more
            ),
        ]);
        output::print(table)
    }
}

fn address_of(team: u32) -> IpAddr {
    Ipv4Addr::from_bits(Ipv4Addr::new(127, 64, 0, 1).to_bits() + team).into()
}

static OBJECT: LazyLock<Object> = LazyLock::new(|| Object {
    origin: 0,
    name: "hot".into(),
    size: 1000,
});
