//! Caches of objects that differ in size, with a capacity in bytes. Each stores only the size.

use std::collections::BTreeMap;
use std::sync::{LazyLock, Mutex};

use memo_runtime::memoize;
use quick_cache::Weighter;

use super::*;

/// Takes an object's key and its size, and returns the size.
pub type Load = fn(u64, u64) -> u64;

fn load(size: u64) -> u64 {
    count_run();
    size
}

/// The number of entries for which the peers that ask for one should prepare.
fn expected_entries() -> usize {
    capacity() / (8 << 10)
}

/// One contestant for each eviction policy.
pub fn policies() -> Field<Load> {
    #[memoize(capacity = capacity(), key = key, weight = |size| *size as usize)]
    fn memo(key: u64, size: u64) -> u64 {
        load(size)
    }

    fn on_quick(key: u64, size: u64) -> u64 {
        #[derive(Clone)]
        struct Size;
        impl Weighter<u64, u64> for Size {
            fn weight(&self, _: &u64, size: &u64) -> u64 {
                *size
            }
        }
        type Weighed = quick_cache::sync::Cache<u64, u64, Size>;
        static QUICK: LazyLock<Weighed> =
            LazyLock::new(|| Weighed::with_weighter(expected_entries(), capacity() as u64, Size));
        QUICK.get(&key).unwrap_or_else(|| {
            QUICK.insert(key, size);
            load(size)
        })
    }

    fn on_ufo(key: u64, size: u64) -> u64 {
        /// A weight has 16 bits, so it counts blocks of this many bytes.
        const BLOCK: usize = 64;
        static UFO: LazyLock<TinyUfo<u64, u64>> =
            LazyLock::new(|| TinyUfo::new(capacity() / BLOCK, expected_entries()));
        match u16::try_from(size.div_ceil(BLOCK as u64).max(1)) {
            // `TinyUFO` would evict everything for an object that does not fit.
            Ok(blocks) if size <= capacity() as u64 => {
                through_ufo(&UFO, key, blocks, || load(size))
            }
            _ => load(size),
        }
    }

    static MOKA: LazyLock<Moka<u64, u64>> = LazyLock::new(|| {
        let builder = moka::sync::Cache::builder().max_capacity(capacity() as u64);
        builder
            .weigher(|_: &u64, size: &u64| *size as u32)
            .build_with_hasher(RandomState::default())
    });

    vec![
        ours(memo),
        peer("LRU", |key, size| on_model(Policy::Lru, key, size)),
        peer("quick_cache", on_quick),
        peer("moka", |key, size| MOKA.get_with(key, || load(size))),
        peer("TinyUFO", on_ufo),
        reference("GDSF", |key, size| on_model(Policy::Gdsf, key, size)),
    ]
}

/// How a [`Model`] ranks its entries.
#[derive(Clone, Copy)]
enum Policy {
    /// All ranks are equal, so the time of the last use decides.
    Lru,
    /// The rank of the last victim, plus the entry's uses over its size (Cherkasova, 1998).
    Gdsf,
}

/// An entry's rank as the bits of an `f64`, which sort as positive numbers do, and the time of its
/// last use.
type Place = (u64, u64);

/// An exact and slow cache, which evicts the entry with the lowest [`Place`].
#[derive(Default)]
struct Model {
    /// The place of each key, and its number of uses.
    entries: HashMap<u64, (Place, u32)>,
    /// The key and the size at each place.
    queue: BTreeMap<Place, (u64, u64)>,
    bytes: u64,
    time: u64,
    victim_rank: f64,
}

fn on_model(policy: Policy, key: u64, size: u64) -> u64 {
    static MODEL: LazyLock<Mutex<Model>> = LazyLock::new(Mutex::default);
    MODEL.lock().expect("nothing panics under it").access(policy, key, size);
    size
}

impl Model {
    fn access(&mut self, policy: Policy, key: u64, size: u64) {
        let mut uses = 1;
        if let Some((place, earlier_uses)) = self.entries.get(&key) {
            self.queue.remove(place);
            uses += earlier_uses;
        } else {
            load(size);
            if size > capacity() as u64 {
                return;
            }
            self.bytes += size;
            while self.bytes > capacity() as u64 {
                self.evict();
            }
        }
        let rank = match policy {
            Policy::Lru => 0.0,
            Policy::Gdsf => self.victim_rank + f64::from(uses) / size.max(1) as f64,
        };
        self.time += 1;
        let place = (rank.to_bits(), self.time);
        self.entries.insert(key, (place, uses));
        self.queue.insert(place, (key, size));
    }

    fn evict(&mut self) {
        let ((rank, _), (key, size)) = self.queue.pop_first().expect("an entry holds the bytes");
        self.entries.remove(&key);
        self.bytes -= size;
        self.victim_rank = f64::from_bits(rank);
    }
}
