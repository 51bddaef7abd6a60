//! The serde serializer for keys and values.
//!
//! Each item is a decimal number, left out if it is zero, and then a letter for its type. So `7I` is
//! the `u32` 7, and `5sParis` is a string of five bytes. In values, a sequence of `u8` is *packed*:
//! it is written as its length, the letter `y`, and the plain bytes.
//!
//! The crate has its own format because two different keys must never have the same bytes. JSON,
//! CBOR and MessagePack all write `Some(None)` as they write `None`.

use serde::ser::{self, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::error::{FormatError, MAX_BYTES, MAX_DEPTH, MAX_PACKED_HEADER};

type Result<T = ()> = std::result::Result<T, FormatError>;

/// The variants of the encoding.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    /// For values. This is the only form that can be decoded.
    Value,
    /// For keys. It includes the names of types, which tell untagged variants apart. Maps are sorted,
    /// so that equal maps give equal bytes.
    Key,
    /// For comparing a value with its decoded copy. It is like `Key`, but sequences are sorted and
    /// packed too, because a hash set and its copy may differ in order.
    Unordered,
}

/// The output of [`encode`].
pub(super) struct Encoded {
    pub out: Vec<u8>,
    /// A hash of the type names that `Form::Value` leaves out of the bytes, and of their positions.
    pub names: u64,
}

/// Appends `value` to `out`.
pub(super) fn encode(out: Vec<u8>, value: &impl Serialize, form: Form) -> Result<Encoded> {
    let end = out.len() + MAX_BYTES;
    let limit = end + MAX_PACKED_HEADER;
    let mut encoder =
        Encoder { out, limit, form, depth: 0, raw_start: None, has_packed_bytes: false, names: 0 };
    value.serialize(&mut encoder)?;
    // Only the count in front of packed bytes may use the room between `end` and `limit`.
    if encoder.out.len() > end && !encoder.has_packed_bytes {
        return Err(FormatError::TooLarge);
    }
    Ok(Encoded { out: encoder.out, names: encoder.names })
}

/// What is written in front of `count` packed bytes.
pub(super) fn packed_header(count: usize) -> Vec<u8> {
    format!("{count}y").into_bytes()
}

struct Encoder {
    out: Vec<u8>,
    /// The length that `out` must not exceed.
    limit: usize,
    form: Form,
    depth: usize,
    /// serde does not say in advance that a sequence has only `u8` members. So the encoder assumes
    /// that it does, writes them as raw bytes, and keeps the offset of the first here. The bytes are
    /// packed when the sequence ends, or rewritten as ordinary items if another type turns up.
    raw_start: Option<usize>,
    has_packed_bytes: bool,
    /// See [`Encoded::names`].
    names: u64,
}

impl Encoder {
    /// Writes anything other than a raw byte. Raw bytes before it become ordinary items.
    #[inline]
    fn put(&mut self, bytes: &[u8]) -> Result {
        if let Some(start) = self.raw_start.take() {
            self.expand_raw_bytes(start)?;
        }
        self.append(bytes)
    }

    /// Adds `bytes` to the output, within the size limit.
    #[inline]
    fn append(&mut self, bytes: &[u8]) -> Result {
        if self.out.len() + bytes.len() > self.limit {
            return Err(FormatError::TooLarge);
        }
        self.out.extend_from_slice(bytes);
        Ok(())
    }

    /// Rewrites the raw bytes from `start` onwards as one item each.
    fn expand_raw_bytes(&mut self, start: usize) -> Result {
        for byte in self.out.split_off(start) {
            self.item(byte.into(), b'B')?;
        }
        Ok(())
    }

    /// Ends a sequence of raw bytes that begins at `start`, by replacing its opening bracket with
    /// its count.
    fn pack(&mut self, start: usize) -> Result {
        if self.form == Form::Unordered {
            self.out[start..].sort_unstable();
        }
        let count = packed_header(self.out.len() - start);
        self.out.splice(start - 1..start, count);
        self.has_packed_bytes = true;
        // Appending nothing checks the size limit.
        self.append(&[])
    }

    /// Writes `number` in decimal, unless it is zero, and then `letter`.
    fn item(&mut self, mut number: u128, letter: u8) -> Result {
        let mut text = [letter; 40];
        let mut start = text.len() - 1;
        while number > 0 {
            start -= 1;
            text[start] = b'0' + (number % 10) as u8;
            number /= 10;
        }
        self.put(&text[start..])
    }

