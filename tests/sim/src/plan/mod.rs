//! What one seed draws: a set-up, and the steps that are then taken.

mod feature;
mod shrink;
mod timing;

use std::{fmt, time::Duration};

use fastrand::Rng;
use tokenkeeper::Policy;

pub use feature::{Feature, Features, Group, PAIRS};
pub use shrink::shrink;
use timing::Timing;

const MILLISECOND: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);

/// It is plain data, so that parts of it can be taken away.
#[derive(Clone)]
pub struct Plan {
    pub seed: u64,
    pub features: Features,
    timings: Vec<Timing>,
    short_lifetime: Duration,
    short_lease: Duration,
    long_lease: Duration,
    few_slots: usize,
    max_staleness: Duration,
    pub steps: Vec<Step>,
    /// Whether the run goes on to see that all works again. Only shrinking turns this off.
    pub has_recovery: bool,
}

/// One piece of work, or the start of one trouble. Each kind uses the fields that it needs.
#[derive(Clone, Copy)]
pub struct Step {
    pub kind: Feature,
    /// The time since the step before.
    pub gap: Duration,
    /// These three count modulo what the set-up has.
    pub process: usize,
    pub account: usize,
    pub api: usize,
    /// How long a trouble lasts, or a caller waits.
    pub span: Duration,
    /// Decides whatever else is left to chance.
    pub roll: usize,
}

impl Plan {
    /// Each run has only some kinds of step, since in a run with all of them few would meet.
    pub fn draw(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let mut wanted = Feature::ALL.to_vec();
        wanted.retain(|feature| rng.u8(..100) < feature.percent());
        rng.shuffle(&mut wanted);
        // Seeds take the pairs in turn, so that two rare features need no luck to meet.
        let pair = PAIRS[(seed % PAIRS.len() as u64) as usize];
        let add = |features: Features, feature| features.with(feature).unwrap_or(features);
        let features = pair.into_iter().chain(wanted).fold(Features::default(), add);
        Self {
            seed,
            timings: Timing::draw(rng),
            short_lifetime: SECOND * rng.u32(2..60),
            short_lease: spread(rng, 100 * MILLISECOND, SECOND),
            long_lease: spread(rng, 30 * SECOND, 300 * SECOND),
            few_slots: rng.usize(1..=4),
            max_staleness: spread(rng, 50 * MILLISECOND, 600 * SECOND),
            steps: Step::draw_all(rng, &features, pair),
            has_recovery: true,
            features,
        }
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.features.has(feature)
    }

    /// The set-up, and the kinds of step that it really has.
    pub fn used(&self) -> Vec<Feature> {
        let is_used = |it: &Feature| self.steps.iter().any(|step| step.kind == *it);
        self.features.iter().filter(|it| it.group() == Group::SetUp || is_used(it)).collect()
    }

    pub fn without(&self, feature: Feature) -> Self {
        let mut plan = Self { features: self.features.without(feature), ..self.clone() };
        plan.steps.retain(|step| plan.features.has(step.kind));
        plan
    }

    pub fn policy(&self) -> Policy {
        let mut policy = Policy::default();
        self.timings().for_each(|timing| timing.apply(&mut policy));
        policy.wait_for_early_refresh = self.has(Feature::WaitForEarlyRefresh);
        policy.max_staleness = self.has(Feature::MaxStaleness).then_some(self.max_staleness);
        if self.has(Feature::NoQuickRetries) {
            policy.quick_retries = 0;
        }
        if self.has(Feature::FewSlots) {
            policy.max_concurrent_exchanges = self.few_slots;
        }
        policy
    }

    pub fn lifetime(&self) -> Option<Duration> {
        let lifetime = if self.has(Feature::ShortTokens) { self.short_lifetime } else { HOUR };
        Some(lifetime).filter(|_| !self.has(Feature::NoLifetime))
    }

    pub fn lease(&self) -> Duration {
        match (self.has(Feature::ShortLease), self.has(Feature::LongLease)) {
            (true, _) => self.short_lease,
            (_, true) => self.long_lease,
            _ => 5 * SECOND,
        }
    }

    pub fn processes(&self) -> usize {
        if self.has(Feature::Siblings) { 3 } else { 1 }
    }

