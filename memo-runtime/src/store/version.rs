//! The `version` of a stored cache, which is a number or text.
//!
//! The store knows every version as a number, and text stands for its hash. A process of an earlier
//! release knows only numbers, and can therefore still invalidate the records of a text version.
//!
//! The items here are `pub` only because public methods mention them. No user can name them.

use xxhash_rust::xxh3::xxh3_64;

/// Set in the number of every text version, so that it never equals a small numbered version.
const TEXT_BIT: u64 = 1 << 63;

/// One version of a cache's data.
#[derive(Clone, Copy)]
pub struct Version {
    /// The number in the keys of the version's records.
    pub(crate) number: u64,
    /// Whether the user gave text. Only such a version is ever forgotten.
    pub(crate) is_text: bool,
}

impl Version {
    /// The version of a cache that does not name one.
    pub(crate) const DEFAULT: Self = Self { number: 0, is_text: false };
}

/// A `u64`, or text as a `&str`, `String` or `&String`.
// `u64` must stay the only integer type here, or the type of a literal could not be inferred.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be a `version`; give a `u64` or text",
    label = "neither a `u64` nor text"
)]
pub trait IntoVersion {
    #[doc(hidden)]
    fn into_version(self) -> Version;
}

impl IntoVersion for u64 {
    fn into_version(self) -> Version {
        Version { number: self, is_text: false }
    }
}

impl IntoVersion for &str {
    fn into_version(self) -> Version {
        Version { number: xxh3_64(self.as_bytes()) | TEXT_BIT, is_text: true }
    }
}

impl IntoVersion for &String {
    fn into_version(self) -> Version {
        self.as_str().into_version()
    }
}

impl IntoVersion for String {
    fn into_version(self) -> Version {
        self.as_str().into_version()
    }
}
