//! A cache knows its types by `TypeId`, so it must not coerce to a cache of a subtype or supertype.

use memo_runtime::{Cache, CacheBuilder, Last};

type Sub = for<'a> fn(&'a u8);
type Super = fn(&'static u8);

macro_rules! invariant {
    ($type:ident) => {
        const _: fn($type<Sub, ()>) -> $type<Super, ()> = |wider_key| wider_key;
        const _: fn($type<Super, ()>) -> $type<Sub, ()> = |narrower_key| narrower_key;
        const _: fn($type<(), Sub>) -> $type<(), Super> = |wider_value| wider_value;
        const _: fn($type<(), Super>) -> $type<(), Sub> = |narrower_value| narrower_value;
    };
}

invariant!(Cache);
invariant!(CacheBuilder);
invariant!(Last);

fn main() {}
