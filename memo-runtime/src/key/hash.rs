//! Lets a slice of references to integers hash as its `Vec` does, without building one.
//!
//! The standard library hashes a slice of integers in one `write`, and a hasher may tell that from
//! several. So every long `write` is cut into pieces, which are short enough to gather on the stack.

use std::any::type_name;
use std::hash::Hasher;

const PIECE: usize = 512;

macro_rules! integers {
    ($($method:ident $integer:ty,)*) => {
        /// Goes by name, since `T` may borrow and so have no `TypeId`.
        #[inline]
        pub(super) fn is_integer<T: ?Sized>() -> bool {
            $(type_name::<T>() == type_name::<$integer>())||*
        }

        impl<H: Hasher> Hasher for Pieces<H> {
            #[inline]
            fn finish(&self) -> u64 {
                self.0.finish()
            }

            #[inline]
            fn write(&mut self, mut bytes: &[u8]) {
                while bytes.len() > PIECE {
                    self.0.write(&bytes[..PIECE]);
                    bytes = &bytes[PIECE..];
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

/// The hasher around a cache's own, which cuts long writes.
pub(crate) struct Pieces<H>(pub(crate) H);

/// Gathers integers into the pieces that their slice would be cut into.
pub(super) struct Packer<'a, H> {
    hasher: &'a mut H,
    piece: [u8; PIECE],
    len: usize,
}

impl<'a, H: Hasher> Packer<'a, H> {
    pub(super) fn new(hasher: &'a mut H) -> Self {
        Self { hasher, piece: [0; PIECE], len: 0 }
    }

    pub(super) fn flush(&mut self) {
        self.hasher.write(&self.piece[..std::mem::take(&mut self.len)]);
    }
}

impl<H: Hasher> Hasher for Packer<'_, H> {
    fn finish(&self) -> u64 {
        self.hasher.finish()
    }

    /// `bytes` are one integer, whose size divides that of a piece.
    fn write(&mut self, bytes: &[u8]) {
        if self.len == PIECE {
            self.flush();
        }
        self.piece[self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }
}
