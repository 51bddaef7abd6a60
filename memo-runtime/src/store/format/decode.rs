//! The serde deserializer for values. The `encode` module describes the bytes.
//!
//! The input comes from outside the process, so every length is checked against the bytes that are
//! really there, and nesting is limited. While it decodes, the deserializer also computes the *shape*
//! of the requested type. See [`Decoded::shape`].

use serde::de::value::BorrowedStrDeserializer;
use serde::de::{self, DeserializeOwned, DeserializeSeed, Visitor};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::error::{FormatError, MAX_DEPTH};

type Result<T> = std::result::Result<T, FormatError>;

/// The output of [`decode`].
pub(super) struct Decoded<V> {
    pub value: V,
    /// A hash of the number types and fields that `V` asked for.
    ///
    /// serde reads an integer as a float, and fills in or skips fields, without complaint.
    /// Comparing shapes is what makes a record of such a changed type a miss.
    pub shape: u64,
    /// Whether the input has a packed sequence of bytes, which needs format 2.
    pub has_packed_bytes: bool,
}

/// Decodes a `V`, which must take up all of `input`.
pub(super) fn decode<V: DeserializeOwned>(input: &[u8]) -> Result<Decoded<V>> {
    let mut decoder = Decoder { input, depth: 0, shape: 0, has_packed_bytes: false };
    let value = V::deserialize(&mut decoder)?;
    if !decoder.input.is_empty() {
        return Err(FormatError::WrongType);
    }
    Ok(Decoded { value, shape: decoder.shape, has_packed_bytes: decoder.has_packed_bytes })
}

struct Decoder<'de> {
    /// The bytes that have not been read yet.
    input: &'de [u8],
    depth: usize,
    shape: u64,
    has_packed_bytes: bool,
}

impl<'de> Decoder<'de> {
    /// Skips the next byte if it is `byte`, and returns whether it was.
    #[inline]
    fn eat(&mut self, byte: u8) -> bool {
        let Some(rest) = self.input.strip_prefix(&[byte]) else { return false };
        self.input = rest;
        true
    }

    /// Reads an item's number and its letter.
    #[inline]
    fn item(&mut self) -> Result<(u128, u8)> {
        let mut number = 0_u64;
        // Nineteen digits always fit, so the usual numbers need no wide or checked arithmetic.
        for _ in 0..19 {
            match *self.input.split_off_first().ok_or(FormatError::WrongType)? {
                digit @ b'0'..=b'9' => number = number * 10 + u64::from(digit - b'0'),
                letter => return Ok((number.into(), letter)),
            }
        }
        self.long_item(number.into())
    }

    /// Reads the remainder of an item whose first digits gave `number`.
    #[cold]
    fn long_item(&mut self, mut number: u128) -> Result<(u128, u8)> {
        loop {
            let byte = *self.input.split_off_first().ok_or(FormatError::WrongType)?;
            if !byte.is_ascii_digit() {
                return Ok((number, byte));
            }
            let next = number.checked_mul(10).and_then(|n| n.checked_add((byte - b'0').into()));
            number = next.ok_or(FormatError::WrongType)?;
        }
    }

    #[inline]
    fn bytes(&mut self, len: u128) -> Result<&'de [u8]> {
        self.input.split_off(..narrow::<usize>(len)?).ok_or(FormatError::WrongType)
    }

    #[inline]
    fn text(&mut self, len: u128) -> Result<&'de str> {
        str::from_utf8(self.bytes(len)?).map_err(|_| FormatError::WrongType)
    }

    /// Reads a value that is inside another, within the nesting limit.
    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth == MAX_DEPTH {
            return Err(FormatError::TooDeep);
        }
        self.depth += 1;
        let result = read(self);
        self.depth -= 1;
        result
    }

    /// Reads the next member of a sequence or a map. Returns `None` at the bracket `close`.
    fn member<S: DeserializeSeed<'de>>(&mut self, close: u8, seed: S) -> Result<Option<S::Value>> {
        if self.input.first() == Some(&close) {
            return Ok(None);
        }
        self.nested(|decoder| seed.deserialize(decoder)).map(Some)
    }

    /// Returns `value` if the bracket `close` comes next, which means that no member was left unread.
    fn close<T>(&mut self, close: u8, value: T) -> Result<T> {
        if self.eat(close) { Ok(value) } else { Err(FormatError::WrongType) }
    }

    /// Presents `len` packed bytes to `visitor` as a sequence.
    fn unpack<V: Visitor<'de>>(&mut self, len: u128, visitor: V) -> Result<V::Value> {
        let mut bytes = PackedBytes { rest: self.bytes(len)?.iter(), requested_type: "" };
        let value = visitor.visit_seq(&mut bytes)?;
        self.add_to_shape(bytes.requested_type);
        self.has_packed_bytes = true;
        if bytes.rest.len() == 0 { Ok(value) } else { Err(FormatError::WrongType) }
    }

    /// Mixes the name of a number type or a field into the shape.
    #[inline]
    fn add_to_shape(&mut self, word: &str) {
        self.shape = xxh3_64_with_seed(word.as_bytes(), self.shape);
    }
}

