//! The bytes of keys and records.
//!
//! Data that is already stored depends on every detail here, so no byte may change. The "Formats"
//! section of `docs/stores.md` is the specification.
//!
//! - [`keys`] builds the keys of a function's entries.
//! - [`record`] puts a header with times and a checksum in front of an encoded value.
//! - [`tags`] has the keys of tags, and the list of tags in a record.
//! - [`versions`] is the record that lists the versions of a name.
//! - [`encode`] and [`decode`] are the serde serializer and deserializer for keys and values.
//! - [`error`] has their limits and their error type.

mod decode;
mod encode;
mod error;
mod keys;
mod record;
mod tags;
mod versions;

pub(super) use self::keys::{digest, name_prefix, prefix, versions_key, write_key};
pub(super) use self::record::{
    RecordTimes, add_stamps, expire_record, is_intact, is_tagged, read_record, read_stamps,
    stated_checksum, word, write_record,
};
pub(super) use self::tags::{TAG_PREFIX, TagStamp, tag_key, tag_of_key};
pub(super) use self::versions::{ListedVersions, MAX_TEXT_VERSIONS};
