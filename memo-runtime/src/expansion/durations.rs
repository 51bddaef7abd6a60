//! Converts the expression given to an option such as `ttl` into a `Duration`.

use std::time::Duration;

/// A `Duration`, or a whole number of seconds.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a duration; write a string such as \"90s\", whole seconds as a `u64`, or a `Duration`",
    label = "not a duration"
)]
pub trait Seconds {
    fn duration(self) -> Duration;
}

impl Seconds for Duration {
    fn duration(self) -> Duration {
        self
    }
}

impl Seconds for u64 {
    fn duration(self) -> Duration {
        Duration::from_secs(self)
    }
}
