//! A deployment in which this release runs beside an earlier one.

use std::process::Command;

use super::{Process, eventually};

pub fn works_beside_this_one(store: &[String]) {
    let program = std::env::var("RELEASED_PROGRAM").expect("`.ci/run released` builds the program");
    let (mut old, mut new) =
        (Process::spawn(Command::new(program).args(store)), Process::start(store));
    for _ in 0..2 {
        let (writer, reader) = (&mut old, &mut new);
        writer.runs("get bystander", "kept");
        assert_eq!(writer.ask("get key"), "run");
        reader.send("get key");
        assert_eq!([writer.ask("shared"), reader.read()], ["shared"; 2]);
        assert_eq!(reader.ask("get bystander"), "kept");

        assert_eq!(writer.ask("prime key"), "done");
        eventually(|| reader.ask("get key") == "primed");
        assert_eq!(writer.ask("invalidate key"), "true");
        eventually(|| reader.ask("peek key") == "nothing");
        assert_eq!(reader.ask("entries"), "1");

        assert_eq!([reader.ask("get key"), writer.ask("clear")], ["run", "done"]);
        assert_eq!([reader.ask("outdated"), writer.ask("peek key")], ["outdated", "nothing"]);
        eventually(|| reader.ask("entries") == "0");
        assert_eq!([writer.errors(), reader.errors()], [0; 2]);
        std::mem::swap(&mut old, &mut new);
    }

    keep_tags_from_the_old(&mut old, &mut new);

    // The earlier release drops an expired entry, and finds its record stale.
    old.runs("lenient key", "expired");
    assert_eq!(new.ask("lenient-expire key"), "true");
    eventually(|| old.ask("lenient key") == "run");
    assert_eq!(old.ask("fail"), "expired");

    let format = std::env::var("RELEASED_FORMAT").expect("`.ci/run released` names the format");
    if format == "1" {
        // Packed bytes are a plain miss to the first release, and what it writes instead is read.
        assert_eq!([new.ask("blob 1000"), old.ask("blob 1000")], ["0 hits, 0 errors"; 2]);
        assert_eq!(new.ask("blob 1000"), "1 hits, 0 errors");
        assert_eq!([new.ask("blob 0"), old.ask("blob 0")], ["1 hits, 0 errors"; 2]);
    } else {
        share_packed_bytes_and_batches(&mut old, &mut new);
        reach_a_text_version(&mut old, store);
    }
}

/// The new process has added a tag to a function that the old one also runs.
fn keep_tags_from_the_old(old: &mut Process, new: &mut Process) {
    old.runs("get unrelated", "kept");
    new.runs("tags relabelled mixed", "tagged");
    assert_eq!(old.ask("peek mixed"), "nothing");
    old.runs("get mixed", "untagged");

    // The old process's record has no tag, so it must not answer the new process's call.
    assert_eq!(new.ask("tags invalidate mixed"), "done");
    new.runs("tags relabelled mixed", "again");

    // Each hears the other's invalidations of keys. The message about the tag came before this one,
    // and has not emptied the old process's memory.
    assert_eq!(new.ask("prime mixed"), "done");
    eventually(|| old.ask("entries") == "1");
    new.runs("tags relabelled second", "tagged");
    assert_eq!(old.ask("invalidate second"), "true");
    eventually(|| new.ask("tags relabelled-peek second") == "nothing");
    assert_eq!([old.errors(), new.errors()], [0; 2]);
}

/// Each process reads what the other wrote, for what the first release lacks.
fn share_packed_bytes_and_batches(old: &mut Process, new: &mut Process) {
    assert_eq!([new.ask("blob 1000"), old.ask("blob 2000")], ["0 hits, 0 errors"; 2]);
    assert_eq!([new.ask("blob 2000"), old.ask("blob 1000")], ["1 hits, 0 errors"; 2]);

    assert_eq!([old.ask("many a b"), old.ask("old")], ["run", "a=old b=old"]);
    assert_eq!([new.ask("many b c"), new.ask("new")], ["run", "b=old c=new"]);
    assert_eq!(old.ask("many c"), "c=new");
    assert_eq!([old.errors(), new.errors()], [0; 2]);
}

/// An earlier release and a text version each hear the other's invalidations.
fn reach_a_text_version(old: &mut Process, store: &[String]) {
    let mut text = Process::with(store, &[("BUILD", "1.2.0")]);
    text.runs("built both", "text");
    old.runs("get both", "numbered");
    assert_eq!(old.ask("invalidate both"), "true");
    eventually(|| text.ask("built-peek both") == "nothing");
    old.runs("get both", "numbered");
    assert_eq!(text.ask("built-invalidate both"), "false");
    eventually(|| old.ask("peek both") == "nothing");
}
