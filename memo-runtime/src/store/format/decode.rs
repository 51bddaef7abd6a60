//! Reads what `encode` wrote. No length is trusted beyond the input that is really there.

use serde::de::value::BorrowedStrDeserializer;
use serde::de::{self, DeserializeOwned, DeserializeSeed, Visitor};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Fault, MAX_DEPTH};

type Result<T> = std::result::Result<T, Fault>;

/// What [`decode`] found.
pub(super) struct Decoded<V> {
    pub value: V,
    /// A hash of the number types and fields that `V` asked for.
    ///
    /// serde reads an integer as a float, and fills in or skips fields, without complaint.
    /// Comparing shapes is what makes a record of such a changed type a miss.
    pub shape: u64,
    /// It has a packed sequence of bytes.
    pub packed: bool,
}

pub(super) fn decode<V: DeserializeOwned>(input: &[u8]) -> Result<Decoded<V>> {
    let mut decoder = Decoder { input, depth: 0, shape: 0, packed: false };
    let value = V::deserialize(&mut decoder)?;
    let Decoder { input: [], shape, packed, .. } = decoder else { return Err(Fault::Type) };
    Ok(Decoded { value, shape, packed })
}

struct Decoder<'de> {
    input: &'de [u8],
    depth: usize,
    shape: u64,
    packed: bool,
}

impl<'de> Decoder<'de> {
    #[inline]
    fn eat(&mut self, byte: u8) -> bool {
        self.input.strip_prefix(&[byte]).map(|rest| self.input = rest).is_some()
    }

    #[inline]
    fn item(&mut self) -> Result<(u128, u8)> {
        let mut number = 0_u64;
        // Nineteen digits always fit, so the usual numbers need no wide or checked arithmetic.
        for _ in 0..19 {
            match *self.input.split_off_first().ok_or(Fault::Type)? {
                digit @ b'0'..=b'9' => number = number * 10 + u64::from(digit - b'0'),
                letter => return Ok((number.into(), letter)),
            }
        }
        self.long_item(number.into())
    }

    #[cold]
    fn long_item(&mut self, mut number: u128) -> Result<(u128, u8)> {
        loop {
            let byte = *self.input.split_off_first().ok_or(Fault::Type)?;
            if !byte.is_ascii_digit() {
                return Ok((number, byte));
            }
            let next = number.checked_mul(10).and_then(|n| n.checked_add((byte - b'0').into()));
            number = next.ok_or(Fault::Type)?;
        }
    }

    #[inline]
    fn bytes(&mut self, len: u128) -> Result<&'de [u8]> {
        self.input.split_off(..narrow::<usize>(len)?).ok_or(Fault::Type)
    }

    #[inline]
    fn text(&mut self, len: u128) -> Result<&'de str> {
        str::from_utf8(self.bytes(len)?).map_err(|_| Fault::Type)
    }

    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth == MAX_DEPTH {
            return Err(Fault::TooDeep);
        }
        self.depth += 1;
        let result = read(self);
        self.depth -= 1;
        result
    }

    fn member<S: DeserializeSeed<'de>>(&mut self, close: u8, seed: S) -> Result<Option<S::Value>> {
        if self.input.first() == Some(&close) {
            return Ok(None);
        }
        self.nested(|decoder| seed.deserialize(decoder)).map(Some)
    }

    fn close<T>(&mut self, close: u8, value: T) -> Result<T> {
        if self.eat(close) { Ok(value) } else { Err(Fault::Type) }
    }

    fn unpack<V: Visitor<'de>>(&mut self, len: u128, visitor: V) -> Result<V::Value> {
        let mut bytes = Packed { rest: self.bytes(len)?.iter(), asked: "" };
        let value = visitor.visit_seq(&mut bytes)?;
        self.note(bytes.asked);
        self.packed = true;
        if bytes.rest.len() == 0 { Ok(value) } else { Err(Fault::Type) }
    }

    #[inline]
    fn note(&mut self, word: &str) {
        self.shape = xxh3_64_with_seed(word.as_bytes(), self.shape);
    }
}

#[inline]
fn narrow<T: TryFrom<u128>>(number: u128) -> Result<T> {
    T::try_from(number).map_err(|_| Fault::Type)
}

