//! The bytes of keys and records. Stored data depends on every detail here: see `docs/stores.md`.

mod decode;
mod encode;

use std::fmt::{self, Write as _};

use serde::Serialize;
use serde::de::DeserializeOwned;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use self::decode::decode;
use self::encode::{Form, encode};
use super::error::{Result, StoreError, contain};

const FORMAT: u8 = 1;
const MAX_BYTES: usize = 32 << 20;
const MAX_DEPTH: usize = 256;

/// The format byte and the checksum, which covers all that follows it.
const SEAL: usize = 1 + 8;
/// The seal, two times and the shape.
const HEADER: usize = SEAL + 3 * 8;

/// When a value was computed and when it expires, in nanoseconds since the Unix epoch.
#[derive(Clone, Copy)]
pub(crate) struct Life {
    pub born: u64,
    pub expires: u64,
}

/// What all keys of one version of one function start with, and no other key does.
pub(super) fn prefix(name: &str, version: u64) -> Vec<u8> {
    let mut prefix = String::new();
    for byte in name.bytes() {
        if byte.is_ascii_alphanumeric() || b"_-.".contains(&byte) {
            prefix.push(byte.into());
        } else {
            _ = write!(prefix, "%{byte:02X}");
        }
    }
    format!("{prefix}:{version}:").into_bytes()
}

pub(super) fn key<K: Serialize>(prefix: &[u8], key: &K) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(prefix.len() + 64);
    bytes.extend_from_slice(prefix);
    contain(|| Ok(encode(bytes, key, Form::Key)?))
}

/// Stands for a key or prefix in notices, where a collision only invalidates too much.
pub(super) fn digest(bytes: &[u8]) -> u64 {
    xxh3_64(bytes)
}

/// The record of `value`, unless reading it would give a different value.
pub(super) fn write<V>(key: &[u8], value: &V, life: Life) -> Result<Vec<u8>>
where
    V: Serialize + DeserializeOwned,
{
    contain(|| {
        let mut record = encode(vec![FORMAT; HEADER], value, Form::Value)?;
        let (copy, shape) = decode::<V>(&record[HEADER..])?;
        let alike = |form| {
            Ok::<_, Fault>(encode(Vec::new(), value, form)? == encode(Vec::new(), &copy, form)?)
        };
        if !alike(Form::Key)? && !alike(Form::Unordered)? {
            return Err(StoreError::new("the value deserializes as a different one"));
        }
        let words = [life.born, life.expires, shape].map(u64::to_le_bytes);
        record[SEAL..HEADER].copy_from_slice(words.as_flattened());
        let checksum = checksum(key, &record);
        record[1..SEAL].copy_from_slice(&checksum.to_le_bytes());
        Ok(record)
    })
}

/// An error if `record` is damaged, and `None` if it is sound but of another format or type.
pub(super) fn read<V: DeserializeOwned>(key: &[u8], record: &[u8]) -> Result<Option<(V, Life)>> {
    if record.len() < SEAL || record[1..SEAL] != checksum(key, record).to_le_bytes() {
        return Err(StoreError::new("the record is damaged"));
    }
    if record[0] != FORMAT || !(HEADER..=HEADER + MAX_BYTES).contains(&record.len()) {
        return Ok(None);
    }
    let words = record[SEAL..HEADER].as_chunks().0;
    let [born, expires, shape] = std::array::from_fn(|at| u64::from_le_bytes(words[at]));
    let decoded = contain(|| Ok(decode(&record[HEADER..]).ok()))?;
    Ok(decoded
        .filter(|(_, found)| *found == shape)
        .map(|(value, _)| (value, Life { born, expires })))
}

/// Seeded by the key, so that a damaged index cannot answer with another key's record.
fn checksum(key: &[u8], record: &[u8]) -> u64 {
    xxh3_64_with_seed(&record[SEAL..], digest(key))
}

/// Why encoding or decoding failed. serde's messages quote values, so they are not kept.
#[derive(Debug)]
enum Fault {
    TooLarge,
    TooDeep,
    Refused,
    Type,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooLarge => write!(f, "the key or value takes more than {MAX_BYTES} bytes"),
            Self::TooDeep => write!(f, "the key or value nests more than {MAX_DEPTH} deep"),
            Self::Refused => f.write_str("the key or value refused to be serialized"),
            Self::Type => f.write_str("the record does not deserialize as the function's type"),
        }
    }
}

impl std::error::Error for Fault {}

impl serde::ser::Error for Fault {
    fn custom<T: fmt::Display>(_: T) -> Self {
        Self::Refused
    }
}

impl serde::de::Error for Fault {
    fn custom<T: fmt::Display>(_: T) -> Self {
        Self::Type
    }
}

impl From<Fault> for StoreError {
    fn from(fault: Fault) -> Self {
        Self::new(fault)
    }
}
