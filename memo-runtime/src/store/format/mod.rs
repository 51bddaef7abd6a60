//! The bytes of keys and records. Stored data depends on every detail here: see `docs/stores.md`.

mod decode;
mod encode;

use std::any::Any;
use std::fmt::{self, Write as _};

use serde::Serialize;
use serde::de::DeserializeOwned;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use self::decode::{Decoded, decode};
use self::encode::{Encoded, Form, encode};
use super::error::{Result, StoreError, contain};

const MAX_BYTES: usize = 32 << 20;
/// What the count of packed bytes may add to that.
const PACKING: usize = "33554432y".len();
const MAX_DEPTH: usize = 256;

/// The format byte and the checksum, which covers all that follows it.
const SEAL: usize = 1 + 8;
/// The seal, two times and the shape.
const HEADER: usize = SEAL + 3 * 8;
const MAX_RECORD: usize = HEADER + PACKING + MAX_BYTES;

/// When a value was computed and when it expires, in nanoseconds since the Unix epoch.
#[derive(Clone, Copy)]
pub(crate) struct Life {
    pub born: u64,
    pub expires: u64,
}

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

/// What all keys of one version of one function start with, and no other key does.
pub(super) fn prefix(name: &str, version: u64) -> Vec<u8> {
    format!("{}:{version}:", escape(name)).into_bytes()
}

/// The same for all versions.
pub(super) fn name_prefix(name: &str) -> Vec<u8> {
    format!("{}:", escape(name)).into_bytes()
}

/// The key of the list of a function's versions. It has no colon, so it is no entry's.
pub(super) fn versions_key(name: &str) -> Vec<u8> {
    format!("{}/versions", escape(name)).into_bytes()
}

pub(super) fn key<K: Serialize>(prefix: &[u8], key: &K) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(prefix.len() + 64);
    bytes.extend_from_slice(prefix);
    contain(|| Ok(encode(bytes, key, Form::Key)?.out))
}

/// Stands for a key or prefix in notices, where a collision only invalidates too much.
pub(super) fn digest(bytes: &[u8]) -> u64 {
    xxh3_64(bytes)
}

/// The record of `value`, unless reading it would give a different value.
pub(super) fn write<V>(key: &[u8], value: &V, life: Life) -> Result<Vec<u8>>
where
    V: Serialize + DeserializeOwned + 'static,
{
    let (mut record, shape, packed) = match (value as &dyn Any).downcast_ref::<Vec<u8>>() {
        // serde would hand them over one by one, which takes longer than the store does.
        Some(bytes) if (1..=MAX_BYTES).contains(&bytes.len()) => {
            ([&[0; HEADER], &packed_header(bytes.len())[..], bytes].concat(), bytes_shape(), true)
        }
        _ => contain(|| encode_faithfully(value))?,
    };
    record[0] = format(packed);
    let words = [life.born, life.expires, shape].map(u64::to_le_bytes);
    record[SEAL..HEADER].copy_from_slice(words.as_flattened());
    let checksum = checksum(key, &record);
    record[1..SEAL].copy_from_slice(&checksum.to_le_bytes());
    Ok(record)
}

/// A record with a blank header, its shape, and whether it has packed bytes.
fn encode_faithfully<V: Serialize + DeserializeOwned>(value: &V) -> Result<(Vec<u8>, u64, bool)> {
    let fingerprint = |encoded: &Encoded| xxh3_64_with_seed(&encoded.out, encoded.names);
    let mut original = encode(vec![0; HEADER], value, Form::Value)?;
    let expected = fingerprint(&original);
    let Decoded { value: copy, shape, packed } = decode::<V>(&original.out[HEADER..])?;
    // If all is well the copy gives the same bytes, so it can have the same buffer.
    original.out.truncate(HEADER);
    let again = encode(original.out, &copy, Form::Value)?;
    if fingerprint(&again) == expected {
        return Ok((again.out, shape, packed));
    }
    // A hash map or set may only have changed its order.
    drop(again);
    let sorted =
        |value| encode(Vec::new(), value, Form::Unordered).map(|encoded| fingerprint(&encoded));
    if sorted(value)? != sorted(&copy)? {
        return Err(StoreError::new("the value deserializes as a different one"));
    }
    Ok((encode(vec![0; HEADER], value, Form::Value)?.out, shape, packed))
}

/// An error if `record` is damaged, and `None` if it is sound but of another format or type.
pub(super) fn read<V: DeserializeOwned + 'static>(
    key: &[u8],
    mut record: Vec<u8>,
) -> Result<Option<(V, Life)>> {
    if record.len() < SEAL || record[1..SEAL] != checksum(key, &record).to_le_bytes() {
        return Err(StoreError::new("the record is damaged"));
    }
    let header = [0, 1, 2].map(|at| word(&record[SEAL..], at));
    let ([Some(born), Some(expires), Some(shape)], ..=MAX_RECORD) = (header, record.len()) else {
        return Ok(None);
    };
    let (kind, mut value) = ((record[0], shape), None::<V>);
    let as_bytes = (&mut value as &mut dyn Any).downcast_mut::<Option<Vec<u8>>>();
    match as_bytes.and_then(|bytes| Some((bytes, start_of_bytes(&record)?))) {
        Some((bytes, start)) if kind == (format(true), bytes_shape()) => {
            record.drain(..start);
            *bytes = Some(record);
        }
        _ => {
            let decoded = contain(|| Ok(decode(&record[HEADER..]).ok()))?;
            let fits = |decoded: &Decoded<V>| (format(decoded.packed), decoded.shape) == kind;
            value = decoded.filter(fits).map(|decoded| decoded.value);
        }
    }
    Ok(value.map(|value| (value, Life { born, expires })))
}

/// Where the bytes start, if the value in `record` is one packed sequence.
fn start_of_bytes(record: &[u8]) -> Option<usize> {
    let start = HEADER + record[HEADER..].iter().position(|byte| !byte.is_ascii_digit())? + 1;
    (record[HEADER..start] == packed_header(record.len() - start)).then_some(start)
}

/// The little-endian 64-bit number with this index.
pub(super) fn word(bytes: &[u8], index: usize) -> Option<u64> {
    bytes.get(8 * index..)?.first_chunk().copied().map(u64::from_le_bytes)
}

/// The oldest format that can hold a value, so that older releases read all that they can.
fn format(packed: bool) -> u8 {
    if packed { 2 } else { 1 }
}

/// What stands before this many packed bytes.
fn packed_header(count: usize) -> Vec<u8> {
    format!("{count}y").into_bytes()
}

/// The shape of a `Vec<u8>` that is not empty.
fn bytes_shape() -> u64 {
    xxh3_64(b"u8")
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
