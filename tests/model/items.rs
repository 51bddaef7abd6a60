//! Keys and values of many layouts. Each stands for a number.

use std::hash::{Hash, Hasher};

use crate::witness::{Census, seen};

pub trait Item: Clone + Hash + Eq + Send + Sync + 'static {
    /// It can stand for the numbers below this.
    const RANGE: u64 = u64::MAX;
    /// Whether the witness counts it.
    const TRACKED: bool = false;

    fn new(number: u64) -> Self;

    /// Panics if the item is damaged or misplaced.
    fn number(&self) -> u64;
}

impl Item for u64 {
    fn new(number: u64) -> Self {
        number
    }

    fn number(&self) -> u64 {
        *self
    }
}

impl Item for () {
    const RANGE: u64 = 1;

    fn new(_: u64) {}

    fn number(&self) -> u64 {
        0
    }
}

/// Smaller than a word, and not aligned.
impl Item for [u8; 3] {
    const RANGE: u64 = 1 << 24;

    fn new(number: u64) -> Self {
        std::array::from_fn(|at| number.to_le_bytes()[at])
    }

    fn number(&self) -> u64 {
        u32::from_le_bytes([self[0], self[1], self[2], 0]).into()
    }
}

/// Has padding, whose bytes mean nothing.
impl Item for (u8, u64) {
    fn new(number: u64) -> Self {
        (number as u8, number >> 8)
    }

    fn number(&self) -> u64 {
        self.1 << 8 | u64::from(self.0)
    }
}

impl<const N: usize> Item for [u64; N] {
    fn new(number: u64) -> Self {
        [number; N]
    }

    fn number(&self) -> u64 {
        assert_eq!(*self, [self[0]; N], "an item was torn");
        self[0]
    }
}

impl Item for String {
    fn new(number: u64) -> Self {
        number.to_string()
    }

    fn number(&self) -> u64 {
        self.parse().unwrap()
    }
}

macro_rules! aligned {
    ($($name:ident $bytes:literal),*) => {$(
        #[derive(Clone, Copy, PartialEq, Eq, Hash)]
        #[repr(align($bytes))]
        pub struct $name<T>(T);

        impl<T: Item> Item for $name<T> {
            const RANGE: u64 = T::RANGE;
            const TRACKED: bool = T::TRACKED;

            fn new(number: u64) -> Self {
                Self(T::new(number))
            }

            fn number(&self) -> u64 {
                let address = std::hint::black_box(std::ptr::from_ref(self)).addr();
                assert_eq!(address % $bytes, 0, "an item is not aligned");
                self.0.number()
            }
        }
    )*};
}

aligned!(Align16 16, Align32 32, Align256 256);

/// A key that shares its hash with a third of all others.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Colliding(u64);

impl Hash for Colliding {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (self.0 % 3).hash(hasher);
    }
}

impl Item for Colliding {
    fn new(number: u64) -> Self {
        Self(number)
    }

    fn number(&self) -> u64 {
        self.0
    }
}

/// A `T` of the same size, with a `Drop` that tells the witness.
#[derive(PartialEq, Eq, Hash)]
pub struct Tracked<T: Item, const IS_KEY: bool>(T);

pub type Key<T> = Tracked<T, true>;
pub type Value<T> = Tracked<T, false>;

impl<T: Item, const IS_KEY: bool> Tracked<T, IS_KEY> {
    fn census<R>(action: impl FnOnce(&mut Census) -> R) -> R {
        seen(|seen| action(if IS_KEY { &mut seen.keys } else { &mut seen.values }))
    }
}

impl<T: Item, const IS_KEY: bool> Item for Tracked<T, IS_KEY> {
    const RANGE: u64 = T::RANGE;
    const TRACKED: bool = true;

    fn new(number: u64) -> Self {
        Self::census(|census| census.add(number));
        Self(T::new(number))
    }

    fn number(&self) -> u64 {
        let number = self.0.number();
        let alive = Self::census(|census| census.by_number.contains_key(&number));
        assert!(alive, "item {number} was used after its drop");
        number
    }
}

impl<T: Item, const IS_KEY: bool> Clone for Tracked<T, IS_KEY> {
    fn clone(&self) -> Self {
        Self::new(self.number())
    }
}

impl<T: Item, const IS_KEY: bool> Drop for Tracked<T, IS_KEY> {
    fn drop(&mut self) {
        let number = self.0.number();
        let alive = Self::census(|census| census.remove(number));
        assert!(alive || std::thread::panicking(), "item {number} was dropped twice");
    }
}
