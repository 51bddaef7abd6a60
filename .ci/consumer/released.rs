// Appended to the store tests' program, so that it builds against the first release.

trait LaterMethods: Sized {
    fn grace(self, _: Duration) -> Self {
        self
    }

    fn sentinel(_: &[String], _: &str) -> Self {
        panic!("the first release has no sentinels")
    }
}

impl LaterMethods for Sqlite {}
impl LaterMethods for Redis {}
