//! Learns from past traffic how soon items are requested again.
//!
//! Items are grouped by class (request count), gap class (time between requests) and age. A group's
//! hazard rate is its requests divided by the time that its members spent waiting, with each member
//! weighted by its count. A group with few observations uses a wider group as its prior: a gap
//! class uses its class, and a class uses the class below.

use super::access_stats::AccessStats;

pub struct ReuseModel {
    /// Indexed by class, up to the highest that any item has reached; then by gap class.
    groups: Vec<[ReuseGroup; AccessStats::GAP_CLASSES]>,
    /// The clock: the number of requests seen.
    now: u64,
    learned_at: u64,
    decay_time: f64,
    density_offset: f64,
}

/// The items of one class and gap class, by age.
#[derive(Clone, Copy)]
struct ReuseGroup {
    evidence: [HazardCounts; AGES],
    /// For each unit of count.
    hit_density: [f32; AGES],
}

#[derive(Clone, Copy, Default)]
struct HazardCounts {
    requests: f64,
    waited: f64,
}

impl ReuseModel {
    /// The model's maximum size in memory.
    pub const BYTES: u64 =
        (size_of::<ReuseGroup>() * AccessStats::GAP_CLASSES * AccessStats::CLASSES) as u64;

    pub fn new() -> Self {
        let mut forecast = Self {
            groups: vec![[ReuseGroup::unobserved([0.0; AGES]); AccessStats::GAP_CLASSES]],
            now: 0,
            learned_at: 0,
            decay_time: MIN_DECAY_TIME,
            density_offset: 0.0,
        };
        forecast.learn(0.0);
        forecast
    }

    pub fn now(&self) -> u32 {
        self.now as u32
    }

    /// The time in which counts and observations decay to 1/e.
    pub fn decay_time(&self) -> f32 {
        self.decay_time as f32
    }

    /// The hits that caching an item is expected to bring, per unit of time.
    pub fn hit_density(&self, stats: AccessStats) -> f32 {
        let group = &self.groups[stats.class()][stats.gap_class()];
        stats.count() * group.hit_density[bucket(stats.age(self.now()))]
    }

    /// A constant to add to every item's hit density. The files of one download are requested again
    /// together or not at all, so a group's hazard can look certainly zero after what is really one
    /// observation. The offset stops an expensive item from being evicted on that evidence, and
    /// does not reorder items with equal prices.
    pub fn density_offset(&self) -> f64 {
        self.density_offset
    }

    /// Records that items like this one spent a total of `time` waiting for a request.
    pub fn record_wait(&mut self, stats: AccessStats, time: f64) {
        self.evidence(stats).waited += time * f64::from(stats.count());
    }

    /// Records a request made while `resident` items are cached, and returns the item's new stats.
    pub fn record_request(&mut self, before: Option<AccessStats>, resident: usize) -> AccessStats {
        if let Some(stats) = before {
            self.evidence(stats).requests += 1.0;
        }
        self.now += 1;
        // Retrain often at first, while each request still adds much information.
        if self.now - self.learned_at >= (self.now / 16).clamp(16, 4096) {
            self.learn(resident as f64);
        }
        match before {
            Some(before) => self.ensure_group(before.after_request(self.now(), self.decay_time())),
            None => AccessStats::first(self.now()),
        }
    }

    /// Stats for an item that had this many requests before a restart.
    pub fn restored_stats(&mut self, requests: u32) -> AccessStats {
        match requests {
            0 | 1 => AccessStats::first(self.now()),
            _ => self.ensure_group(AccessStats::repeated(self.now(), requests as f32)),
        }
    }

    /// Makes sure that a group exists for these stats. A new class starts as the one below it.
    fn ensure_group(&mut self, stats: AccessStats) -> AccessStats {
        for class in self.groups.len()..=stats.class() {
            let groups =
                self.groups[class - 1].map(|below| ReuseGroup::unobserved(below.hit_density));
            self.groups.reserve_exact(1);
            self.groups.push(groups);
        }
        stats
    }

    fn evidence(&mut self, stats: AccessStats) -> &mut HazardCounts {
        let age = bucket(stats.age(self.now()));
        &mut self.groups[stats.class()][stats.gap_class()].evidence[age]
    }

