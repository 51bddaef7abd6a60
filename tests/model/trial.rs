//! Takes random steps on a subject and its model together, and compares them after each.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use memo_runtime::{Cause, Stats};

use crate::model::Model;
use crate::options::{Options, TICK};
use crate::subject::{Control, Failed, Form, GROUPS, Subject, Traits};
use crate::witness::{Census, Departure, Witness, seen};

/// How many steps a failure shows.
const HISTORY: usize = 30;

/// What the body does, if it runs.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Plan {
    Return,
    Fail,
    Panic,
    /// Lets time pass, and returns.
    Linger,
    /// Invalidates its own key, and returns.
    Invalidate,
    /// Expires its own key, and returns.
    Expire,
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Call {
        key: u64,
        form: Form,
        plan: Plan,
    },
    /// The same call many times, which reaches any path that only a hot key takes.
    Repeat {
        key: u64,
        form: Form,
        times: u32,
    },
    Look(u64),
    Insert(u64),
    Invalidate(u64),
    Expire(u64),
    InvalidateGroup(u64),
    Advance(Duration),
    Control(Control),
    Audit,
}

pub struct Trial {
    name: String,
    subject: Box<dyn Subject>,
    traits: Traits,
    model: Model,
    witness: Witness,
    rng: Rng,
    /// Keys are below this.
    keys: u64,
    last_key: u64,
    last_value: u64,
    /// The entry that this step has stored.
    newcomer: Option<u64>,
    /// As they were after the step before.
    stats: Stats,
    /// How many steps pass before `ttl` or `capacity` may change, which is for good.
    steps_to_retune: u64,
    /// Steps to come, the next one last.
    planned: Vec<Step>,
    history: VecDeque<Step>,
}

impl Trial {
    pub fn new(name: String, subject: Box<dyn Subject>, options: Options, rng: &mut Rng) -> Self {
        let traits = subject.traits();
        let keys = match options.capacity {
            Some(capacity @ 1..1000) => rng.u64(capacity as u64..=capacity as u64 * 2 + 2),
            _ => [3, 20, 200][rng.usize(..3)],
        };
        Self {
            name,
            subject,
            traits,
            model: Model::new(options),
            witness: Witness::default(),
            keys: keys.min(traits.key_range),
            last_key: 0,
            last_value: rng.u32(..).into(),
            newcomer: None,
            stats: Stats::default(),
            steps_to_retune: 0,
            planned: Vec::new(),
            history: VecDeque::new(),
            rng: rng.fork(),
        }
    }

    /// A control seldom meets a hot entry by chance, so half of them are made to.
    fn choose(&mut self) -> Step {
        if let Some(step) = self.planned.pop() {
            return step;
        }
        let (step, key, form) = (self.random_step(), self.last_key, Form::Attribute);
        if !matches!(step, Step::Control(_)) || self.rng.bool() {
            return step;
        }
        let wait = Step::Advance(TICK * self.rng.u32(..40));
        self.planned = vec![Step::Call { key, form, plan: Plan::Return }, wait, step];
        Step::Repeat { key, form, times: 40 }
    }

