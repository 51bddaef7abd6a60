//! What a call through a store asks of the core, beyond claiming and landing.

use super::Core;
use super::rules::mode;
use crate::clock::Clock;
use crate::flight::{Ending, Ticket};
use crate::raw::Owned;

/// The limits on a value's life, in nanoseconds.
#[derive(Clone, Copy)]
pub(crate) struct Terms {
    pub(crate) clock: Clock,
    pub(crate) ttl: u64,
    pub(crate) idle: u64,
    pub(crate) stale: u64,
}

impl Core {
    pub(crate) fn terms(&self) -> Terms {
        let rules = &self.rules;
        Terms {
            clock: rules.settings.clock,
            ttl: rules.ttl(),
            idle: rules.idle,
            stale: rules.stale,
        }
    }

    /// False for `capacity = 0`.
    pub(crate) fn has_room(&self) -> bool {
        self.rules.capacity() > 0
    }

    /// Prepares for an entry with a limit, which a record may have though the options set none.
    pub(crate) fn expect_limits(&self) {
        if !self.rules.has(mode::TIMED) {
            self.rules.keep_time();
        }
    }

    /// Gives `value` to all who join a run, now or later, while it goes on.
    pub(crate) fn forestall(&self, ticket: Ticket, value: Owned) {
        let waiters = self.lock_for(ticket.hash).flights().forestall(ticket);
        waiters.release(Some(Ending::Value(value)));
    }
}