    /// Turns the observations into hit densities, then decays the observations.
    fn learn(&mut self, resident: f64) {
        self.decay_time = (DECAY_TIME_PER_ITEM * resident).max(MIN_DECAY_TIME);
        let fade = (-((self.now - self.learned_at) as f64) / self.decay_time).exp();
        self.learned_at = self.now;
        let once: HazardCounts = self.groups[0][0].evidence.into_iter().sum();
        self.density_offset = DENSITY_OFFSET_FRACTION * once.requests / once.waited.max(1.0);

        // A little past the greatest age so far: a loop's items return at an age not yet seen.
        let ages = (bucket(u32::try_from(self.now).unwrap_or(u32::MAX)) + 3).min(AGES);
        let span = (self.now as f64).clamp(1.0, self.decay_time);
        let mut hazards: Vec<f64> = (0..ages)
            .map(|age| prior_hazard(span, bucket_start(age)))
            .collect();
        for (class, groups) in self.groups.iter_mut().enumerate() {
            let weight = if class == 0 {
                INITIAL_PRIOR_WEIGHT
            } else {
                PRIOR_WEIGHT
            };
            for (age, hazard) in hazards.iter_mut().enumerate() {
                let evidence: HazardCounts = groups.iter().map(|group| group.evidence[age]).sum();
                *hazard = evidence.hazard(*hazard, weight);
            }
            for group in groups {
                group.learn(
                    &hazards,
                    AccessStats::typical_count(class),
                    EVICTION_DELAY * resident,
                );
                group
                    .evidence
                    .iter_mut()
                    .for_each(|evidence| evidence.decay(fade));
            }
        }
    }
}

impl ReuseGroup {
    fn unobserved(hit_density: [f32; AGES]) -> Self {
        Self {
            evidence: [HazardCounts::default(); AGES],
            hit_density,
        }
    }

    /// Gives each age the best ratio of hits to time cached, over every age at which the item might
    /// be evicted (as Beckmann, Chen and Cidon's LHD ranks by hits per time cached).
    fn learn(&mut self, priors: &[f64], count: f64, delay: f64) {
        // At each age: the chance of a request, and the mean time spent there.
        let mut steps = [(0.0, 0.0); AGES];
        for (age, &prior) in priors.iter().enumerate() {
            let hazard = count * self.evidence[age].hazard(prior, PRIOR_WEIGHT);
            let chance = -(-hazard * (bucket_start(age + 1) - bucket_start(age))).exp_m1();
            steps[age] = (chance, chance / hazard);
        }
        for age in 0..priors.len() {
            let (mut waiting, mut time, mut hits, mut best) = (1.0, 0.0, 0.0, 0.0_f64);
            for (chance, stay) in &steps[age..priors.len()] {
                hits += waiting * chance;
                time += waiting * stay;
                waiting *= 1.0 - chance;
                best = best.max(hits / (time + waiting * delay));
                if waiting < 0.01 {
                    break;
                }
            }
            self.hit_density[age] = (best / count) as f32;
        }
    }
}

impl HazardCounts {
    /// The requests per unit of time, with a prior that counts as `weight` requests.
    fn hazard(self, prior: f64, weight: f64) -> f64 {
        (self.requests + weight) / (self.waited + weight / prior)
    }

    fn decay(&mut self, by: f64) {
        // Never down to subnormal numbers, which are slow.
        self.requests = (self.requests * by).max(1e-9);
        self.waited = (self.waited * by).max(1e-9);
    }
}

impl std::iter::Sum for HazardCounts {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |a, b| Self {
            requests: a.requests + b.requests,
            waited: a.waited + b.waited,
        })
    }
}

/// The prior hazard of an item requested once in `span`: of the order of one more request in the
/// next `span`, and less as the item ages.
fn prior_hazard(span: f64, age: f64) -> f64 {
    0.5 / (span + 6.0 * age)
}

/// Ages are grouped in half octaves, read from the exponent and top bit of a float.
fn bucket(age: u32) -> usize {
    let half_octaves = ((age as f32 + OFFSET).to_bits() - OFFSET.to_bits()) >> 22;
    (half_octaves as usize).min(AGES - 1)
}

/// The lowest age in a bucket.
fn bucket_start(bucket: usize) -> f64 {
    f64::from(f32::from_bits(((bucket as u32) << 22) + OFFSET.to_bits()) - OFFSET)
}

/// Makes the first buckets four requests wide, so that each spans a `SAMPLE_INTERVAL`.
const OFFSET: f32 = 8.0;
const AGES: usize = 58;
/// Long enough for the least popular item worth caching to be requested several times.
const DECAY_TIME_PER_ITEM: f64 = 500.0;
const MIN_DECAY_TIME: f64 = 100_000.0;
/// How many requests a wider group's hazard counts as, and how many `prior_hazard` counts as.
const PRIOR_WEIGHT: f64 = 20.0;
const INITIAL_PRIOR_WEIGHT: f64 = 2.0;
/// The time until a victim search finds an item that should be evicted, per cached item.
const EVICTION_DELAY: f64 = 0.2;
/// A fraction of the mean hazard of items requested once.
const DENSITY_OFFSET_FRACTION: f64 = 0.1;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_cover_every_age_in_order() {
        assert_eq!(
            (bucket(0), bucket_start(0), bucket(u32::MAX)),
            (0, 0.0, AGES - 1)
        );
        for age in (0..5_000).chain([1 << 20, 3 << 29]) {
            let at = bucket(age);
            assert!(
                (bucket_start(at)..bucket_start(at + 1)).contains(&f64::from(age)),
                "{age}"
            );
        }
    }
}