    fn random_step(&mut self) -> Step {
        let (rng, options) = (&mut self.rng, &self.model.options);
        self.last_key = match rng.u8(..3) {
            0 => self.last_key,
            1 => rng.u64(..self.keys.min(4)),
            _ => rng.u64(..self.keys),
        };
        let key = self.last_key;
        let forms =
            [Form::Plain, Form::Async, Form::Try, Form::TryAsync, Form::Attribute, Form::Refresh];
        let form = if rng.bool() { Form::Attribute } else { forms[rng.usize(..4)] };
        let fallible = forms[rng.usize(2..6)];
        self.steps_to_retune = self.steps_to_retune.saturating_sub(1);
        let retune = self.steps_to_retune == 0;
        match rng.u8(..200) {
            _ if self.model.disabled && rng.u8(..4) == 0 => {
                Step::Control(Control::SetEnabled(true))
            }
            0..20 => Step::Repeat { key, form, times: rng.u32(2..24) },
            20..22 => Step::Repeat { key, form, times: 20 << rng.u32(..7) },
            22..30 => Step::Call { key, form: fallible, plan: Plan::Fail },
            30..34 => Step::Call { key, form: fallible, plan: Plan::Panic },
            34..38 => Step::Call { key, form: fallible, plan: Plan::Linger },
            38..42 => Step::Call { key, form: fallible, plan: Plan::Invalidate },
            42..48 => Step::Call { key, form: Form::Refresh, plan: Plan::Return },
            48..68 => Step::Look(key),
            68..80 => Step::Insert(key),
            80..92 => Step::Invalidate(key),
            92..94 => Step::InvalidateGroup(key % GROUPS),
            94..106 => Step::Advance(TICK * rng.u32(1..4)),
            106 => Step::Advance(TICK * rng.u32(4..40)),
            107 => Step::Advance(TICK - Duration::from_nanos(1)),
            108 => Step::Advance(Duration::from_nanos(1)),
            109 => Step::Control(Control::Clear),
            110 => Step::Control(Control::Sweep),
            111 => Step::Control(Control::SetEnabled(false)),
            112..114 if retune => Step::Control(Control::SetTtl(options.duration(rng))),
            114..116 if retune => Step::Control(Control::SetCapacity(Options::capacity(rng))),
            116..118 => Step::Audit,
            118..126 => Step::Expire(key),
            126..128 => Step::Call { key, form: fallible, plan: Plan::Expire },
            _ => Step::Call { key, form, plan: Plan::Return },
        }
    }

    fn take(&mut self, step: Step) {
        self.witness.attend();
        self.history.push_back(step);
        if self.history.len() > HISTORY {
            self.history.pop_front();
        }
        let lingering = self.model.lingering;
        match step {
            Step::Call { key, form, plan } => self.call(key, form, plan),
            Step::Repeat { key, form, times } => {
                // Reading the statistics between hits might itself disturb a fast path.
                for _ in 0..times {
                    if self.model.fresh(key).is_none() {
                        self.call(key, form, Plan::Return);
                        self.compare();
                    }
                    if self.model.fresh(key).is_none() {
                        break;
                    }
                    self.call(key, form, Plan::Return);
                }
            }
            Step::Look(key) => self.look(key),
            Step::Insert(key) => {
                let value = self.next_value();
                self.subject.insert(key, value);
                self.store(key, value);
            }
            Step::Invalidate(key) => {
                let expected = self.model.remove(key, Cause::Invalidated);
                assert_eq!(self.subject.invalidate(key), expected);
            }
            Step::Expire(key) => assert_eq!(self.subject.expire(key), self.model.expire(key)),
            Step::InvalidateGroup(group) => {
                if self.subject.invalidate_group(group) {
                    self.model.invalidate_if(|key| key % GROUPS == group);
                }
            }
            Step::Advance(by) => advance(&mut self.model, by),
            Step::Control(control) => self.control(control),
            Step::Audit => self.audit(),
        }
        let (stored, before) = (self.newcomer.is_some(), self.stats.expirations);
        self.compare();
        if stored && lingering != 0 {
            assert!(self.stats.expirations > before, "a new entry frees none that has expired");
        }
        if let Step::Control(Control::Clear | Control::Sweep) = step {
            assert_eq!(self.model.lingering, 0, "expired entries are left");
        }
    }

    fn next_value(&mut self) -> u64 {
        self.last_value += 1;
        self.last_value % self.traits.value_range
    }

    fn store(&mut self, key: u64, value: u64) {
        self.newcomer = self.model.store(key, value).then_some(key);
    }

    fn call(&mut self, key: u64, form: Form, plan: Plan) {
        let value = self.next_value();
        let hit = if form == Form::Refresh { None } else { self.model.hit(key) };
        let (subject, model, mut runs) = (&*self.subject, &mut self.model, 0);
        let mut body = || {
            runs += 1;
            match plan {
                Plan::Return => {}
                Plan::Fail => return Err(Failed),
                Plan::Panic => resume_unwind(Box::new(Failed)),
                Plan::Linger => advance(model, TICK * 2),
                Plan::Expire => assert_eq!(subject.expire(key), model.expire(key)),
                Plan::Invalidate => {
                    assert_eq!(subject.invalidate(key), model.remove(key, Cause::Invalidated));
                }
            }
            Ok(value)
        };
        let answer = match catch_unwind(AssertUnwindSafe(|| subject.call(key, form, &mut body))) {
            Err(panic) if !panic.is::<Failed>() => resume_unwind(panic),
            answer => answer.ok(),
        };
        if let Some(value) = hit {
            return assert_eq!((answer, runs), (Some(Ok(value)), 0), "a hit was expected");
        }
        self.model.misses += 1;
        let stale = self.model.entries.get(&key).filter(|_| form != Form::Refresh);
        let expected = match plan {
            Plan::Panic => None,
            Plan::Fail => Some(stale.map(|entry| entry.value).ok_or(Failed)),
            _ => Some(Ok(value)),
        };
        assert_eq!((answer, runs), (expected, 1), "a run was expected");
        if matches!(plan, Plan::Return | Plan::Linger) {
            self.store(key, value);
        }
    }

