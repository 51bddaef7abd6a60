//! The bytes of tags: the key of a tag's generation, and the list of tags in a record of format 3.
//!
//! The list follows the value, so that all formats have the same header:
//!
//! ```text
//! header | value | generation (8) | length (8) | tag | ... | where the value ends (8)
//! ```

use std::sync::Arc;

/// What the key of every tag's generation starts with. A name cannot start like this, because its
/// `#` would be escaped. The colon lets SQLite evict a generation as it does a record.
pub(in crate::store) const TAG_PREFIX: &[u8] = b"#tag:";

/// The key under which a store keeps the generation of `tag`.
pub(in crate::store) fn tag_key(tag: &str) -> Arc<[u8]> {
    TAG_PREFIX.iter().chain(tag.as_bytes()).copied().collect()
}

/// The tag that a key from [`tag_key`] belongs to.
pub(in crate::store) fn tag_of_key(key: &[u8]) -> &str {
    str::from_utf8(&key[TAG_PREFIX.len()..]).expect("the key was made from text")
}

/// One tag of a record, with the generation that the tag had before the record's body began.
#[derive(Clone, Copy)]
pub(in crate::store) struct TagStamp<'a> {
    pub tag: &'a str,
    pub generation: u64,
}

/// Appends the list of `stamps` to a record that ends with its value.
pub(super) fn append_stamps(record: &mut Vec<u8>, stamps: &[TagStamp<'_>]) {
    let value_end = record.len() as u64;
    for stamp in stamps {
        record.extend(stamp.generation.to_le_bytes());
        record.extend((stamp.tag.len() as u64).to_le_bytes());
        record.extend(stamp.tag.as_bytes());
    }
    record.extend(value_end.to_le_bytes());
}

/// Returns where the value of `record` ends, and the stamps that follow the value. Returns `None`
/// unless the record ends with a well-formed list of at least one stamp.
pub(super) fn split_stamps(record: &[u8]) -> Option<(usize, Vec<TagStamp<'_>>)> {
    let (content, value_end) = record.split_last_chunk()?;
    let value_end = usize::try_from(u64::from_le_bytes(*value_end)).ok()?;
    let mut list = content.get(value_end..)?;
    let mut stamps = Vec::new();
    while stamps.is_empty() || !list.is_empty() {
        let (generation, rest) = list.split_first_chunk()?;
        let (length, rest) = rest.split_first_chunk()?;
        let length = usize::try_from(u64::from_le_bytes(*length)).ok()?;
        let (tag, rest) = rest.split_at_checked(length)?;
        let tag = str::from_utf8(tag).ok()?;
        stamps.push(TagStamp { tag, generation: u64::from_le_bytes(*generation) });
        list = rest;
    }
    Some((value_end, stamps))
}
