//! Where caches live: in a function's `static`, in a thread, or in the user's own hands.

mod builder;
mod cache;
mod last;
#[allow(missing_docs, reason = "reached only through `__private`")]
mod local;
#[allow(missing_docs, reason = "reached only through `__private`")]
mod site;

pub use builder::CacheBuilder;
pub use cache::Cache;
pub use last::{Last, Slot};
#[cfg(feature = "testing")]
pub(crate) use local::forget_local_caches;
pub use local::{Held, LocalCache, LocalSite};
pub(crate) use site::Configure;
pub use site::{Seconds, Shareable, Site, key_type, marker, never, type_of};
