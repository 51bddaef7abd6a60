//! Records, which are what a store keeps for a key: a header, and then the encoded value.
//!
//! ```text
//! format (1 byte) | checksum (8) | born (8) | expires (8) | shape (8) | value
//! ```
//!
//! The checksum detects damage. The shape is a hash of the value's type, and detects a record that
//! was written before the function's type changed. A record of format 3 also has a list of
//! [tags](super::tags) after its value.

use std::any::Any;

use serde::Serialize;
use serde::de::DeserializeOwned;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::decode::{Decoded, decode};
use super::encode::{Encoded, Form, encode, packed_header};
use super::error::{MAX_BYTES, MAX_PACKED_HEADER};
use super::keys::digest;
use super::tags::{TagStamp, append_stamps, split_stamps};
use crate::store::error::{Result, StoreError, catch_panic};

/// Where the checksum ends. It covers everything after this point.
const CHECKSUM_END: usize = 1 + 8;
const HEADER_LEN: usize = CHECKSUM_END + 3 * 8;
const MAX_RECORD_LEN: usize = HEADER_LEN + MAX_PACKED_HEADER + MAX_BYTES;

/// The format of a record that has tags. Its value may have packed bytes or not.
const TAGGED_FORMAT: u8 = 3;

/// When a value was computed and when it expires, in nanoseconds since the Unix epoch.
#[derive(Clone, Copy)]
pub(in crate::store) struct RecordTimes {
    pub born: u64,
    pub expires: u64,
}

/// A record whose header is still all zeros, and what the header is to say about its value.
struct DraftRecord {
    bytes: Vec<u8>,
    shape: u64,
    has_packed_bytes: bool,
}

/// Makes the record of `value`. Fails if reading that record would give a different value.
pub(in crate::store) fn write_record<V>(
    key: &[u8],
    value: &V,
    times: RecordTimes,
) -> Result<Vec<u8>>
where
    V: Serialize + DeserializeOwned + 'static,
{
    let draft = match (value as &dyn Any).downcast_ref::<Vec<u8>>() {
        // A `Vec<u8>` is copied directly. serde would pass its bytes one by one, which takes longer
        // than the store does.
        Some(bytes) if (1..=MAX_BYTES).contains(&bytes.len()) => DraftRecord {
            bytes: [&[0; HEADER_LEN], &packed_header(bytes.len())[..], bytes].concat(),
            shape: byte_vec_shape(),
            has_packed_bytes: true,
        },
        _ => catch_panic(|| encode_and_verify(value))?,
    };
    let mut record = draft.bytes;
    record[0] = format_number(draft.has_packed_bytes);
    let words = [times.born, times.expires, draft.shape].map(u64::to_le_bytes);
    record[CHECKSUM_END..HEADER_LEN].copy_from_slice(words.as_flattened());
    write_checksum(key, &mut record);
    Ok(record)
}

/// Turns a record from [`write_record`] into one of format 3, with at least one stamp.
pub(in crate::store) fn add_stamps(key: &[u8], record: &mut Vec<u8>, stamps: &[TagStamp<'_>]) {
    record[0] = TAGGED_FORMAT;
    append_stamps(record, stamps);
    write_checksum(key, record);
}

pub(in crate::store) fn is_tagged(record: &[u8]) -> bool {
    record.first() == Some(&TAGGED_FORMAT)
}

/// The stamps of `record`, or `None` if it has none. This does not look at the checksum.
pub(in crate::store) fn read_stamps(record: &[u8]) -> Option<Vec<TagStamp<'_>>> {
    if !is_tagged(record) {
        return None;
    }
    let (_, stamps) = split_stamps(record)?;
    Some(stamps)
}

/// Whether `record` has the right checksum for `key`.
pub(in crate::store) fn is_intact(key: &[u8], record: &[u8]) -> bool {
    record.len() >= CHECKSUM_END && record[1..CHECKSUM_END] == checksum(key, record).to_le_bytes()
}

/// Encodes `value`, and checks that it survives the round trip. `V` need not be `PartialEq`, so the
/// check decodes a copy and compares the encodings of the two.
fn encode_and_verify<V: Serialize + DeserializeOwned>(value: &V) -> Result<DraftRecord> {
    let fingerprint = |encoded: &Encoded| xxh3_64_with_seed(&encoded.out, encoded.names);
    let mut original = encode(vec![0; HEADER_LEN], value, Form::Value)?;
    let expected = fingerprint(&original);
    let Decoded { value: copy, shape, has_packed_bytes } =
        decode::<V>(&original.out[HEADER_LEN..])?;

    // The copy normally gives the same bytes, so its encoding can overwrite the original's.
    original.out.truncate(HEADER_LEN);
    let of_copy = encode(original.out, &copy, Form::Value)?;
    if fingerprint(&of_copy) == expected {
        return Ok(DraftRecord { bytes: of_copy.out, shape, has_packed_bytes });
    }
    // Free the buffer, which can be large, before the next one is made.
    drop(of_copy);

    // The copy of a hash map or set may differ only in its order, so compare again without order.
    let unordered_fingerprint =
        |value| encode(Vec::new(), value, Form::Unordered).map(|encoded| fingerprint(&encoded));
    if unordered_fingerprint(value)? != unordered_fingerprint(&copy)? {
        return Err(StoreError::new("the value deserializes as a different one"));
    }
    let bytes = encode(vec![0; HEADER_LEN], value, Form::Value)?.out;
    Ok(DraftRecord { bytes, shape, has_packed_bytes })
}

