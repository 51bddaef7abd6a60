//! Ten mebibytes written to Redis and read back, against a `SET` and a `GET`.

use std::cell::RefCell;
use std::hint::black_box;

use anyhow::{Result, ensure};
use memo_benches::heap::peak_of;
use memo_benches::table::{Row, Target};
use memo_runtime::memoize;
use redis::cmd;

use crate::server::{STORE, Server, connect};
use crate::workload::{figure, millis, row_in};

const SIZE: usize = 10 << 20;

/// `$wrap` puts the bytes in the function's value, and `$unwrap` takes them out.
macro_rules! written_and_read {
    ($name:literal, $factor:expr, $value:ty, $wrap:expr, $unwrap:expr) => {{
        #[memoize(store = STORE, name = $name, capacity = 0, skip(bytes), handle)]
        fn stored(bytes: &[u8]) -> $value {
            $wrap(bytes.to_vec())
        }

        let bytes: Vec<u8> = (0..SIZE).map(|at| (at % 251) as u8).collect();
        let connection = RefCell::new(connect()?);
        let ours = || {
            stored::clear().expect("the server is up");
            millis(|| {
                drop(black_box(stored(&bytes)));
                let read: Vec<u8> = $unwrap(stored(&[]));
                assert!(read == bytes);
            })
        };
        let bare = || {
            let connection = &mut *connection.borrow_mut();
            millis(|| {
                cmd("SET").arg("bytes").arg(&bytes.to_vec()).exec(connection).expect("it is up");
                assert!(
                    cmd("GET").arg("bytes").query::<Vec<u8>>(connection).expect("it is up")
                        == bytes
                );
            })
        };
        let name = concat!("Redis, 10 MiB written and read, ", $name);
        let time = row_in("ms", name, $factor, [&ours, &bare])?;
        let peak = peak_of(|| _ = ours()) / SIZE as f64;
        ensure!(stored::stats().store_errors == 0, "the store failed: {:?}", stored::stats());
        [time, figure(&format!("{name}, peak heap"), "times its size", Target::AtMost(4.0), peak)]
    }};
}

pub fn rows() -> Result<Vec<Row>> {
    let _server = Server::start()?;
    Ok([
        written_and_read!("Vec<u8>", Some(3.0), Vec<u8>, Vec::from, Vec::<u8>::from),
        // serde serializes these bytes one at a time.
        written_and_read!("in an Option", None, Option<Vec<u8>>, Some, Option::<Vec<u8>>::unwrap),
    ]
    .concat())
}
