//! The hit: finding a key's fresh value and cloning it.
//!
//! A look-up takes the first of three ways that applies, from the cheapest to the most general:
//!
//! 1. The [front cache](crate::front_cache) holds copies of hot entries whose key and value are a
//!    few numbers. Reading it writes to no shared memory.
//! 2. A *lock-free read* searches the shard without its mutex. The thread announces the read in a
//!    *reader slot*, where writers can see it. That slot needs the shard's permission, which is called
//!    *reader bias*, and which a writer revokes before it changes the shard.
//! 3. A *locked read* searches under the mutex. If it hits, it grants the bias again.
//!
//! The last two *protect* the entry that they find: a writer can still remove the entry, but cannot
//! free or move it. They clone the value after leaving the shard, so a slow `clone` holds up nobody.
//! [`read`] has all three ways.

pub(super) mod probe;
pub(super) mod read;
pub(super) mod read_buffer;

pub(crate) use self::probe::BorrowedKey;
pub(crate) use self::read::{get, get_as_dependency, get_scalar, peek};
