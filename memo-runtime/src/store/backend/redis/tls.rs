//! Hands the user's certificates to the `redis` crate, which sets TLS up.

use redis::{
    Client, ClientTlsConfig, ConnectionAddr, ConnectionInfo, ErrorKind, RedisResult,
    TlsCertificates,
};

/// Certificates and a key, in PEM.
#[derive(Clone, Default)]
pub(super) struct Certificates {
    /// What the store shows to a server that asks for a certificate.
    pub client: Option<ClientTlsConfig>,
    /// The authorities that are trusted in place of the system's.
    pub root: Option<Vec<u8>>,
}

impl Certificates {
    /// Makes a client for `server` that uses these certificates.
    pub fn client_for(&self, server: ConnectionInfo) -> RedisResult<Client> {
        let uses_tls = matches!(server.addr(), ConnectionAddr::TcpTls { .. });
        if uses_tls {
            install_provider();
        }
        if self.client.is_none() && self.root.is_none() {
            return Client::open(server);
        }
        if !uses_tls {
            return invalid("a certificate is set, so the URL must start with rediss://");
        }
        // The `redis` crate would take such text for an empty list of certificates.
        if self.root.as_deref().is_some_and(lacks_certificate) {
            return invalid("`root_certificate` was given no certificate in PEM");
        }
        if self.client.as_ref().is_some_and(|client| lacks_certificate(&client.client_cert)) {
            return invalid("`client_certificate` was given no certificate in PEM");
        }
        let certificates =
            TlsCertificates { client_tls: self.client.clone(), root_cert: self.root.clone() };
        match Client::build_with_tls(server, certificates) {
            Ok(client) => Ok(client),
            // The parser's own message can quote a line of the private key.
            Err(_) => invalid("a certificate or the client's private key is not valid PEM"),
        }
    }
}

fn invalid(problem: &'static str) -> RedisResult<Client> {
    Err((ErrorKind::InvalidClientConfig, problem).into())
}

fn lacks_certificate(pem: &[u8]) -> bool {
    !String::from_utf8_lossy(pem).contains("-----BEGIN CERTIFICATE-----")
}

/// Chooses `ring` for the process, unless the program has chosen a provider. rustls would panic if
/// two providers were compiled in and none was chosen.
fn install_provider() {
    #[allow(deprecated, reason = "`ring` has no post-quantum key exchange, but builds small")]
    let provider = rustls::crypto::ring::default_provider();
    _ = provider.install_default();
}
