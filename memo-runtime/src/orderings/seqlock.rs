//! Models of one seqlock slot of the front cache.

use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

use loom::{model, thread};

use crate::front_cache::{EntryCopy, SeqlockSlot};
use crate::sync::modelled::AtomicBool;

const CACHE_ID: u64 = 1;

/// A copy whose deadline and first word are both `number`, so that a mixture of two shows.
fn copy(number: u64) -> EntryCopy {
    EntryCopy { deadline: number, words: [number, 0, 0, 0, 0] }
}

/// A slot that holds `copy(1)`.
fn filled_slot() -> Rc<SeqlockSlot> {
    let slot = Rc::new(SeqlockSlot::new());
    slot.try_write(CACHE_ID, copy(1));
    slot
}

fn assert_not_torn(slot: &SeqlockSlot) {
    if let Some(found) = slot.read(&CACHE_ID, 1) {
        assert_eq!(found, copy(found.deadline), "wrong copy: it mixes two writes");
    }
}

/// Starts a thread that runs `action` on the slot.
fn spawn(slot: &Rc<SeqlockSlot>, action: fn(&SeqlockSlot)) -> thread::JoinHandle<()> {
    let slot = Rc::clone(slot);
    thread::spawn(move || action(&slot))
}

#[test]
pub(super) fn a_read_is_never_torn() {
    model(|| {
        let slot = filled_slot();
        let reader = spawn(&slot, assert_not_torn);
        slot.try_write(CACHE_ID, copy(2));
        reader.join().unwrap();
    });
}

#[test]
pub(super) fn two_writers_never_mix_their_copies() {
    model(|| {
        let slot = filled_slot();
        let writer = spawn(&slot, |slot| slot.try_write(CACHE_ID, copy(2)));
        slot.try_write(CACHE_ID, copy(3));
        writer.join().unwrap();
        assert_not_torn(&slot);
    });
}

/// If the remover sees that the reader has not started yet, the read comes after the removal.
#[test]
pub(super) fn a_read_that_follows_a_removal_misses() {
    model(|| {
        let slot = filled_slot();
        let has_started = Rc::new(AtomicBool::default());
        let reader = thread::spawn({
            let slot = Rc::clone(&slot);
            let has_started = Rc::clone(&has_started);
            move || {
                has_started.store(true, SeqCst);
                slot.read(&CACHE_ID, 1)
            }
        });
        slot.clear(CACHE_ID);
        let read_comes_later = !has_started.load(SeqCst);
        let found = reader.join().unwrap();
        assert!(!(read_comes_later && found.is_some()), "wrong copy: it had been removed");
    });
}