    fn signed(&mut self, number: i128, letter: u8) -> Result {
        if number < 0 {
            self.put(b"-")?;
        }
        self.item(number.unsigned_abs(), letter)
    }

    /// Writes the length of `bytes`, then `letter`, then the bytes.
    fn counted(&mut self, letter: u8, bytes: impl AsRef<[u8]>) -> Result {
        self.item(bytes.as_ref().len() as u128, letter)?;
        self.put(bytes.as_ref())
    }

    /// Writes the name of a struct or an enum. In a value, the name is only hashed.
    fn type_name(&mut self, name: &str) -> Result<&mut Self> {
        if self.form == Form::Value {
            self.names = xxh3_64_with_seed(name.as_bytes(), self.names ^ self.out.len() as u64);
        } else {
            self.counted(b'@', name)?;
        }
        Ok(self)
    }

    /// Writes the start of an enum variant that has data.
    fn variant(&mut self, name: &str, variant: &str) -> Result<&mut Self> {
        self.type_name(name)?.counted(b'e', variant)?;
        Ok(self)
    }

    /// Writes a value that is inside another, within the nesting limit.
    #[inline]
    fn nested(&mut self, value: &(impl Serialize + ?Sized)) -> Result {
        if self.depth == MAX_DEPTH {
            return Err(FormatError::TooDeep);
        }
        self.depth += 1;
        let result = value.serialize(&mut *self);
        self.depth -= 1;
        result
    }

    /// Starts a sequence or a map between the given brackets.
    fn open(&mut self, [open, close]: &[u8; 2], sorted: bool) -> Result<Group<'_>> {
        self.put(&[*open])?;
        Ok(Group { encoder: self, close: *close, starts: sorted.then(Vec::new) })
    }
}

/// A sequence or map being written.
struct Group<'a> {
    encoder: &'a mut Encoder,
    close: u8,
    /// Where each member starts, if they are to be sorted.
    starts: Option<Vec<usize>>,
}

impl Group<'_> {
    /// Writes an element of a sequence, or the key of a map entry.
    #[inline]
    fn member(&mut self, value: &(impl Serialize + ?Sized)) -> Result {
        let start = self.encoder.out.len();
        let first_raw_byte = self.encoder.raw_start;
        self.encoder.nested(value)?;
        if let Some(starts) = &mut self.starts
            && self.encoder.raw_start.is_none()
        {
            // Any raw bytes before this member have just been rewritten as items that end in `B`.
            // They are members too, so their starts are recorded first.
            let mut offset = first_raw_byte.unwrap_or(start);
            let raw_count = start - offset;
            for item in self.encoder.out[offset..].split_inclusive(|c| *c == b'B').take(raw_count) {
                starts.push(offset);
                offset += item.len();
            }
            starts.push(offset);
        }
        Ok(())
    }

    /// Ends the group. Raw bytes are packed, and other members are sorted if that was requested.
    fn finish(self) -> Result {
        if let Some(start) = self.encoder.raw_start.take()
            && start < self.encoder.out.len()
        {
            return self.encoder.pack(start);
        }
        let out = &mut self.encoder.out;
        if let Some(mut bounds) = self.starts {
            bounds.push(out.len());
            let mut members: Vec<_> = bounds.windows(2).map(|at| &out[at[0]..at[1]]).collect();
            members.sort_unstable();
            let sorted = members.concat();
            out[bounds[0]..].copy_from_slice(&sorted);
        }
        self.encoder.put(&[self.close])
    }
}

/// Writes the serializer's method for each type that is encoded as one number and a letter.
macro_rules! numbers {
    ($($method:ident($type:ty) $write:ident $letter:literal,)*) => {$(
        fn $method(self, value: $type) -> Result {
            self.$write(value.into(), $letter)
        }
    )*};
}

impl<'a> ser::Serializer for &'a mut Encoder {
    type Ok = ();
    type Error = FormatError;
    type SerializeSeq = Group<'a>;
    type SerializeTuple = Group<'a>;
    type SerializeTupleStruct = Group<'a>;
    type SerializeTupleVariant = Group<'a>;
    type SerializeMap = Group<'a>;
    type SerializeStruct = Group<'a>;
    type SerializeStructVariant = Group<'a>;

