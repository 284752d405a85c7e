//! Learns from past traffic how soon items are requested again.
//!
//! Items are grouped by class (request count), gap class (time between requests) and age. A group's
//! hazard rate is its requests divided by the time that its members spent waiting, with each member
//! weighted by its count. A group with few observations uses a wider group as its prior: a gap
//! class uses its class, and a class uses the class below.

use super::trail::Trail;

pub struct Forecast {
    /// Indexed by class, up to the highest that any item has reached; then by gap class.
    groups: Vec<[Group; Trail::PACES]>,
    /// The clock: the number of requests seen.
    now: u64,
    learned_at: u64,
    memory: f64,
    doubt: f64,
}

/// The items of one class and gap class, by age.
#[derive(Clone, Copy)]
struct Group {
    evidence: [Evidence; AGES],
    /// For each unit of count.
    hit_density: [f32; AGES],
}

#[derive(Clone, Copy, Default)]
struct Evidence {
    requests: f64,
    waited: f64,
}

impl Forecast {
    /// The model's maximum size in memory.
    pub const BYTES: u64 = (size_of::<Group>() * Trail::PACES * Trail::CLASSES) as u64;

    pub fn new() -> Self {
        let mut forecast = Self {
            groups: vec![[Group::unobserved([0.0; AGES]); Trail::PACES]],
            now: 0,
            learned_at: 0,
            memory: LEAST_MEMORY,
            doubt: 0.0,
        };
        forecast.learn(0.0);
        forecast
    }

    pub fn now(&self) -> u32 {
        self.now as u32
    }

    /// The time in which counts and observations decay to 1/e.
    pub fn memory(&self) -> f32 {
        self.memory as f32
    }

    /// The hits that caching an item is expected to bring, per unit of time.
    pub fn hit_density(&self, trail: Trail) -> f32 {
        let group = &self.groups[trail.class()][trail.pace()];
        trail.count() * group.hit_density[bucket(trail.age(self.now()))]
    }

    /// A constant to add to every item's hit density. The files of one download are requested again
    /// together or not at all, so a group's hazard can look certainly zero after what is really one
    /// observation. The offset stops an expensive item from being evicted on that evidence, and
    /// does not reorder items with equal prices.
    pub fn doubt(&self) -> f64 {
        self.doubt
    }

    /// Records that items like this one spent a total of `time` waiting for a request.
    pub fn waited(&mut self, trail: Trail, time: f64) {
        self.evidence(trail).waited += time * f64::from(trail.count());
    }

    /// Records a request made while `resident` items are cached, and returns the item's new stats.
    pub fn requested(&mut self, before: Option<Trail>, held: usize) -> Trail {
        if let Some(trail) = before {
            self.evidence(trail).requests += 1.0;
        }
        self.now += 1;
        // Retrain often at first, while each request still adds much information.
        if self.now - self.learned_at >= (self.now / 16).clamp(16, 4096) {
            self.learn(held as f64);
        }
        match before {
            Some(before) => self.track(before.then(self.now(), self.memory())),
            None => Trail::first(self.now()),
        }
    }

    /// Stats for an item that had this many requests before a restart.
    pub fn restored(&mut self, requests: u32) -> Trail {
        match requests {
            0 | 1 => Trail::first(self.now()),
            _ => self.track(Trail::repeated(self.now(), requests as f32)),
        }
    }

    /// Makes sure that a group exists for these stats. A new class starts as the one below it.
    fn track(&mut self, trail: Trail) -> Trail {
        for class in self.groups.len()..=trail.class() {
            let groups = self.groups[class - 1].map(|below| Group::unobserved(below.hit_density));
            self.groups.reserve_exact(1);
            self.groups.push(groups);
        }
        trail
    }

    fn evidence(&mut self, trail: Trail) -> &mut Evidence {
        let age = bucket(trail.age(self.now()));
        &mut self.groups[trail.class()][trail.pace()].evidence[age]
    }

