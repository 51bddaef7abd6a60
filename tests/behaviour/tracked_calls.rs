//! `track` with calls that end in unusual ways, or are made in unusual places.

use std::sync::mpsc;
use std::time::Instant;

use futures::FutureExt;
use memo_runtime::{Cache, invalidate_tag, memoize};

use crate::run;
use crate::support::{Log, elsewhere, finish, pause, secs, start};

type Callback = Box<dyn FnOnce(u64) + Send>;

#[test]
fn a_fallback_is_not_kept_though_the_run_that_was_given_up_on_ends_first() {
    #[memoize]
    async fn user() -> &'static str {
        pause().await;
        "Ada"
    }
    #[memoize(track, handle)]
    async fn page() -> &'static str {
        // This is what a time-out does when it runs out.
        let name = user().now_or_never().unwrap_or("(unavailable)");
        pause().await;
        name
    }
    let (other_request, request) = (start(user()), start(page()));
    assert_eq!((finish(other_request), finish(request)), ("Ada", "(unavailable)"));
    assert_eq!(page::peek(), None);
    assert_eq!((finish(page()), page::peek()), ("Ada", Some("Ada")));
}

#[test]
fn a_run_is_not_kept_if_a_call_of_its_own_is_still_in_flight() {
    static CALLBACKS: Log<Callback> = Log::new();
    #[memoize(callback = done)]
    fn input(done: impl FnOnce(u64) + Send + 'static) {
        CALLBACKS.push(Box::new(done));
    }
    #[memoize(track)]
    fn top() -> usize {
        input(|_| {});
        run!()
    }
    assert_eq!([top(), top()], [1, 2]);
    CALLBACKS.take().into_iter().for_each(|done| done(0));
    assert_eq!([top(), top()], [3, 3]);
}

#[test]
fn calls_before_a_returned_future_are_uses_and_its_result_is_kept() {
    #[memoize(handle)]
    fn early(_id: u32) -> usize {
        run!()
    }
    #[memoize]
    fn awaited_later() -> impl Future<Output = usize> {
        let value = early(2);
        async move { value }
    }
    #[memoize(track)]
    fn page() -> impl Future<Output = usize> {
        let (_, later) = (early(1), awaited_later());
        async move {
            later.await;
            early(3);
            run!()
        }
    }
    assert_eq!([finish(page()), finish(page())], [1, 1]);
    early::invalidate(1);
    assert_eq!([finish(page()), finish(page())], [2, 2]);
    early::invalidate(3);
    assert_eq!([finish(page()), finish(page())], [3, 3]);
}

#[test]
fn a_future_whose_input_changed_before_its_first_poll_is_neither_joined_nor_stored() {
    #[memoize(handle)]
    fn user() -> &'static str {
        "old"
    }
    #[memoize(track)]
    fn page() -> impl Future<Output = &'static str> {
        let name = user();
        async move {
            pause().await;
            name
        }
    }
    #[memoize(track)]
    async fn site() -> &'static str {
        let page = page();
        pause().await;
        page.await
    }
    let (old_page, old_site) = (page(), start(site()));
    user::prime("new");
    let (old_page, new_page, new_site) = (start(old_page), start(page()), start(site()));
    assert_eq!([finish(old_page), finish(new_page)], ["old", "new"]);
    finish(old_site);
    assert_eq!([finish(new_site), finish(page()), finish(site())], ["new"; 3]);
}

#[test]
fn what_is_made_from_a_disabled_tracked_function_is_not_kept() {
    #[memoize(track, handle)]
    fn middle() -> usize {
        run!()
    }
    #[memoize(track)]
    fn top() -> usize {
        middle()
    }
    middle::cache().set_enabled(false);
    assert_eq!([top(), top()], [1, 2]);
    middle::cache().set_enabled(true);
    assert_eq!([top(), top()], [3, 3]);
}

#[test]
fn a_tag_reaches_what_was_made_from_a_dropped_cache() {
    #[memoize(cache = cache, tags = [format!("dropped:{id}")])]
    fn user(cache: &Cache<u64, u64>, id: u64) -> u64 {
        id
    }
    #[memoize(track, handle, skip(cache))]
    fn page(cache: &Cache<u64, u64>, id: u64) -> u64 {
        user(cache, id)
    }
    // The first input is evicted, and the second hits and stays until the cache is dropped.
    let cache = Cache::builder().capacity(1).build();
    assert_eq!([page(&cache, 1), user(&cache, 2), page(&cache, 2)], [1, 2, 2]);
    drop(cache);
    invalidate_tag("dropped:1");
    assert_eq!([page::peek(1), page::peek(2)], [None, Some(2)]);
    invalidate_tag("dropped:2");
    assert_eq!(page::peek(2), None);
}