    fn expect_look(&mut self, key: u64) -> Option<u64> {
        if self.traits.look_is_use { self.model.get(key) } else { self.model.fresh(key) }
    }

    fn look(&mut self, key: u64) {
        assert_eq!(self.subject.look(key), self.expect_look(key), "for key {key}");
    }

    fn control(&mut self, control: Control) {
        self.subject.control(control);
        let model = &mut self.model;
        match control {
            Control::Sweep => {}
            Control::Clear => model.invalidate_if(|_| true),
            Control::SetCapacity(capacity) => model.options.capacity = Some(capacity),
            Control::SetTtl(ttl) => {
                model.options.ttl = Some(ttl);
                model.advance(Duration::ZERO);
            }
            Control::SetEnabled(enabled) => {
                model.disabled = !enabled;
                model.invalidate_if(|_| !enabled);
            }
        }
    }

    /// Compares every entry, and every key and value that exists.
    fn audit(&mut self) {
        if let Some(mut listing) = self.subject.listing() {
            listing.sort_unstable();
            for (.., times) in &mut listing {
                *times = self.model.options.clock.and(*times);
            }
            assert_eq!(listing, self.model.listing());
        }
        (0..self.keys).for_each(|key| self.look(key));
        self.control(Control::Sweep);
        let (mut keys, mut values) = (Census::default(), Census::default());
        for (&key, entry) in &self.model.entries {
            self.traits.tracks_keys.then(|| keys.add(key));
            self.traits.tracks_values.then(|| values.add(entry.value));
        }
        seen(|seen| assert_eq!((&seen.keys, &seen.values), (&keys, &values), "wrong items exist"));
    }

    /// The model's keys that the cache no longer has.
    fn victims(&mut self, departures: &[Departure]) -> Vec<u64> {
        let mut keys = self.model.keys();
        let options = self.model.options;
        if options.on_evict {
            let entries = &self.model.entries;
            keys.retain(|key| departures.contains(&(*key, entries[key].value, Cause::Capacity)));
        } else if let Some(mut held) = self.subject.keys() {
            held.sort_unstable();
            keys.retain(|key| held.binary_search(key).is_err());
        } else {
            assert!(options.stale.is_zero(), "a look cannot tell a stale entry from none");
            keys.retain(|&key| {
                let found = self.subject.look(key);
                if found.is_some() {
                    assert_eq!(found, self.expect_look(key));
                } else if self.traits.look_is_use {
                    self.model.not_found += 1;
                }
                found.is_none()
            });
        }
        keys
    }

    fn compare(&mut self) {
        let mut stats = self.subject.stats();
        let departures = seen(|seen| std::mem::take(&mut seen.departures));
        let evictions = stats.evictions - self.stats.evictions;
        let mut victims = Vec::new();
        if evictions != 0 {
            victims = self.victims(&departures);
            stats = self.subject.stats();
        }
        let expirations = stats.expirations - self.stats.expirations;
        let newcomer = self.newcomer.take();
        assert!(newcomer.is_none_or(|key| !victims.contains(&key)), "the newest was evicted");
        self.compare_departures(departures, &victims, evictions, expirations);
        let model = &mut self.model;
        model.free(expirations);
        model.evict(evictions, &victims);
        model.assert_fits();
        let entries = model.entries.len() as u64 + model.lingering;
        assert_eq!(
            (stats.hits, stats.misses, stats.waits, stats.entries),
            (model.hits, model.misses, 0, entries),
            "hits, misses, waits and entries"
        );
        assert_eq!(stats.not_found, model.not_found, "calls of `get` that found nothing");
        assert!(model.total_weights().contains(&stats.weight), "the weight is {}", stats.weight);
        let expected = [self.traits.tracks_keys, self.traits.tracks_values].map(u64::from);
        let existing = seen(|seen| [seen.keys.total, seen.values.total]);
        assert_eq!(existing, expected.map(|each| each * entries), "keys and values that exist");
        self.stats = stats;
    }

