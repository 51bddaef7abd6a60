//! Hash maps and hash sets as arguments.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasherDefault, DefaultHasher};

use memo_runtime::memoize;

use crate::run;
use crate::support::{Log, finish};

#[derive(Clone, Hash, PartialEq, Eq)]
struct Sku(u8);

#[test]
fn equal_contents_hit_whatever_their_order_seed_and_capacity() {
    #[memoize]
    fn f(_map: &HashMap<u32, String>, _set: HashSet<u32>) -> usize {
        run!()
    }
    let mut rng = fastrand::Rng::with_seed(1);
    for (size, run) in (0..40).zip(1..).cycle().take(160) {
        let mut items: Vec<u32> = (0..size).collect();
        rng.shuffle(&mut items);
        let mut map = HashMap::with_capacity(rng.usize(..200));
        map.extend(items.iter().map(|n| (*n, n.to_string())));
        assert_eq!(f(&map, items.into_iter().collect()), run);
    }
}

#[test]
fn any_difference_misses_even_if_all_hashes_collide() {
    #[derive(Clone, PartialEq, Eq)]
    struct Colliding(u8);
    impl std::hash::Hash for Colliding {
        fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
    }
    #[memoize]
    fn map(_map: HashMap<Colliding, Colliding>) -> usize {
        run!()
    }
    #[memoize]
    fn set(_set: &HashSet<Colliding>) -> usize {
        run!()
    }
    let all: [&[(u8, u8)]; 6] =
        [&[], &[(1, 2)], &[(1, 3)], &[(2, 1)], &[(1, 2), (3, 4)], &[(1, 4), (3, 2)]];
    for (pairs, run) in all.iter().zip(1..).cycle().take(12) {
        assert_eq!(map(pairs.iter().map(|&(k, v)| (Colliding(k), Colliding(v))).collect()), run);
        assert_eq!(set(&pairs.iter().map(|&(k, v)| Colliding(10 * k + v)).collect()), run);
    }
}

/// For each type: the two values are distinct keys, and each hits when it is built again.
macro_rules! two_keys {
    ($($name:ident: $type:ty = $a:expr, $b:expr;)*) => {$(
        #[test]
        fn $name() {
            #[memoize(handle)]
            async fn f(_argument: $type) -> usize {
                run!()
            }
            assert_eq!([finish(f($a)), finish(f($b)), finish(f($a)), finish(f($b))], [1, 2, 1, 2]);
            assert!(f::invalidate($a));
        }
    )*};
}

two_keys! {
    own_types: &HashMap<Sku, Vec<Sku>> = &[(Sku(1), vec![])].into(), &[(Sku(1), vec![Sku(2)])].into();
    static_text: HashMap<&'static str, &'static str> = [("a", "b")].into(), [("b", "a")].into();
    floats: &HashMap<Sku, f64> = &[(Sku(1), f64::NAN)].into(), &[(Sku(1), 0.0)].into();
    a_graph: &HashMap<Sku, HashSet<Sku>> = &[(Sku(1), [Sku(2)].into())].into(), &[(Sku(2), [Sku(1)].into())].into();
    weighted_edges: &HashMap<u8, Vec<(Sku, f32)>> = &[(1, vec![(Sku(1), 0.0)])].into(), &[(1, vec![(Sku(1), -0.0)])].into();
    nested_maps: HashMap<u8, HashMap<u8, Sku>> = [(1, [].into())].into(), [(1, [(1, Sku(1))].into())].into();
    optional: Option<&HashMap<Sku, Sku>> = None, Some(&HashMap::new());
    a_slice_of_sets: &[HashSet<Sku>] = &[[Sku(1)].into(), [].into()], &[[].into(), [Sku(1)].into()];
    another_hasher: &HashSet<u8, BuildHasherDefault<DefaultHasher>> = &HashSet::default(), &HashSet::from_iter([0]);
}

#[test]
fn they_are_stored_as_their_own_type_and_work_in_every_kind_of_key() {
    static EVICTED: Log<HashSet<u8>> = Log::new();
    #[memoize(capacity = 1, on_evict = |key: &HashSet<u8>, _, _| EVICTED.push(key.clone()))]
    fn bounded(_set: &HashSet<u8>) -> usize {
        run!()
    }
    #[memoize(last)]
    fn latest(_set: &HashSet<u8>) -> usize {
        run!()
    }
    #[memoize(key = (sets.0, 0), local)]
    fn chosen(sets: (HashSet<u8>, u8)) -> usize {
        run!()
    }
    #[memoize]
    fn generic<T: std::hash::Hash + Eq + Clone + Send + Sync + 'static>(
        _map: &HashMap<T, T>,
    ) -> usize {
        run!()
    }
    for (n, run) in [(1, 1), (1, 1), (2, 2)] {
        let (set, map) = (HashSet::from([n]), HashMap::from([(n, n)]));
        assert_eq!([bounded(&set), latest(&set), chosen((set, 0)), generic(&map)], [run; 4]);
    }
    assert_eq!(EVICTED.take(), [HashSet::from([1])]);
}