    numbers! {
        serialize_bool(bool) item b't',
        serialize_char(char) item b'c',
        serialize_u16(u16) item b'H',
        serialize_u32(u32) item b'I',
        serialize_u64(u64) item b'L',
        serialize_u128(u128) item b'W',
        serialize_i8(i8) signed b'b',
        serialize_i16(i16) signed b'h',
        serialize_i32(i32) signed b'i',
        serialize_i64(i64) signed b'l',
        serialize_i128(i128) signed b'w',
    }

    #[inline]
    fn serialize_u8(self, value: u8) -> Result {
        if self.raw_start.is_some() { self.append(&[value]) } else { self.item(value.into(), b'B') }
    }

    fn serialize_f32(self, value: f32) -> Result {
        self.item(value.to_bits().into(), b'f')
    }

    fn serialize_f64(self, value: f64) -> Result {
        self.item(value.to_bits().into(), b'd')
    }

    fn serialize_str(self, value: &str) -> Result {
        self.counted(b's', value)
    }

    fn serialize_bytes(self, value: &[u8]) -> Result {
        self.counted(b'x', value)
    }

    fn serialize_none(self) -> Result {
        self.put(b"n")
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result {
        self.put(b"o")?;
        self.nested(value)
    }

    fn serialize_unit(self) -> Result {
        self.put(b"u")
    }

    fn serialize_unit_struct(self, name: &str) -> Result {
        self.type_name(name)?.serialize_unit()
    }

    fn serialize_unit_variant(self, name: &str, _: u32, variant: &str) -> Result {
        self.type_name(name)?.counted(b'v', variant)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, name: &str, value: &T) -> Result {
        self.type_name(name)?.nested(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: &str,
        _: u32,
        variant: &str,
        value: &T,
    ) -> Result {
        self.variant(name, variant)?.nested(value)
    }

    fn serialize_seq(self, len: Option<usize>) -> Result<Group<'a>> {
        // Reserve room at once. Growing by doubling could take twice the size of a large byte sequence.
        self.out.reserve(len.unwrap_or(0).min(MAX_BYTES) / 8 * 9);
        let group = self.open(b"()", self.form == Form::Unordered)?;
        if group.encoder.form != Form::Key {
            group.encoder.raw_start = Some(group.encoder.out.len());
        }
        Ok(group)
    }

    fn serialize_tuple(self, _: usize) -> Result<Group<'a>> {
        self.open(b"()", false)
    }

    fn serialize_tuple_struct(self, name: &str, _: usize) -> Result<Group<'a>> {
        self.type_name(name)?.open(b"()", false)
    }

    fn serialize_tuple_variant(
        self,
        name: &str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Group<'a>> {
        self.variant(name, variant)?.open(b"()", false)
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Group<'a>> {
        self.open(b"<>", self.form != Form::Value)
    }

    fn serialize_struct(self, name: &str, _: usize) -> Result<Group<'a>> {
        self.type_name(name)?.serialize_map(None)
    }

    fn serialize_struct_variant(
        self,
        name: &str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Group<'a>> {
        self.variant(name, variant)?.serialize_map(None)
    }
}

/// Implements serde's traits for sequences and structs. A struct is written as a map of its fields.
macro_rules! groups {
    ($($trait:ident $method:ident($($field:ident)?),)*) => {$(
        impl ser::$trait for Group<'_> {
            type Ok = ();
            type Error = FormatError;

            #[inline]
            fn $method<T: Serialize + ?Sized>(&mut self, $($field: &'static str,)? value: &T) -> Result {
                groups!(@write self $($field)? value)
            }

            fn end(self) -> Result {
                self.finish()
            }
        }
    )*};
    (@write $group:ident $value:ident) => { $group.member($value) };
    (@write $group:ident $field:ident $value:ident) => {
        ser::SerializeMap::serialize_entry($group, $field, $value)
    };
}

groups! {
    SerializeSeq serialize_element(),
    SerializeTuple serialize_element(),
    SerializeTupleStruct serialize_field(),
    SerializeTupleVariant serialize_field(),
    SerializeStruct serialize_field(field),
    SerializeStructVariant serialize_field(field),
}

impl ser::SerializeMap for Group<'_> {
    type Ok = ();
    type Error = FormatError;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result {
        self.member(key)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        self.encoder.nested(value)
    }

    fn end(self) -> Result {
        self.finish()
    }
}