/// Reads the record that was stored under `key`. Fails if the record is damaged, and returns `None`
/// if it is intact but of another format or type. The caller must have checked the record's stamps.
pub(in crate::store) fn read_record<V: DeserializeOwned + 'static>(
    key: &[u8],
    mut record: Vec<u8>,
) -> Result<Option<(V, RecordTimes)>> {
    if !is_intact(key, &record) {
        return Err(StoreError::new("the record is damaged"));
    }
    if is_tagged(&record) {
        let Some((value_end @ HEADER_LEN.., _)) = split_stamps(&record) else { return Ok(None) };
        record.truncate(value_end);
    }
    if record.len() > MAX_RECORD_LEN {
        return Ok(None);
    }
    let words = [0, 1, 2].map(|index| word(&record[CHECKSUM_END..], index));
    let [Some(born), Some(expires), Some(shape)] = words else { return Ok(None) };
    let value = read_value(record, shape)?;
    Ok(value.map(|value| (value, RecordTimes { born, expires })))
}

/// Decodes the value in `record`. Returns `None` unless it is a `V` of the format and the `shape`
/// that the header states.
fn read_value<V: DeserializeOwned + 'static>(mut record: Vec<u8>, shape: u64) -> Result<Option<V>> {
    let format = record[0];
    let has_format_for =
        |has_packed_bytes| format == TAGGED_FORMAT || format == format_number(has_packed_bytes);

    // A `Vec<u8>` takes over the record's buffer. The downcast succeeds only if `V` is that type.
    let mut value: Option<V> = None;
    if let Some(byte_vec) = (&mut value as &mut dyn Any).downcast_mut::<Option<Vec<u8>>>()
        && has_format_for(true)
        && shape == byte_vec_shape()
        && let Some(start) = start_of_packed_bytes(&record)
    {
        record.drain(..start);
        *byte_vec = Some(record);
        return Ok(value);
    }

    let Some(decoded) = catch_panic(|| Ok(decode::<V>(&record[HEADER_LEN..]).ok()))? else {
        return Ok(None);
    };
    if !has_format_for(decoded.has_packed_bytes) || shape != decoded.shape {
        return Ok(None);
    }
    Ok(Some(decoded.value))
}

/// If the value in `record` is a single packed sequence, returns the offset of its first byte.
fn start_of_packed_bytes(record: &[u8]) -> Option<usize> {
    let digits = record[HEADER_LEN..].iter().position(|byte| !byte.is_ascii_digit())?;
    let start = HEADER_LEN + digits + 1;
    (record[HEADER_LEN..start] == packed_header(record.len() - start)).then_some(start)
}

/// Makes `record` expire at `now`, whatever its format and type. Returns `None` if the record is damaged
/// or has expired already.
pub(in crate::store) fn expire_record(
    key: &[u8],
    mut record: Vec<u8>,
    now: u64,
) -> Option<Vec<u8>> {
    const EXPIRES: std::ops::Range<usize> = CHECKSUM_END + 8..CHECKSUM_END + 16;

    let expires = word(record.get(EXPIRES)?, 0)?;
    if expires <= now || !is_intact(key, &record) {
        return None;
    }
    record[EXPIRES].copy_from_slice(&now.to_le_bytes());
    write_checksum(key, &mut record);
    Some(record)
}

/// The checksum in the header of `record`, which tells it from the other records of its key.
pub(in crate::store) fn stated_checksum(record: &[u8]) -> Option<u64> {
    word(record.get(1..)?, 0)
}

/// Reads `bytes` as little-endian 64-bit numbers, and returns the number at `index`.
pub(in crate::store) fn word(bytes: &[u8], index: usize) -> Option<u64> {
    bytes.get(8 * index..)?.first_chunk().copied().map(u64::from_le_bytes)
}

/// The oldest format that can hold a value, so that older releases can read as much as possible.
fn format_number(has_packed_bytes: bool) -> u8 {
    if has_packed_bytes { 2 } else { 1 }
}

/// The shape that the deserializer would compute for a `Vec<u8>` that is not empty.
fn byte_vec_shape() -> u64 {
    xxh3_64(b"u8")
}

fn write_checksum(key: &[u8], record: &mut [u8]) {
    let checksum = checksum(key, record);
    record[1..CHECKSUM_END].copy_from_slice(&checksum.to_le_bytes());
}

/// The key is the seed, so a store with a damaged index cannot pass off another key's record.
fn checksum(key: &[u8], record: &[u8]) -> u64 {
    xxh3_64_with_seed(&record[CHECKSUM_END..], digest(key))
}