#[test]
fn calls_in_a_bodys_own_callback_are_uses_wherever_that_is_called() {
    static HELD: Log<Callback> = Log::new();
    #[memoize(handle)]
    fn rate() -> u64 {
        2
    }
    #[memoize(callback = done)]
    fn load(id: u64, done: impl FnOnce(u64) + Send + 'static) {
        match id {
            100 => elsewhere(move || done(id)),
            1000 => HELD.push(Box::new(done)),
            _ => done(id),
        }
    }
    #[memoize(track, handle)]
    fn total(id: u64) -> u64 {
        let (sender, receiver) = mpsc::channel();
        load(id, move |amount| sender.send(amount * rate()).unwrap());
        if id == 1000 {
            elsewhere(|| HELD.take().into_iter().for_each(|done| done(1000)));
        }
        receiver.recv().unwrap()
    }
    // The callback is called on a hit, inside the body, on another thread, and from a queue.
    let ids = [1, 10, 100, 1000];
    load(1, |_| {});
    load(1000, |_| {});
    assert_eq!(ids.map(total), ids.map(|id| 2 * id));
    assert_eq!(ids.map(total::peek), ids.map(|id| Some(2 * id)));
    rate::prime(3);
    assert_eq!(ids.map(total), ids.map(|id| 3 * id));
}

#[test]
fn a_run_that_used_a_provisional_value_is_not_joined_once_that_values_input_has_changed() {
    #[memoize(handle)]
    fn input() -> u64 {
        1
    }
    #[memoize(track, skip(is_inner))]
    async fn a(is_inner: bool) -> u64 {
        if is_inner {
            return input();
        }
        // The first call meets the cycle, and its value is the provisional one that `c` gets.
        Box::pin(a(true)).await + Box::pin(b()).await
    }
    #[memoize(track)]
    async fn b() -> u64 {
        let value = c().await;
        pause().await;
        value
    }
    #[memoize(track)]
    async fn c() -> u64 {
        a(true).await
    }
    let old = start(a(false));
    input::prime(2);
    let new = start(b());
    assert_eq!((finish(old), finish(new)), (2, 2));
}

#[test]
fn a_shorter_ttl_leaves_the_young_entries_of_a_tracked_batch_or_future() {
    #[memoize(track, batch = ids, in_order, ttl = "2h", handle)]
    fn names(ids: &[u64]) -> Vec<u64> {
        ids.to_vec()
    }
    assert_eq!((names(&[1]), names(&[2, 3])), (vec![1], vec![2, 3]));
    names::cache().set_ttl(secs(3600));
    assert_eq!([1, 2, 3].map(names::peek), [Some(1), Some(2), Some(3)]);

    #[memoize(track, cache = *cache, key = ())]
    fn page(cache: &Cache<(), u64>) -> impl Future<Output = u64> + use<> {
        let value = names(&[1])[0];
        async move { value }
    }
    let cache = Cache::builder().ttl(secs(7200)).build();
    finish(page(&cache));
    cache.set_ttl(secs(3600));
    assert_eq!(cache.get(&()), Some(1));
}

/// A quadratic update would take hundreds of times as long as filling the caches does.
#[test]
fn a_bulk_update_is_linear_beside_a_run_in_flight_and_beside_stale_entries() {
    const ROWS: u64 = 20_000;
    #[memoize(handle)]
    fn cell(row: u64) -> u64 {
        row
    }
    #[memoize(track, stale = "1h")]
    fn total(row: u64) -> u64 {
        cell(row) + if row == 0 { 0 } else { total(row - 1) }
    }
    #[memoize(track, handle)]
    async fn report() {
        total(ROWS - 1);
        pause().await;
    }
    let updates: [fn(u64); 2] = [|row| cell::prime(row, 1), |row| _ = cell::expire(row)];
    for update in updates {
        let began = Instant::now();
        (0..ROWS).for_each(|row| _ = total(row));
        let filling = began.elapsed();
        let running = start(report());
        (0..ROWS).for_each(update);
        let updating = began.elapsed() - filling;
        assert!(updating < 50 * filling, "{updating:?} to update, and {filling:?} to fill");
        finish(running);
        assert_eq!(report::peek(), None);
    }
}
