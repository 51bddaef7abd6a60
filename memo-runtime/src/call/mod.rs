//! One call of a memoized function, from its key to its result.
//!
//! The macro expands a plain function to roughly this:
//!
//! ```text
//! let call = CACHE.__at(key, returns::<R>().outcome()).look_up();
//! call.run(|| { /* the body */ })
//! ```
//!
//! 1. [`outcome`] tells from the return type which part of a result is stored, and what is an error.
//! 2. `__at` pairs the cache with the key in a [`Keyed`]. The key still borrows from the arguments.
//! 3. `look_up` asks [`cache::hit`](crate::cache::hit) for the value, and returns a [`Call`]. On a hit
//!    that holds the value, which `run` returns. Otherwise it holds a [`Miss`](miss::Miss) with an
//!    owned key, so the arguments are free to move into the body.
//! 4. On a miss, `run` *claims* the key in [`cache::miss`](crate::cache::miss). If another caller is
//!    running the body, this caller [waits](crate::wait) for that result. Otherwise it runs the body,
//!    and *completes* its claim with the result.
//!
//! An async function calls `run_async` instead of `run`, and a function with a [`callback`] calls
//! `call_back`. They take the same steps, and differ only in how they wait and call the body.
//!
//! A miss has three layers, so that little code is compiled for each function. [`Call`] is compiled
//! for each body, `Miss` for each pair of key and value types, and [`miss_state`] only once.

pub(crate) mod body;
mod callback;
pub(crate) mod errors;
mod handle;
pub(crate) mod job;
pub(crate) mod kept_body;
mod keyed;
pub(crate) mod miss;
pub(crate) mod miss_state;
pub(crate) mod outcome;
mod run;
mod source;
pub(crate) mod tier;

pub use callback::{Done, given};
pub use handle::{CacheHandle, UntrackedCore};
#[cfg(feature = "store")]
pub use handle::{CoreRef, Expirable, Filtered, Taggable};
pub use keyed::Keyed;
pub use run::{BeforeBody, Call};
pub use source::SourceRecorder;
