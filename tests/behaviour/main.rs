//! What a user can observe, by subject. Most bodies return `run!()`, the number of their run.

mod callbacks;
mod capacity;
mod control;
mod cycles;
mod derived;
mod durations;
mod ecosystem;
mod eviction;
mod expiry;
mod failure;
mod fragments;
mod hot_entries;
mod hygiene;
mod invalidation;
mod keys;
mod lints;
mod memory;
mod own_tasks;
mod owned_caches;
mod reentrancy;
mod shapes;
mod shared_runs;
mod styles;
mod support;
mod values;