/// Converts `number` to a smaller type, and fails if it does not fit.
#[inline]
fn narrow<T: TryFrom<u128>>(number: u128) -> Result<T> {
    T::try_from(number).map_err(|_| FormatError::WrongType)
}

/// Passes an integer to `visitor`. It uses 64 bits where they suffice, because many visitors do not
/// accept 128.
fn visit_integer<'de, V: Visitor<'de>>(
    negative: bool,
    magnitude: u128,
    signed: bool,
    visitor: V,
) -> Result<V::Value> {
    if !signed {
        return match u64::try_from(magnitude) {
            Ok(small) => visitor.visit_u64(small),
            Err(_) => visitor.visit_u128(magnitude),
        };
    }
    let number = if negative {
        0_i128.checked_sub_unsigned(magnitude).ok_or(FormatError::WrongType)?
    } else {
        narrow(magnitude)?
    };
    match i64::try_from(number) {
        Ok(small) => visitor.visit_i64(small),
        Err(_) => visitor.visit_i128(number),
    }
}

/// Writes the deserializer's methods for numbers. Each adds the requested type to the shape.
macro_rules! numbers {
    () => {
        numbers! {
            deserialize_u8 "u8" deserialize_u16 "u16" deserialize_u32 "u32" deserialize_u64 "u64"
            deserialize_i8 "i8" deserialize_i16 "i16" deserialize_i32 "i32" deserialize_i64 "i64"
            deserialize_u128 "u128" deserialize_i128 "i128"
            deserialize_f32 "f32" deserialize_f64 "f64"
        }
    };
    ($($method:ident $word:literal)+) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            self.add_to_shape($word);
            self.deserialize_any(visitor)
        }
    )+};
}

impl<'de> de::Deserializer<'de> for &mut Decoder<'de> {
    type Error = FormatError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let negative = self.eat(b'-');
        let (number, letter) = self.item()?;
        match letter {
            b'b' | b'h' | b'i' | b'l' | b'w' => visit_integer(negative, number, true, visitor),
            b'B' | b'H' | b'I' | b'L' | b'W' => visit_integer(negative, number, false, visitor),
            b't' => visitor.visit_bool(number != 0),
            b'c' => {
                visitor.visit_char(char::from_u32(narrow(number)?).ok_or(FormatError::WrongType)?)
            }
            b'f' => visitor.visit_f32(f32::from_bits(narrow(number)?)),
            b'd' => visitor.visit_f64(f64::from_bits(narrow(number)?)),
            b's' | b'v' => visitor.visit_borrowed_str(self.text(number)?),
            b'x' => visitor.visit_borrowed_bytes(self.bytes(number)?),
            b'y' => self.unpack(number, visitor),
            b'u' => visitor.visit_unit(),
            b'n' => visitor.visit_none(),
            b'o' => self.nested(|decoder| visitor.visit_some(decoder)),
            b'e' => visitor.visit_map(Variant { name: Some(self.text(number)?), decoder: self }),
            b'(' => visitor.visit_seq(&mut *self).and_then(|value| self.close(b')', value)),
            b'<' => visitor.visit_map(&mut *self).and_then(|value| self.close(b'>', value)),
            _ => Err(FormatError::WrongType),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value> {
        self.nested(|decoder| visitor.visit_newtype_struct(decoder))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        for field in fields {
            self.add_to_shape(field);
        }
        if !self.eat(b'<') {
            return self.deserialize_any(visitor);
        }
        let value = visitor.visit_map(Fields { expected: fields, decoder: self })?;
        self.close(b'>', value)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value> {
        let (len, letter) = self.item()?;
        let name = self.text(len)?;
        match letter {
            b'v' | b's' => visitor.visit_enum(BorrowedStrDeserializer::new(name)),
            b'e' => visitor.visit_enum(Variant { name: Some(name), decoder: self }),
            _ => Err(FormatError::WrongType),
        }
    }

    numbers!();

    serde::forward_to_deserialize_any! {
        bool char str string bytes byte_buf option unit unit_struct seq tuple tuple_struct map
        identifier ignored_any
    }
}

impl<'de> de::SeqAccess<'de> for Decoder<'de> {
    type Error = FormatError;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        self.member(b')', seed)
    }
}

