//! The limits on keys and values, and the error of the serializer and the deserializer.

use std::fmt;

use crate::store::error::StoreError;

/// The size limit of an encoded key or value.
pub(super) const MAX_BYTES: usize = 32 << 20;
/// How far the count in front of packed bytes may exceed [`MAX_BYTES`], so that a `Vec<u8>` of
/// exactly that length fits.
pub(super) const MAX_PACKED_HEADER: usize = "33554432y".len();
/// The nesting limit, which keeps deep data from overflowing the stack.
pub(super) const MAX_DEPTH: usize = 256;

/// Why encoding or decoding failed. serde's own messages are discarded, because they quote values.
#[derive(Debug)]
pub(super) enum FormatError {
    TooLarge,
    TooDeep,
    /// A `Serialize` implementation returned an error.
    Refused,
    /// The bytes are not an encoding of the requested type.
    WrongType,
}

impl fmt::Display for FormatError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooLarge => write!(f, "the key or value takes more than {MAX_BYTES} bytes"),
            Self::TooDeep => write!(f, "the key or value nests more than {MAX_DEPTH} deep"),
            Self::Refused => f.write_str("the key or value refused to be serialized"),
            Self::WrongType => {
                f.write_str("the record does not deserialize as the function's type")
            }
        }
    }
}

impl std::error::Error for FormatError {}

impl serde::ser::Error for FormatError {
    fn custom<T: fmt::Display>(_: T) -> Self {
        Self::Refused
    }
}

impl serde::de::Error for FormatError {
    fn custom<T: fmt::Display>(_: T) -> Self {
        Self::WrongType
    }
}

impl From<FormatError> for StoreError {
    fn from(error: FormatError) -> Self {
        Self::new(error)
    }
}
