//! A deployment in which this release runs beside the first.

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

    // Packed bytes are a plain miss to the first release, and what it writes instead is read.
    assert_eq!([new.ask("blob 1000"), old.ask("blob 1000")], ["0 hits, 0 errors"; 2]);
    assert_eq!(new.ask("blob 1000"), "1 hits, 0 errors");
    assert_eq!([new.ask("blob 0"), old.ask("blob 0")], ["1 hits, 0 errors"; 2]);
}
