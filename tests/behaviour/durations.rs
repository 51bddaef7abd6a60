//! Every way to write a duration, and when options are evaluated.

use std::time::Duration;

use memo_runtime::{ManualClock, memoize};

use crate::run;
use crate::support::{Log, NANOSECOND, secs};

const HOUR: Duration = secs(3600);

macro_rules! lifetimes {
    ($($name:ident: $written:expr => $meaning:expr;)*) => {$(
        #[test]
        fn $name() {
            static CLOCK: ManualClock = ManualClock::new();
            #[memoize(ttl = $written, clock = &CLOCK)]
            fn f() -> usize {
                run!()
            }
            let runs = [Duration::ZERO, $meaning - NANOSECOND, NANOSECOND].map(|step| {
                CLOCK.advance(step);
                f()
            });
            assert_eq!(runs, [1, 1, 2]);
        }
    )*};
}

lifetimes! {
    milliseconds: "250ms" => Duration::from_millis(250);
    seconds: "90s" => secs(90);
    minutes: "5m" => secs(300);
    several_units: "1h 30m" => secs(5400);
    days: "7d" => 168 * HOUR;
    whole_seconds: 60 => secs(60);
    whole_seconds_with_separators: 86_400 => 24 * HOUR;
    a_constant: HOUR => HOUR;
    a_call: Duration::from_micros(1500) => Duration::from_micros(1500);
    arithmetic: 2 * HOUR + secs(1) => secs(7201);
}

#[test]
fn settings_are_evaluated_once_on_first_use() {
    static READ: Log<&str> = Log::new();
    fn setting<T>(name: &'static str, value: T) -> T {
        READ.push(name);
        value
    }
    #[memoize(ttl = setting("ttl", HOUR), capacity = setting("capacity", 1))]
    fn f(_n: u8) -> usize {
        run!()
    }
    assert!(READ.take().is_empty());
    assert_eq!([0, 0, 1, 0].map(f), [1, 1, 2, 3]);
    let mut read = READ.take();
    read.sort_unstable();
    assert_eq!(read, ["capacity", "ttl"]);
}
