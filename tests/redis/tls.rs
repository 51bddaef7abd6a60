//! Servers that speak TLS.

use std::fs;
use std::process::Command;

use memo_runtime::store::Redis;

use crate::server::{PASSWORD, Server};
use crate::shared::{Folder, HANG, Process};

/// A new self-signed certificate for 127.0.0.1, and its key, as files.
struct Identity {
    certificate: String,
    key: String,
    _folder: Folder,
}

impl Identity {
    fn new() -> Self {
        let folder = Folder::new();
        let (key, certificate) = (folder.file("key.pem"), folder.file("certificate.pem"));
        let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test \
            -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE";
        let mut openssl = Command::new("openssl");
        openssl.args(request.split(' ')).args(["-keyout", &key, "-out", &certificate]);
        assert!(openssl.output().expect("this test needs `openssl`").status.success());
        Self { certificate, key, _folder: folder }
    }

    /// Starts a server that has this identity, and returns it with its TLS URL.
    fn serve(&self, options: &str) -> (Server, String) {
        let Self { certificate, key, .. } = self;
        let server = Server::with(&format!(
            "--tls-port|SPARE|--tls-key-file|{key}|--tls-cert-file|{certificate}|{options}"
        ));
        let url = format!("rediss://:{PASSWORD}@127.0.0.1:{}", server.spare);
        (server, url)
    }
}

fn pem(path: &str) -> String {
    fs::read_to_string(path).unwrap()
}

#[test]
fn tls_needs_a_trusted_certificate() {
    let identity = Identity::new();
    let (_server, url) = identity.serve("--tls-auth-clients|no");
    let store = [url];
    let trusting = || Process::with(&store, &[("SSL_CERT_FILE", &identity.certificate)]);
    trusting().runs("get key", "private");
    assert_eq!(trusting().ask("get key"), "private");
    Process::start(&store).does_without();
}

#[test]
fn a_server_that_asks_for_a_certificate_takes_only_the_right_one() {
    let [server, client, stranger] = [(); 3].map(|()| Identity::new());
    let (_server, url) = server.serve(&format!("--tls-ca-cert-file|{}", client.certificate));
    let trusting =
        |root: &Identity| Redis::new(&url).timeout(HANG).root_certificate(pem(&root.certificate));
    let showing = |store: Redis, own: &Identity| {
        store.client_certificate(pem(&own.certificate), pem(&own.key)).check()
    };
    showing(trusting(&server), &client).unwrap();
    assert!(trusting(&server).check().is_err());
    assert!(showing(trusting(&server), &stranger).is_err());
    assert!(showing(trusting(&stranger), &client).is_err());
    assert!(showing(Redis::new(&url).timeout(HANG), &client).is_err());
}

#[test]
fn a_mistake_in_the_certificates_is_named_and_the_key_is_not() {
    let identity = Identity::new();
    let (server, url) = identity.serve("--tls-auth-clients|no");
    let (certificate, key) = (pem(&identity.certificate), pem(&identity.key));
    let store = || Redis::new(&url).timeout(HANG);
    for (store, problem) in [
        (Redis::new(server.url()).root_certificate(&certificate), "rediss://"),
        (store().root_certificate(&identity.certificate), "`root_certificate`"),
        (store().client_certificate(&key, &certificate), "`client_certificate`"),
        (store().client_certificate(&certificate, key.replace('\n', " ")), "not valid PEM"),
    ] {
        let shown = format!("{store:?} {}", store.check().unwrap_err());
        assert!(shown.contains(problem), "{shown}");
        assert!(!shown.contains(key.lines().nth(1).unwrap()), "{shown}");
    }
}