    /// `on_evict` must hear once of each entry that left, with the right cause.
    fn compare_departures(
        &mut self,
        mut heard: Vec<Departure>,
        victims: &[u64],
        evictions: u64,
        expirations: u64,
    ) {
        let model = &mut self.model;
        let mut expected = std::mem::take(&mut model.removed);
        if !model.options.on_evict {
            return;
        }
        let count = |cause: Cause| heard.iter().filter(|each| each.2 == cause).count() as u64;
        assert_eq!((count(Cause::Capacity), count(Cause::Expired)), (evictions, expirations));
        expected
            .extend(victims.iter().map(|key| (*key, model.entries[key].value, Cause::Capacity)));
        for departure in expected {
            let at = heard.iter().position(|&each| each == departure);
            heard.swap_remove(at.unwrap_or_else(|| panic!("{departure:?} was not reported")));
        }
        for departure @ (key, value, cause) in heard {
            let at = model.expired.iter().position(|&each| each == (key, value));
            let at = at.filter(|_| matches!(cause, Cause::Expired | Cause::Capacity));
            model.expired.swap_remove(at.unwrap_or_else(|| panic!("{departure:?} was reported")));
        }
    }

    /// Takes `step`, and on failure says what led up to it.
    fn take_aloud(&mut self, step: Step) {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| self.take(step))) {
            eprintln!("{} with {:?}, after:", self.name, self.model.options);
            self.history.iter().for_each(|step| eprintln!("    {step:?}"));
            resume_unwind(panic);
        }
    }

    /// Drops the subject. If that `frees` its cache, no key or value may be left.
    fn end(mut self, frees: bool) {
        self.take_aloud(Step::Audit);
        if !frees {
            self.take_aloud(Step::Control(Control::Clear));
        }
        drop(self.subject);
        let left = seen(|seen| (seen.keys.total, seen.values.total, seen.departures.len()));
        assert_eq!(left, (0, 0, 0), "{}: keys, values and reports after the end", self.name);
    }
}

fn advance(model: &mut Model, by: Duration) {
    if let Some(clock) = model.options.clock {
        clock.advance(by);
        model.advance(by);
    }
}

fn take_steps(trials: &mut [Trial], steps: u64) {
    for _ in 0..steps {
        for trial in &mut *trials {
            let step = trial.choose();
            trial.take_aloud(step);
        }
    }
}

/// Takes at least `steps` steps in each trial, in turn, so that caches with equal keys meet on one
/// thread. Stints of steps go to this thread, to a second, and to threads that end at once.
pub fn run(mut trials: Vec<Trial>, steps: u64, frees: bool, rng: &mut Rng) {
    for trial in &mut trials {
        trial.steps_to_retune = steps * 2 / 3;
        // Steps alone would seldom fill a large cache.
        for key in 0..if trial.keys > 500 { trial.keys.min(620) } else { 0 } {
            trial.take_aloud(Step::Insert(key));
        }
    }
    let (lend, lent) = mpsc::channel::<(Vec<Trial>, u64)>();
    let (give_back, given_back) = mpsc::channel::<Vec<Trial>>();
    let second = thread::spawn(move || {
        for (mut trials, steps) in lent {
            take_steps(&mut trials, steps);
            give_back.send(trials).unwrap();
        }
    });
    let mut taken = 0;
    while taken < steps {
        let (here, there) = (rng.u64(1..100), rng.u64(1..30));
        take_steps(&mut trials, here);
        if rng.u8(..4) == 0 {
            thread::scope(|scope| scope.spawn(|| take_steps(&mut trials, there)).join())
                .unwrap_or_else(|panic| resume_unwind(panic));
        } else {
            lend.send((trials, there)).unwrap();
            trials = given_back.recv().expect("a step failed on the second thread");
        }
        taken += here + there;
    }
    trials.into_iter().for_each(|trial| trial.end(frees));
    drop(lend);
    second.join().unwrap();
}
