//! Che's approximation of LRU with probabilistic admission: the journal paper's equation 8.
//!
//! An object stays cached for a characteristic time after its last request. That time is the same
//! for all objects, and is the one at which the cache is exactly full.

use crate::sim::stats::{LinkLoad, SimStats};
use crate::sim::zipf::ZipfScenario;

/// A scenario's objects, assigned to the same links as in a simulation with the same seed.
pub struct CheModel<'a> {
    scenario: &'a ZipfScenario,
    classes: Vec<PopularityClass>,
}

impl<'a> CheModel<'a> {
    pub fn new(scenario: &'a ZipfScenario, seed: u64) -> Self {
        Self {
            scenario,
            classes: classes(scenario, seed),
        }
    }

    /// Every miss is admitted with the same probability: 1 for LRU.
    pub fn cost_blind(&self, probability: f64) -> SimStats {
        self.steady_state(&vec![probability; self.scenario.prices.len()])
    }

    /// CoA with the paper's equation 7, which takes the mean price over the catalog.
    pub fn coa_by_catalog(&self, prices: &[f64]) -> SimStats {
        self.coa_by(prices, &self.scenario.split)
    }

    /// CoA as described in the paper's text and implemented in the proxy, with the mean price taken
    /// over the misses. The misses depend on that mean in turn, but so weakly that a few iterations
    /// converge.
    pub fn coa(&self, prices: &[f64]) -> SimStats {
        (0..3).fold(self.coa_by_catalog(prices), |outcome, _| {
            let misses: Vec<_> = outcome.missed.iter().map(|load| load.requests).collect();
            self.coa_by(prices, &misses)
        })
    }

    /// The paper's equation 6, where each link has the given share in the mean price.
    fn coa_by(&self, prices: &[f64], shares: &[f64]) -> SimStats {
        let weights = || prices.iter().map(|price| price.powf(self.scenario.kappa));
        let total: f64 = weights()
            .zip(shares)
            .map(|(weight, share)| weight * share)
            .sum();
        let mean = total / shares.iter().sum::<f64>();
        let probability = |weight: f64| (self.scenario.admit_rate * weight / mean).min(1.0);
        self.steady_state(&weights().map(probability).collect::<Vec<_>>())
    }

    /// A miss on each link is admitted with that link's probability.
    fn steady_state(&self, probabilities: &[f64]) -> SimStats {
        let time = self.characteristic_time(probabilities);
        let mut outcome = SimStats::new(probabilities.len());
        let add = |load: &mut LinkLoad, rate| {
            load.requests += rate;
            load.bytes += rate;
        };
        for class in &self.classes {
            add(&mut outcome.requested[class.link], class.rate);
            add(
                &mut outcome.missed[class.link],
                class.rate * (1.0 - class.hit_probability(probabilities, time)),
            );
        }
        outcome
    }

    /// Bisects on a log scale.
    fn characteristic_time(&self, probabilities: &[f64]) -> f64 {
        let (mut short, mut long) = (1e-10_f64, 1e30);
        for _ in 0..BISECTIONS {
            let time = (short * long).sqrt();
            let cached = self
                .classes
                .iter()
                .map(|class| class.objects * class.hit_probability(probabilities, time));
            if cached.sum::<f64>() < self.scenario.cache as f64 {
                short = time;
            } else {
                long = time;
            }
        }
        short
    }
}

/// A group of objects on one link with nearly equal popularity ranks.
#[derive(Clone, Copy, Default)]
struct PopularityClass {
    link: usize,
    objects: f64,
    /// The total request rate of the objects in the class.
    rate: f64,
}

impl PopularityClass {
    fn hit_probability(&self, admissions: &[f64], time: f64) -> f64 {
        let expires = (-self.rate / self.objects * time).exp();
        let stays = admissions[self.link] * (1.0 - expires);
        if stays > 0.0 {
            stays / (expires + stays)
        } else {
            0.0
        }
    }
}

fn classes(scenario: &ZipfScenario, seed: u64) -> Vec<PopularityClass> {
    let links = scenario.prices.len();
    let band = |rank: u64| ((rank as f64).ln() / RANK_BAND_WIDTH) as usize;
    let mut classes = vec![PopularityClass::default(); (band(scenario.catalog) + 1) * links];
    for rank in 1..=scenario.catalog {
        let link = scenario.link(rank, seed);
        let class = &mut classes[band(rank) * links + link];
        class.link = link;
        class.objects += 1.0;
        class.rate += (rank as f64).powf(-scenario.alpha);
    }
    classes.retain(|class| class.objects > 0.0);
    classes
}

/// Ranks within this fraction of each other share a class.
const RANK_BAND_WIDTH: f64 = 0.01;
const BISECTIONS: usize = 40;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::Kind;
    use crate::sim::sim_policy::SimPolicy;

    #[test]
    fn equally_popular_objects_hit_as_often_as_they_fit() {
        let scenario = ZipfScenario {
            alpha: 0.0,
            catalog: 1_000,
            cache: 250,
            ..ZipfScenario::default()
        };

        for probability in [1.0, 0.01] {
            assert!(
                (CheModel::new(&scenario, 1)
                    .cost_blind(probability)
                    .hit_ratio()
                    - 0.25)
                    .abs()
                    < 1e-6
            );
        }
        let roomy = ZipfScenario {
            cache: 2_000,
            ..scenario
        };
        assert!(CheModel::new(&roomy, 1).cost_blind(1.0).hit_ratio() > 0.999_999);
    }

    #[test]
    fn the_model_agrees_with_the_proxys_policies_on_every_link() {
        let scenario = ZipfScenario {
            catalog: 5_000,
            cache: 100,
            warm_up: 50_000,
            measured: 200_000,
            admit_rate: 0.05,
            ..ZipfScenario::default()
        };
        let model = CheModel::new(&scenario, 1);
        let policies = [
            (Kind::Lru, model.cost_blind(1.0)),
            (Kind::Uniform, model.cost_blind(0.05)),
            (Kind::Coa, model.coa(&scenario.prices)),
        ];
        for (kind, modelled) in policies {
            let simulated = &scenario.run(&[SimPolicy::Proxy(kind)], 1, &|_| {})[0];
            for link in 0..3 {
                let misses = |outcome: &SimStats| {
                    outcome.missed[link].requests / outcome.requested[link].requests
                };
                assert!(
                    (misses(simulated) - misses(&modelled)).abs() < 0.015,
                    "{kind} on link {link}"
                );
            }
        }
    }
}