    /// Turns the observations into hit densities, then decays the observations.
    fn learn(&mut self, held: f64) {
        self.memory = (MEMORY_PER_ITEM * held).max(LEAST_MEMORY);
        let fade = (-((self.now - self.learned_at) as f64) / self.memory).exp();
        self.learned_at = self.now;
        let once: Evidence = self.groups[0][0].evidence.into_iter().sum();
        self.doubt = DOUBT * once.requests / once.waited.max(1.0);

        // A little past the greatest age so far: a loop's items return at an age not yet seen.
        let ages = (bucket(u32::try_from(self.now).unwrap_or(u32::MAX)) + 3).min(AGES);
        let span = (self.now as f64).clamp(1.0, self.memory);
        let mut hazards: Vec<f64> = (0..ages).map(|age| first_guess(span, start(age))).collect();
        for (class, groups) in self.groups.iter_mut().enumerate() {
            let weight = if class == 0 {
                GUESS_WEIGHT
            } else {
                PRIOR_WEIGHT
            };
            for (age, hazard) in hazards.iter_mut().enumerate() {
                let evidence: Evidence = groups.iter().map(|group| group.evidence[age]).sum();
                *hazard = evidence.hazard(*hazard, weight);
            }
            for group in groups {
                group.learn(&hazards, Trail::typical_count(class), EVICTION_DELAY * held);
                group
                    .evidence
                    .iter_mut()
                    .for_each(|evidence| evidence.fade(fade));
            }
        }
    }
}

impl Group {
    fn unobserved(hit_density: [f32; AGES]) -> Self {
        Self {
            evidence: [Evidence::default(); AGES],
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
            let chance = -(-hazard * (start(age + 1) - start(age))).exp_m1();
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

impl Evidence {
    /// The requests per unit of time, with a prior that counts as `weight` requests.
    fn hazard(self, prior: f64, weight: f64) -> f64 {
        (self.requests + weight) / (self.waited + weight / prior)
    }

    fn fade(&mut self, by: f64) {
        // Never down to subnormal numbers, which are slow.
        self.requests = (self.requests * by).max(1e-9);
        self.waited = (self.waited * by).max(1e-9);
    }
}

impl std::iter::Sum for Evidence {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |a, b| Self {
            requests: a.requests + b.requests,
            waited: a.waited + b.waited,
        })
    }
}

/// The prior hazard of an item requested once in `span`: of the order of one more request in the
/// next `span`, and less as the item ages.
fn first_guess(span: f64, age: f64) -> f64 {
    0.5 / (span + 6.0 * age)
}

/// Ages are grouped in half octaves, read from the exponent and top bit of a float.
fn bucket(age: u32) -> usize {
    let half_octaves = ((age as f32 + OFFSET).to_bits() - OFFSET.to_bits()) >> 22;
    (half_octaves as usize).min(AGES - 1)
}

/// The lowest age in a bucket.
fn start(bucket: usize) -> f64 {
    f64::from(f32::from_bits(((bucket as u32) << 22) + OFFSET.to_bits()) - OFFSET)
}

/// Makes the first buckets four requests wide, so that each spans a `SAMPLE_INTERVAL`.
const OFFSET: f32 = 8.0;
const AGES: usize = 58;
/// Long enough for the least popular item worth caching to be requested several times.
const MEMORY_PER_ITEM: f64 = 500.0;
const LEAST_MEMORY: f64 = 100_000.0;
/// How many requests a wider group's hazard counts as, and how many `prior_hazard` counts as.
const PRIOR_WEIGHT: f64 = 20.0;
const GUESS_WEIGHT: f64 = 2.0;
/// The time until a victim search finds an item that should be evicted, per cached item.
const EVICTION_DELAY: f64 = 0.2;
/// A fraction of the mean hazard of items requested once.
const DOUBT: f64 = 0.1;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_cover_every_age_in_order() {
        assert_eq!((bucket(0), start(0), bucket(u32::MAX)), (0, 0.0, AGES - 1));
        for age in (0..5_000).chain([1 << 20, 3 << 29]) {
            let at = bucket(age);
            assert!(
                (start(at)..start(at + 1)).contains(&f64::from(age)),
                "{age}"
            );
        }
    }
}
