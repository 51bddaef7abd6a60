//! The `service` example, as its clients see it.

use std::io::{BufRead, BufReader, Lines, Read, Write};
use std::net::TcpStream;
use std::process::{Child, ChildStdout, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use crate::build::example;

/// The example's `RETRY_AFTER`.
const RETRY_AFTER: Duration = Duration::from_secs(1);
const HANG: Duration = Duration::from_secs(30);

struct Service {
    process: Child,
    output: Lines<BufReader<ChildStdout>>,
    shop: String,
    upstream: String,
}

fn send(address: &str, request: &str, body: &str) -> (u16, String) {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(HANG)).unwrap();
    let headers = format!("Host: {address}\r\nConnection: close\r\nContent-Length: {}", body.len());
    stream.write_all(format!("{request} HTTP/1.1\r\n{headers}\r\n\r\n{body}").as_bytes()).unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.into())
}

impl Service {
    fn start() -> Self {
        let mut process = example("service").arg("--serve").stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(process.stdout.take().unwrap()).lines();
        let mut address = || lines.next().unwrap().unwrap().split_once("//").unwrap().1.to_owned();
        Self { shop: address(), upstream: address(), process, output: lines }
    }

    fn get(&self, path: &str) -> (u16, String) {
        send(&self.shop, &format!("GET {path}"), "")
    }

    fn queries(&self) -> String {
        self.get("/report").1.lines().next().unwrap().into()
    }

    fn attempts(&self) -> u32 {
        send(&self.upstream, "GET /attempts", "").1.parse().unwrap()
    }

    fn tokens(&self) -> u32 {
        send(&self.upstream, "GET /tokens", "").1.parse().unwrap()
    }

    fn power(&self, state: &str) {
        assert_eq!(send(&self.upstream, "PUT /power", state).0, 204);
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

#[test]
fn a_list_makes_one_query_for_its_missing_rows_and_a_write_invalidates() {
    let service = Service::start();
    let list = |ids: &str| service.get(&format!("/products/{ids}")).1;
    assert_eq!(list("2,1,9,2"), "1 tea 350\n2 coffee 420\n");
    assert_eq!(service.queries(), "1 queries for 3 ids");
    assert_eq!([list("9,3,2"), list("1,9")], ["2 coffee 420\n3 cocoa 390\n", "1 tea 350\n"]);
    assert_eq!(service.queries(), "2 queries for 4 ids");

    for (id, product) in [(1, "green tea 375"), (9, "mate 300")] {
        assert_eq!(send(&service.shop, &format!("PUT /products/{id}"), product).0, 204);
    }
    assert_eq!(list("1,2,9"), "1 green tea 375\n2 coffee 420\n9 mate 300\n");

    let too_many = format!("/products/{}", ["7"; 1001].join(","));
    assert_eq!(
        [&too_many, "/products/1,x", "/rates/e%20r"].map(|path| service.get(path).0),
        [400; 3]
    );
    assert_eq!(service.queries(), "3 queries for 6 ids");
}

#[test]
fn an_outage_gets_one_attempt_for_each_key_and_period_and_the_old_rate_is_served() {
    let service = Service::start();
    let first = thread::scope(|scope| {
        let callers = [(); 8].map(|()| scope.spawn(|| service.get("/rates/EUR")));
        callers.map(|caller| caller.join().unwrap().0)
    });
    assert_eq!(first, [200; 8]);

    // Once one attempt has failed, no earlier refresh is left to change the rate.
    service.power("off");
    let (began, before, mut calls) = (Instant::now(), service.attempts(), 0);
    while service.attempts() == before {
        assert!(service.get("/rates/EUR").0 == 200 && began.elapsed() < HANG);
    }
    let old = service.get("/rates/EUR");
    while service.attempts() < before + 5 || calls < 100 {
        assert_eq!((service.get("/rates/EUR"), service.get("/rates/GBP").0), (old.clone(), 502));
        assert!(began.elapsed() < HANG);
        calls += 2;
    }
    let attempts = service.attempts() - before;
    let periods = began.elapsed().div_duration_f64(RETRY_AFTER) as u32 + 1;
    assert!(attempts <= 2 * periods, "{attempts} attempts for {calls} calls in {periods} periods");

    service.power("on");
    while service.get("/rates/EUR") == old || service.get("/rates/GBP").0 != 200 {
        assert!(began.elapsed() < 2 * HANG, "it does not recover");
    }
    assert_eq!((service.get("/rates/EUR").0, service.get("/rates/XXX").0), (200, 404));
}

#[test]
fn a_hundred_requests_that_are_refused_with_one_token_fetch_one_more() {
    let service = Service::start();
    assert_eq!((service.get("/rates/EUR").0, service.tokens()), (200, 1));
    assert_eq!(send(&service.upstream, "DELETE /tokens", "").0, 204);

    // Each asks for another currency, so that no two share a request.
    let letters = || 'A'..='J';
    let paths = letters().flat_map(|a| letters().map(move |b| format!("/rates/X{a}{b}")));
    thread::scope(|scope| {
        for path in paths {
            let service = &service;
            scope.spawn(move || assert_eq!(service.get(&path).0, 404));
        }
    });
    assert_eq!(service.tokens(), 2);
}

#[test]
fn a_closed_account_ends_the_serving_of_old_rates() {
    let service = Service::start();
    assert_eq!(service.get("/rates/EUR").0, 200);
    assert_eq!(send(&service.upstream, "DELETE /account", "").0, 204);
    let began = Instant::now();
    while service.get("/rates/EUR").0 == 200 {
        assert!(began.elapsed() < HANG, "the old rate is still served");
    }
    assert_eq!((service.get("/rates/EUR").0, service.tokens()), (502, 1));
}

#[cfg(unix)]
#[test]
fn an_interrupt_lets_the_refresh_in_progress_finish() {
    let mut service = Service::start();
    let began = Instant::now();
    while service.attempts() < 2 {
        assert!(service.get("/rates/EUR").0 == 200 && began.elapsed() < HANG);
    }
    let interrupt = format!("kill -INT {}", service.process.id());
    assert!(std::process::Command::new("sh").args(["-c", &interrupt]).status().unwrap().success());
    let last_line = service.output.by_ref().last().unwrap().unwrap();
    assert_eq!(last_line, "Stopped with 0 upstream requests in progress");
    assert!(service.process.wait().unwrap().success());
}