/// Visits with 64 bits where they suffice, since many visitors take no more.
fn integer<'de, V: Visitor<'de>>(
    negative: bool,
    size: u128,
    signed: bool,
    visitor: V,
) -> Result<V::Value> {
    if !signed {
        return match u64::try_from(size) {
            Ok(small) => visitor.visit_u64(small),
            Err(_) => visitor.visit_u128(size),
        };
    }
    let number = if negative {
        0_i128.checked_sub_unsigned(size).ok_or(Fault::Type)?
    } else {
        narrow(size)?
    };
    match i64::try_from(number) {
        Ok(small) => visitor.visit_i64(small),
        Err(_) => visitor.visit_i128(number),
    }
}

/// The methods for numbers, each of which has the deserializer `note` its type.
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
            self.note($word);
            self.deserialize_any(visitor)
        }
    )+};
}

impl<'de> de::Deserializer<'de> for &mut Decoder<'de> {
    type Error = Fault;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let negative = self.eat(b'-');
        let (number, letter) = self.item()?;
        match letter {
            b'b' | b'h' | b'i' | b'l' | b'w' => integer(negative, number, true, visitor),
            b'B' | b'H' | b'I' | b'L' | b'W' => integer(negative, number, false, visitor),
            b't' => visitor.visit_bool(number != 0),
            b'c' => visitor.visit_char(char::from_u32(narrow(number)?).ok_or(Fault::Type)?),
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
            _ => Err(Fault::Type),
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
        fields.iter().for_each(|field| self.note(field));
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
            _ => Err(Fault::Type),
        }
    }

    numbers!();

    serde::forward_to_deserialize_any! {
        bool char str string bytes byte_buf option unit unit_struct seq tuple tuple_struct map
        identifier ignored_any
    }
}

impl<'de> de::SeqAccess<'de> for Decoder<'de> {
    type Error = Fault;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        self.member(b')', seed)
    }
}

impl<'de> de::MapAccess<'de> for Decoder<'de> {
    type Error = Fault;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        self.member(b'>', seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        self.nested(|decoder| seed.deserialize(decoder))
    }
}

/// A struct's fields. They mostly come in order, and a name that is known needs no check as UTF-8.
struct Fields<'a, 'de> {
    expected: &'static [&'static str],
    decoder: &'a mut Decoder<'de>,
}

impl Fields<'_, '_> {
    /// Reads the next name if it is the one expected.
    #[inline]
    fn known(&mut self) -> Option<&'static str> {
        let name = *self.expected.first()?;
        let mut ahead = Decoder { ..*self.decoder };
        let (len, b's') = ahead.item().ok()? else { return None };
        (ahead.bytes(len).ok()? == name.as_bytes()).then(|| {
            (self.decoder.input, self.expected) = (ahead.input, &self.expected[1..]);
            name
        })
    }
}

impl<'de> de::MapAccess<'de> for Fields<'_, 'de> {
    type Error = Fault;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        match self.known() {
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
    name: Option<&'de str>,
    decoder: &'a mut Decoder<'de>,
}

impl<'de> de::MapAccess<'de> for Variant<'_, 'de> {
    type Error = Fault;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        self.name
            .take()
            .map(|name| seed.deserialize(BorrowedStrDeserializer::new(name)))
            .transpose()
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        self.decoder.next_value_seed(seed)
    }
}

impl<'a, 'de> de::EnumAccess<'de> for Variant<'a, 'de> {
    type Error = Fault;
    type Variant = &'a mut Decoder<'de>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        mut self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant)> {
        let variant = de::MapAccess::next_key_seed(&mut self, seed)?.ok_or(Fault::Type)?;
        Ok((variant, self.decoder))
    }
}

impl<'de> de::VariantAccess<'de> for &mut Decoder<'de> {
    type Error = Fault;

    fn unit_variant(self) -> Result<()> {
        Err(Fault::Type)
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
struct Packed<'de> {
    rest: std::slice::Iter<'de, u8>,
    /// The number type that was last asked for. It counts once in the shape.
    asked: &'static str,
}

impl Packed<'_> {
    #[inline]
    fn note(&mut self, word: &'static str) {
        self.asked = word;
    }
}

impl<'de> de::SeqAccess<'de> for Packed<'de> {
    type Error = Fault;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        if self.rest.len() == 0 { Ok(None) } else { seed.deserialize(self).map(Some) }
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.rest.len())
    }
}

impl<'de> de::Deserializer<'de> for &mut Packed<'de> {
    type Error = Fault;

    #[inline]
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_u64((*self.rest.next().ok_or(Fault::Type)?).into())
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
