//! Makes a slice of references to integers hash like the `Vec` of integers that is stored for it.
//!
//! The standard library hashes a slice of integers with one `write`, and a hasher may give a
//! different result for several shorter writes. Building the `Vec` would make a hit allocate. So
//! [`ChunkingHasher`] cuts every long write into chunks of a fixed size, and [`IntegerPacker`]
//! gathers the referenced integers into the same chunks on the stack.

use std::any::type_name;
use std::hash::Hasher;

const CHUNK_BYTES: usize = 512;

macro_rules! integers {
    ($($method:ident $integer:ty,)*) => {
        /// Returns whether `T` is a primitive integer. This compares names, because a `T` that
        /// borrows has no `TypeId`.
        #[inline]
        pub(super) fn is_integer<T: ?Sized>() -> bool {
            $(type_name::<T>() == type_name::<$integer>())||*
        }

        impl<H: Hasher> Hasher for ChunkingHasher<H> {
            #[inline]
            fn finish(&self) -> u64 {
                self.0.finish()
            }

            #[inline]
            fn write(&mut self, mut bytes: &[u8]) {
                while bytes.len() > CHUNK_BYTES {
                    self.0.write(&bytes[..CHUNK_BYTES]);
                    bytes = &bytes[CHUNK_BYTES..];
                }
                self.0.write(bytes);
            }

            $(
                #[inline]
                fn $method(&mut self, integer: $integer) {
                    self.0.$method(integer);
                }
            )*
        }
    };
}

integers! {
    write_u8 u8, write_u16 u16, write_u32 u32, write_u64 u64, write_u128 u128, write_usize usize,
    write_i8 i8, write_i16 i16, write_i32 i32, write_i64 i64, write_i128 i128, write_isize isize,
}

/// Wraps a cache's hasher, and cuts long writes into chunks of [`CHUNK_BYTES`].
pub(crate) struct ChunkingHasher<H>(pub(crate) H);

/// Gathers integers into the chunks that [`ChunkingHasher`] would cut their slice into.
pub(super) struct IntegerPacker<'a, H> {
    hasher: &'a mut H,
    chunk: [u8; CHUNK_BYTES],
    len: usize,
}

impl<'a, H: Hasher> IntegerPacker<'a, H> {
    pub(super) fn new(hasher: &'a mut H) -> Self {
        Self { hasher, chunk: [0; CHUNK_BYTES], len: 0 }
    }

    /// Writes the gathered bytes to the hasher. Call this after the last integer.
    pub(super) fn flush(&mut self) {
        self.hasher.write(&self.chunk[..std::mem::take(&mut self.len)]);
    }
}

impl<H: Hasher> Hasher for IntegerPacker<'_, H> {
    fn finish(&self) -> u64 {
        self.hasher.finish()
    }

    /// `bytes` is one integer. Its size divides [`CHUNK_BYTES`], so it never spans two chunks.
    fn write(&mut self, bytes: &[u8]) {
        if self.len == CHUNK_BYTES {
            self.flush();
        }
        self.chunk[self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }
}