impl<'de> de::MapAccess<'de> for Decoder<'de> {
    type Error = FormatError;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        self.member(b'>', seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        self.nested(|decoder| seed.deserialize(decoder))
    }
}

/// Reads a struct's fields. They usually come in the order of their declaration, and a name that
/// equals the expected one need not be validated as UTF-8.
struct Fields<'a, 'de> {
    expected: &'static [&'static str],
    decoder: &'a mut Decoder<'de>,
}

impl Fields<'_, '_> {
    /// Reads the next field name if it is the expected one. Otherwise reads nothing.
    #[inline]
    fn expected_name(&mut self) -> Option<&'static str> {
        let name = *self.expected.first()?;
        let mut ahead = Decoder { ..*self.decoder };
        let (len, b's') = ahead.item().ok()? else { return None };
        if ahead.bytes(len).ok()? != name.as_bytes() {
            return None;
        }
        self.decoder.input = ahead.input;
        self.expected = &self.expected[1..];
        Some(name)
    }
}

impl<'de> de::MapAccess<'de> for Fields<'_, 'de> {
    type Error = FormatError;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        match self.expected_name() {
            Some(name) => seed.deserialize(BorrowedStrDeserializer::new(name)).map(Some),
            None => self.decoder.next_key_seed(seed),
        }
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        self.decoder.next_value_seed(seed)
    }
}

/// A variant with data. Untagged and flattened types expect to see it as a map of one entry.
struct Variant<'a, 'de> {
    /// `None` once the name has been read.
    name: Option<&'de str>,
    decoder: &'a mut Decoder<'de>,
}

impl<'de> de::MapAccess<'de> for Variant<'_, 'de> {
    type Error = FormatError;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        match self.name.take() {
            Some(name) => seed.deserialize(BorrowedStrDeserializer::new(name)).map(Some),
            None => Ok(None),
        }
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        self.decoder.next_value_seed(seed)
    }
}

impl<'a, 'de> de::EnumAccess<'de> for Variant<'a, 'de> {
    type Error = FormatError;
    type Variant = &'a mut Decoder<'de>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        mut self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant)> {
        let variant =
            de::MapAccess::next_key_seed(&mut self, seed)?.ok_or(FormatError::WrongType)?;
        Ok((variant, self.decoder))
    }
}

impl<'de> de::VariantAccess<'de> for &mut Decoder<'de> {
    type Error = FormatError;

    fn unit_variant(self) -> Result<()> {
        Err(FormatError::WrongType)
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value> {
        self.nested(|decoder| seed.deserialize(decoder))
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        de::Deserializer::deserialize_any(self, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        de::Deserializer::deserialize_struct(self, "", fields, visitor)
    }
}

/// A packed sequence of bytes, and the deserializer of its next member.
struct PackedBytes<'de> {
    rest: std::slice::Iter<'de, u8>,
    /// The number type that was last requested. It enters the shape once for the whole sequence.
    requested_type: &'static str,
}

impl PackedBytes<'_> {
    #[inline]
    fn add_to_shape(&mut self, word: &'static str) {
        self.requested_type = word;
    }
}

impl<'de> de::SeqAccess<'de> for PackedBytes<'de> {
    type Error = FormatError;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        if self.rest.len() == 0 { Ok(None) } else { seed.deserialize(self).map(Some) }
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.rest.len())
    }
}

impl<'de> de::Deserializer<'de> for &mut PackedBytes<'de> {
    type Error = FormatError;

    #[inline]
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_u64((*self.rest.next().ok_or(FormatError::WrongType)?).into())
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    numbers!();

    serde::forward_to_deserialize_any! {
        bool char str string bytes byte_buf option unit unit_struct seq tuple tuple_struct map
        struct enum identifier ignored_any
    }
}
