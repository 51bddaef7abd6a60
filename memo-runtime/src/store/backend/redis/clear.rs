//! Removes all keys that have a prefix, one page at a time, from one primary after another.
//!
//! A *pass* scans every primary once. It can miss a key that moves, during the pass, from a server
//! that is still to be scanned to one that has been. So a pass counts only if the layout of the
//! servers is the same after it as before it. While a slot is migrating, its keys move although the
//! layout stays the same. Each of them moves only once, so two such passes in a row find them all.
//!
//! Everything that must be remembered between pages is in the cursor, which is text.

use std::fmt;

use redis::{ErrorKind, RedisResult};

use super::commands::{parse, scan_command, unlink_command};
use super::layout::{self, Layout};
use super::servers::Servers;

/// If the layout keeps changing for this many passes, the `clear` fails, and is retried later.
const MAX_PASSES: u32 = 6;

/// How far a `clear` has got.
struct ClearCursor {
    /// How many passes have been finished.
    passes: u32,
    /// How many of those, counting back from the last, began and ended with the same layout.
    stable_passes: u32,
    /// Of the layout at the start of this pass.
    fingerprint: u64,
    /// The cursor of `SCAN` on the last of `unscanned`.
    position: u64,
    /// The addresses of the primaries that this pass has not finished. It is never empty.
    unscanned: Vec<String>,
}

/// Removes one page of the keys that start with `prefix`. Returns the cursor of the next page, or
/// `None` when no such key is left.
pub(super) fn clear_page(
    servers: &Servers,
    prefix: &[u8],
    cursor: Option<&str>,
    progress: &dyn Fn(),
) -> RedisResult<Option<String>> {
    let not_ours = (ErrorKind::Client, "the cursor is not from a `clear` of this store");
    let mut cursor = match cursor {
        Some(text) => ClearCursor::parse(text).ok_or(not_ours)?,
        None => ClearCursor::begin_pass(layout::survey(servers, progress)?, 0, 0),
    };
    let address = cursor.unscanned.last().ok_or(not_ours)?;
    let primary = layout::primary_at(servers, address, progress)?;

    let [reply] = servers.run_on(&primary, &[scan_command(prefix, cursor.position)], progress)?;
    let (position, keys): (u64, Vec<Vec<u8>>) = parse(reply)?;
    // Each key needs a command of its own, because in a cluster they are in different slots.
    let removals: Vec<_> = keys.into_iter().map(unlink_command).collect();
    servers.run_all(&removals, progress)?;

    cursor.position = position;
    if position == 0 {
        cursor.unscanned.pop();
    }
    if !cursor.unscanned.is_empty() {
        return Ok(Some(cursor.to_string()));
    }
    let next_pass = cursor.end_pass(layout::survey(servers, progress)?)?;
    Ok(next_pass.map(|cursor| cursor.to_string()))
}

impl ClearCursor {
    fn begin_pass(layout: Layout, passes: u32, stable_passes: u32) -> Self {
        let Layout { primaries, fingerprint, .. } = layout;
        Self { passes, stable_passes, fingerprint, position: 0, unscanned: primaries }
    }

    /// Takes the `layout` after a pass. Returns the start of another pass, if one is needed.
    fn end_pass(self, layout: Layout) -> RedisResult<Option<Self>> {
        let passes = self.passes.saturating_add(1);
        let is_stable = layout.fingerprint == self.fingerprint;
        let stable_passes = if is_stable { self.stable_passes.saturating_add(1) } else { 0 };
        let passes_needed = if layout.may_be_migrating { 2 } else { 1 };
        if stable_passes >= passes_needed {
            return Ok(None);
        }
        if passes >= MAX_PASSES {
            let problem = "the cluster kept changing while it was being cleared";
            return Err((ErrorKind::Client, problem).into());
        }
        Ok(Some(Self::begin_pass(layout, passes, stable_passes)))
    }

    /// Reads what `Display` wrote.
    fn parse(text: &str) -> Option<Self> {
        let mut lines = text.lines();
        Some(Self {
            passes: lines.next()?.parse().ok()?,
            stable_passes: lines.next()?.parse().ok()?,
            fingerprint: lines.next()?.parse().ok()?,
            position: lines.next()?.parse().ok()?,
            unscanned: lines.map(String::from).collect(),
        })
    }
}

impl fmt::Display for ClearCursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { passes, stable_passes, fingerprint, position, unscanned } = self;
        write!(f, "{passes}\n{stable_passes}\n{fingerprint}\n{position}\n{}", unscanned.join("\n"))
    }
}
