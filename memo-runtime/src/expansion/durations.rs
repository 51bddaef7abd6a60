//! Converts the expression given to an option such as `ttl` into a `Duration`.

use std::time::Duration;

/// A `Duration`, or a whole number of seconds.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a duration; give a `Duration` or whole seconds as a `u64`, or write a literal such as \"90s\" in the attribute itself",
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
