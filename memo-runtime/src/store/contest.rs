//! A caller's attempts to get a lease that another process holds.

use std::time::{Duration, Instant};

use super::link::IfHeld;
use crate::cache::Mode;
use crate::call::caller::FAILURES;
use crate::trace::WaitTrace;
use crate::wait::Pace;

/// The pauses between attempts double from the first to the second.
const PAUSES: [Duration; 2] = [Duration::from_millis(1), Duration::from_millis(100)];

pub(super) struct Contest {
    pub mode: Mode,
    deadline: Option<Instant>,
    /// Who held the lease at the last attempt.
    pub holder: Option<u64>,
    /// How often the lease has changed hands without leaving a record.
    failures: u32,
    pause: Duration,
    pub trace: Option<WaitTrace>,
}

impl Contest {
    pub fn new(mode: Mode, deadline: Option<Instant>) -> Self {
        Self { mode, deadline, holder: None, failures: 0, pause: Duration::ZERO, trace: None }
    }

    pub fn if_held(&self) -> IfHeld {
        let late = self.holder.is_some() && self.deadline.is_some_and(|at| at <= Instant::now());
        match self.mode {
            Mode::Refresh => IfHeld::Take,
            Mode::Share if self.failures < FAILURES && !late => IfHeld::Leave,
            _ => IfHeld::Share,
        }
    }

    /// Notes an attempt that found the lease in the hands of `owner`.
    pub fn lose_to(&mut self, owner: u64, cache: Option<&str>) {
        self.failures += u32::from(self.holder.replace(owner).is_some_and(|last| last != owner));
        self.pause = (self.pause * 2).clamp(PAUSES[0], PAUSES[1]);
        self.trace.get_or_insert_with(|| WaitTrace::begin(cache, true));
    }

    /// Waits until the next attempt is due.
    pub fn pause(&self, pace: Pace) -> impl Future<Output = ()> + use<> {
        let wake = Instant::now() + self.pause;
        super::pause(pace, self.deadline.map_or(wake, |at| at.min(wake)))
    }
}
