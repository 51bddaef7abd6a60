//! The keys in a store. An entry's key is `NAME:VERSION:` followed by the encoded arguments.

use std::fmt::Write as _;

use serde::Serialize;
use xxhash_rust::xxh3::xxh3_64;

use super::encode::{Form, encode};
use crate::store::error::{Result, catch_panic};

/// What the keys of one version of a function start with. No other key starts with it.
pub(in crate::store) fn prefix(name: &str, version: u64) -> Vec<u8> {
    format!("{}:{version}:", escape(name)).into_bytes()
}

/// What the keys of all versions of a function start with.
pub(in crate::store) fn name_prefix(name: &str) -> Vec<u8> {
    format!("{}:", escape(name)).into_bytes()
}

/// The key of the list of a function's versions. It has no colon, so it cannot be an entry's key.
pub(in crate::store) fn versions_key(name: &str) -> Vec<u8> {
    format!("{}/versions", escape(name)).into_bytes()
}

/// An entry's key: `prefix`, and then the encoding of `key`.
pub(in crate::store) fn write_key<K: Serialize>(prefix: &[u8], key: &K) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(prefix.len() + 64);
    bytes.extend_from_slice(prefix);
    catch_panic(|| Ok(encode(bytes, key, Form::Key)?.out))
}

/// The hash that stands for a key or a prefix in an invalidation message. A collision is harmless,
/// since it only invalidates too much.
pub(in crate::store) fn digest(bytes: &[u8]) -> u64 {
    xxh3_64(bytes)
}

/// Writes unusual bytes as `%XX`, so that a name contains no separator and no wildcard.
fn escape(name: &str) -> String {
    let mut escaped = String::new();
    for byte in name.bytes() {
        if byte.is_ascii_alphanumeric() || b"_-.".contains(&byte) {
            escaped.push(byte.into());
        } else {
            _ = write!(escaped, "%{byte:02X}");
        }
    }
    escaped
}
