//! The tests whose outcome could depend on the caller's edition. Each package here builds them on
//! one older edition; `tests/behaviour` builds them on the current one.

#[path = "../behaviour/closures.rs"]
mod closures;
#[path = "../behaviour/drop_order.rs"]
mod drop_order;
#[path = "../behaviour/hygiene.rs"]
mod hygiene;
#[path = "../behaviour/shapes.rs"]
mod shapes;

// The subjects import both names through `crate::`.
extern crate support;
use support::run;
