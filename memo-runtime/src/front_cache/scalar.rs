//! The types that the front cache can hold: numbers, and options and tuples of them.
//!
//! A slot of the front cache is made of atomic words. So a key or a value must be converted to
//! words and back, which needs no `unsafe` code for these types.

/// A type whose whole value can be written as a few words.
pub trait Scalar: Copy {
    /// How many words a value takes.
    const WORDS: usize;

    /// Writes the value to the first [`Self::WORDS`] of `words`.
    fn pack(&self, words: &mut [u64]);

    /// Reads the value that [`Self::pack`] wrote to `words`.
    fn unpack(words: &[u64]) -> Self;
}

/// Implements [`Scalar`] from a pair of conversions, or for integers from plain casts.
macro_rules! one_word {
    ($($type:ty: $pack:expr, $unpack:expr;)*) => {$(
        impl Scalar for $type {
            const WORDS: usize = 1;

            fn pack(&self, words: &mut [u64]) {
                words[0] = $pack(*self);
            }

            #[inline]
            fn unpack(words: &[u64]) -> Self {
                $unpack(words[0])
            }
        }
    )*};
    ($($integer:ty)*) => {
        one_word!($($integer: |integer| integer as u64, |word| word as $integer;)*);
    };
}

one_word!(u8 u16 u32 u64 usize i8 i16 i32 i64 isize);
one_word! {
    bool: u64::from, |word| word != 0;
    char: u64::from, |word| char::from_u32(word as u32).unwrap_or_default();
    f32: |float: f32| float.to_bits().into(), |word| f32::from_bits(word as u32);
    f64: f64::to_bits, f64::from_bits;
}

/// Implements [`Scalar`] for 128-bit integers, with the low word first.
macro_rules! two_words {
    ($($integer:ty)*) => {$(
        impl Scalar for $integer {
            const WORDS: usize = 2;

            fn pack(&self, words: &mut [u64]) {
                (*self as u64, (*self >> 64) as u64).pack(words);
            }

            #[inline]
            fn unpack(words: &[u64]) -> Self {
                Self::from(words[0]) | Self::from(words[1]) << 64
            }
        }
    )*};
}

two_words!(u128 i128);

impl<T: Scalar> Scalar for Option<T> {
    const WORDS: usize = 1 + T::WORDS;

    fn pack(&self, words: &mut [u64]) {
        words[0] = self.is_some().into();
        if let Some(inner) = self {
            inner.pack(&mut words[1..]);
        }
    }

    #[inline]
    fn unpack(words: &[u64]) -> Self {
        (words[0] != 0).then(|| T::unpack(&words[1..]))
    }
}

impl Scalar for () {
    const WORDS: usize = 0;

    fn pack(&self, _: &mut [u64]) {}

    #[inline]
    fn unpack(_: &[u64]) {}
}

/// Implements [`Scalar`] for tuples. Each field is given as its index, its type, and in brackets the
/// types of the fields before it, whose words add up to its offset.
macro_rules! tuples {
    ($(($($index:tt $T:ident [$($before:ident)*])*))*) => {$(
        impl<$($T: Scalar),*> Scalar for ($($T,)*) {
            const WORDS: usize = 0 $(+ $T::WORDS)*;

            fn pack(&self, words: &mut [u64]) {
                $(self.$index.pack(&mut words[0 $(+ $before::WORDS)*..]);)*
            }

            #[inline]
            fn unpack(words: &[u64]) -> Self {
                ($($T::unpack(&words[0 $(+ $before::WORDS)*..]),)*)
            }
        }
    )*};
}

tuples! {
    (0 A [] 1 B [A])
    (0 A [] 1 B [A] 2 C [A B])
    (0 A [] 1 B [A] 2 C [A B] 3 D [A B C])
}

#[cfg(test)]
mod tests {
    use super::Scalar;

    fn round_trip<T: Scalar>(value: T) -> T {
        let mut words = vec![u64::MAX; T::WORDS];
        value.pack(&mut words);
        T::unpack(&words)
    }

    #[test]
    fn a_value_comes_back_as_it_was() {
        let mixed =
            (-3_i8, Some((u128::MAX - 1, 'ß')), (None::<bool>, i128::MIN + 5, ()), -0.5_f32);
        assert_eq!(round_trip(mixed), mixed);
        assert_eq!(round_trip((i64::MIN, usize::MAX, true)), (i64::MIN, usize::MAX, true));
        assert_eq!(round_trip(-f64::NAN).to_bits(), (-f64::NAN).to_bits());
    }
}
