//! serde's data model as bytes. Each item is a decimal number, left out if zero, then a letter.
//!
//! JSON, CBOR and MessagePack all write `Some(None)` as `None`, which would confuse two keys.

use serde::ser::{self, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Fault, MAX_BYTES, MAX_DEPTH, PACKING, packed_header};

type Result<T = ()> = std::result::Result<T, Fault>;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    /// What `decode` reads.
    Value,
    /// With the names of types, which tell untagged variants apart, and with maps sorted.
    Key,
    /// As `Key`, with sequences sorted and packed: a hash set and its copy differ only in order.
    Unordered,
}

/// What [`encode`] made.
pub(super) struct Encoded {
    pub out: Vec<u8>,
    /// A hash of the names of types and where they stand, which `Form::Value` leaves out.
    pub names: u64,
}

/// Appends `value` to `out`.
pub(super) fn encode(out: Vec<u8>, value: &impl Serialize, form: Form) -> Result<Encoded> {
    let end = out.len() + MAX_BYTES;
    let limit = end + PACKING;
    let mut encoder = Encoder { out, limit, form, depth: 0, raw: None, packed: false, names: 0 };
    value.serialize(&mut encoder)?;
    let Encoder { out, packed, names, .. } = encoder;
    if out.len() > end && !packed { Err(Fault::TooLarge) } else { Ok(Encoded { out, names }) }
}

struct Encoder {
    out: Vec<u8>,
    limit: usize,
    form: Form,
    depth: usize,
    /// Where the members of the open sequence start, while all of them are `u8`. They are written
    /// as they are, and either packed at its end or spelled out when something else turns up.
    raw: Option<usize>,
    packed: bool,
    names: u64,
}

impl Encoder {
    #[inline]
    fn put(&mut self, bytes: &[u8]) -> Result {
        if let Some(start) = self.raw.take() {
            self.spell_out(start)?;
        }
        self.append(bytes)
    }

    #[inline]
    fn append(&mut self, bytes: &[u8]) -> Result {
        if self.out.len() + bytes.len() > self.limit {
            return Err(Fault::TooLarge);
        }
        self.out.extend_from_slice(bytes);
        Ok(())
    }

    fn spell_out(&mut self, start: usize) -> Result {
        self.out.split_off(start).into_iter().try_for_each(|byte| self.item(byte.into(), b'B'))
    }

    /// Puts their count in place of the bracket that opened these raw bytes.
    fn pack(&mut self, start: usize) -> Result {
        if self.form == Form::Unordered {
            self.out[start..].sort_unstable();
        }
        let count = packed_header(self.out.len() - start);
        self.out.splice(start - 1..start, count);
        self.packed = true;
        self.append(&[])
    }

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

    fn counted(&mut self, letter: u8, bytes: impl AsRef<[u8]>) -> Result {
        self.item(bytes.as_ref().len() as u128, letter)?;
        self.put(bytes.as_ref())
    }

    fn named(&mut self, name: &str) -> Result<&mut Self> {
        if self.form == Form::Value {
            self.names = xxh3_64_with_seed(name.as_bytes(), self.names ^ self.out.len() as u64);
        } else {
            self.counted(b'@', name)?;
        }
        Ok(self)
    }

    fn variant(&mut self, name: &str, variant: &str) -> Result<&mut Self> {
        self.named(name)?.counted(b'e', variant)?;
        Ok(self)
    }

    #[inline]
    fn nested(&mut self, value: &(impl Serialize + ?Sized)) -> Result {
        if self.depth == MAX_DEPTH {
            return Err(Fault::TooDeep);
        }
        self.depth += 1;
        let result = value.serialize(&mut *self);
        self.depth -= 1;
        result
    }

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
    #[inline]
    fn member(&mut self, value: &(impl Serialize + ?Sized)) -> Result {
        let (start, raw) = (self.encoder.out.len(), self.encoder.raw);
        self.encoder.nested(value)?;
        if let (Some(starts), None) = (&mut self.starts, self.encoder.raw) {
            // Raw bytes before this member have just been spelled out, and are members too.
            let mut at = raw.unwrap_or(start);
            for byte in self.encoder.out[at..].split_inclusive(|c| *c == b'B').take(start - at) {
                starts.push(at);
                at += byte.len();
            }
            starts.push(at);
        }
        Ok(())
    }

    fn finish(self) -> Result {
        if let Some(start) = self.encoder.raw.take().filter(|start| *start < self.encoder.out.len())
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

macro_rules! numbers {
    ($($method:ident($type:ty) $write:ident $letter:literal,)*) => {$(
        fn $method(self, value: $type) -> Result {
            self.$write(value.into(), $letter)
        }
    )*};
}

impl<'a> ser::Serializer for &'a mut Encoder {
    type Ok = ();
    type Error = Fault;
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
        if self.raw.is_some() { self.append(&[value]) } else { self.item(value.into(), b'B') }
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
        self.named(name)?.serialize_unit()
    }

    fn serialize_unit_variant(self, name: &str, _: u32, variant: &str) -> Result {
        self.named(name)?.counted(b'v', variant)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, name: &str, value: &T) -> Result {
        self.named(name)?.nested(value)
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
        // Or a large sequence of bytes could take twice its size, by doubling.
        self.out.reserve(len.unwrap_or(0).min(MAX_BYTES) / 8 * 9);
        let group = self.open(b"()", self.form == Form::Unordered)?;
        group.encoder.raw = (group.encoder.form != Form::Key).then_some(group.encoder.out.len());
        Ok(group)
    }

    fn serialize_tuple(self, _: usize) -> Result<Group<'a>> {
        self.open(b"()", false)
    }

    fn serialize_tuple_struct(self, name: &str, _: usize) -> Result<Group<'a>> {
        self.named(name)?.open(b"()", false)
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
        self.named(name)?.serialize_map(None)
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

macro_rules! groups {
    ($($trait:ident $method:ident($($field:ident)?),)*) => {$(
        impl ser::$trait for Group<'_> {
            type Ok = ();
            type Error = Fault;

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
    type Error = Fault;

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
