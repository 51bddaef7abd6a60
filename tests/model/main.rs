//! Random steps through the public API, checked against a simple model. See `docs/testing.md`.

mod auto_traits;
mod caches;
mod functions;
mod growth;
mod items;
mod last;
mod model;
mod options;
mod ordering;
mod real_time;
mod servers;
mod subject;
mod tracked_runs;
mod tracking;
mod trial;
mod validity;
mod witness;