    pub fn accounts(&self) -> usize {
        match (self.has(Feature::Crowd), self.has(Feature::Accounts)) {
            (true, _) => 36,
            (_, true) => 3,
            _ => 1,
        }
    }

    pub fn apis(&self) -> usize {
        if self.has(Feature::Audiences) { 3 } else { 1 }
    }

    /// The token endpoint that an account uses, of three.
    pub fn endpoint(&self, account: usize) -> usize {
        if self.has(Feature::OwnProviders) { account % 3 } else { 0 }
    }

    fn timings(&self) -> impl Iterator<Item = &Timing> {
        self.timings.iter().filter(|timing| self.has(timing.feature))
    }
}

impl Step {
    fn draw_all(rng: &mut Rng, features: &Features, pair: [Feature; 2]) -> Vec<Self> {
        let kinds = Vec::from_iter(features.iter().filter(|it| it.group() != Group::SetUp));
        let mut chosen = Vec::from_iter(pair.into_iter().filter(|it| kinds.contains(it)));
        chosen.extend((0..rng.usize(4..30)).map(|_| kinds[rng.usize(..kinds.len())]));
        rng.shuffle(&mut chosen);
        let mut steps = Vec::<Self>::new();
        // In a hurried run, each trouble is still on when the next begins.
        let is_hurried = rng.u8(..4) == 0;
        for kind in chosen {
            let mut step = Self::draw(rng, kind);
            if is_hurried {
                step.gap = step.gap.min(MILLISECOND * rng.u32(..100));
            }
            // Most races need two things to happen to one account within a few milliseconds.
            if let Some(last) = steps.last().filter(|_| rng.bool()) {
                step.account = last.account;
            }
            if rng.u8(..3) == 0 {
                steps.extend(step.renewal(rng, features, step.gap));
                step.gap = MILLISECOND * rng.u32(..12);
            }
            steps.push(step);
            if step.kind.group() == Group::Trouble && rng.bool() {
                steps.extend(step.renewal(rng, features, Duration::ZERO));
            }
        }
        steps
    }

    fn draw(rng: &mut Rng, kind: Feature) -> Self {
        let gap = match rng.u8(..20) {
            0..8 => MILLISECOND * rng.u32(..8),
            8..19 => spread(rng, 10 * MILLISECOND, 60 * SECOND),
            _ => spread(rng, 60 * SECOND, 2 * HOUR),
        };
        let [process, account, api, roll] = [(); 4].map(|()| rng.usize(..3600));
        let span = spread(rng, 3 * MILLISECOND, 200 * SECOND);
        Self { kind, gap, process, account, api, span, roll }
    }

    /// Steps that start a renewal for this one's account.
    fn renewal(self, rng: &mut Rng, features: &Features, gap: Duration) -> Vec<Self> {
        let mut start = Self { gap, api: rng.usize(..3), ..self };
        if rng.u8(..4) == 0 {
            start.process = rng.usize(..3);
        }
        let kind = [Feature::Refresh, Feature::Burst, Feature::Request][rng.usize(..3)];
        let kind = if features.has(kind) { kind } else { Feature::Request };
        if kind == Feature::Refresh {
            return vec![Self { kind, ..start }];
        }
        vec![
            Self { kind: Feature::KillTokens, ..start },
            Self { kind, gap: Duration::ZERO, ..start },
        ]
    }
}

/// Whole milliseconds, with each order of magnitude about as likely. It uses no floating point, so
/// that a seed means the same on every machine.
fn spread(rng: &mut Rng, least: Duration, most: Duration) -> Duration {
    let (least, most) = (least.as_millis() as u64, most.as_millis() as u64);
    let from = least << rng.u32(..=(most / least).ilog2());
    Duration::from_millis(rng.u64(from..=most.min(2 * from)))
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "features: {:?}", self.used())?;
        write!(f, "tokens last {:?}", self.lifetime())?;
        if self.has(Feature::Lease) {
            write!(f, ", the lease {:?}", self.lease())?;
        }
        if self.has(Feature::FewSlots) {
            write!(f, ", max_concurrent_exchanges = {}", self.few_slots)?;
        }
        if self.has(Feature::MaxStaleness) {
            write!(f, ", max_staleness = {:?}", self.max_staleness)?;
        }
        self.timings().try_for_each(|timing| write!(f, ", {} = {:?}", timing.name, timing.value))
    }
}
