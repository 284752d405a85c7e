//! The options that every workload takes.

use crate::config::units::parse_number;
use crate::policy::Settings;
use crate::sim::sim_policy::SimPolicy;

#[derive(clap::Args)]
pub struct PolicyArgs {
    /// Each link's price per byte, in any unit
    #[arg(long, value_delimiter = ',', default_value = "0,1,10", allow_hyphen_values = true, value_parser = number_in_range(-1e100, 1e100))]
    pub prices: Vec<f64>,
    #[arg(long, value_delimiter = ',', help = policy_help())]
    policy: Vec<SimPolicy>,
    /// The probability that `uniform` admits a miss, and the mean probability under `coa`
    #[arg(long, default_value_t = Settings::default().admit_rate, value_parser = number_in_range(0.0, 1.0))]
    pub admit_rate: f64,
    /// How strongly `coa` favours expensive objects
    #[arg(long, default_value_t = Settings::default().kappa, value_parser = number_in_range(0.0, 100.0))]
    pub kappa: f64,
    /// The random seed. The same seed gives the same result
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
}

impl PolicyArgs {
    /// The policies named in `--policy`, without duplicates, or all of them by default.
    pub fn policies(&self) -> Vec<SimPolicy> {
        let named = if self.policy.is_empty() {
            &SimPolicy::ALL[..]
        } else {
            &self.policy
        };
        let first = |&(at, policy): &(usize, &SimPolicy)| !named[..at].contains(policy);
        named
            .iter()
            .enumerate()
            .filter(first)
            .map(|(_, &policy)| policy)
            .collect()
    }

    pub fn format_prices(&self) -> String {
        let prices: Vec<_> = self.prices.iter().map(f64::to_string).collect();
        prices.join(", ")
    }
}

/// A parser for numbers from `min` to `max`, inclusive.
pub fn number_in_range(min: f64, max: f64) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| match parse_number(text) {
        Ok(number) if (min..=max).contains(&number) => Ok(number),
        Ok(_) => Err(format!("it must be from {min:?} to {max:?}")),
        Err(error) => Err(error.to_string()),
    }
}

fn policy_help() -> String {
    let names = SimPolicy::ALL.map(SimPolicy::name).join(", ");
    format!("The policies to run: {names} [default: all]")
}
