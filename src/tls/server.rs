//! Accepts TLS connections from clients.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

use rustls::crypto::aws_lc_rs::Ticketer;
use rustls::server::{
    Acceptor, ClientHello, NoServerSessionStorage, ProducesTickets, ResolvesServerCert,
};
use rustls::sign::CertifiedKey;
use rustls::{NamedGroup, ServerConfig};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;

use super::algorithms::{
    self, ALPN_HTTP1, ALPN_HTTP2, PROVIDER_FITS, leads_with_chacha, leads_with_p384,
};
use super::certificate::Certificate;
use super::verify::ClientVerifier;

/// The process has one source of session tickets, so that a session resumes on any worker and after
/// a reload. It rotates its own keys.
static TICKETER: LazyLock<Result<Arc<dyn ProducesTickets>, rustls::Error>> =
    LazyLock::new(Ticketer::new);

pub(crate) struct ServerTls {
    /// This serves nearly all clients. It lacks P-384, because rustls would choose that for any
    /// client that lists it, and a client that sent a key share for another group would need a
    /// second round trip.
    config: Arc<ServerConfig>,
    /// This serves clients that list ChaCha20 first, as those without AES instructions do.
    for_chacha: Arc<ServerConfig>,
    for_p384: Arc<ServerConfig>,
    pub certificates: Vec<Certificate>,
    pub client_ca: Option<PathBuf>,
}

impl ServerTls {
    /// Makes the handshake that is cheapest for this client.
    pub(crate) async fn accept<S>(&self, socket: S) -> io::Result<TlsStream<S>>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let started = LazyConfigAcceptor::new(Acceptor::default(), socket).await?;
        let config = match started.client_hello() {
            hello if leads_with_p384(&hello) => &self.for_p384,
            hello if leads_with_chacha(&hello) => &self.for_chacha,
            _ => &self.config,
        };
        started.into_stream(config.clone()).await
    }

    /// `verifier` checks clients' certificates against the file `client_ca`.
    pub(crate) fn new(
        certificates: Vec<Certificate>,
        client_ca: Option<PathBuf>,
        verifier: Option<Arc<ClientVerifier>>,
    ) -> Result<Self, rustls::Error> {
        let chooser = Arc::new(BySni::new(&certificates));
        let ticketer = TICKETER.clone()?;
        let build = |has_p384: bool| {
            let mut provider = algorithms::provider();
            provider.kx_groups.retain(|group| has_p384 || group.name() != NamedGroup::secp384r1);
            let builder = ServerConfig::builder_with_provider(provider.into());
            let builder = builder.with_safe_default_protocol_versions().expect(PROVIDER_FITS);
            let builder = match &verifier {
                Some(verifier) => builder.with_client_cert_verifier(verifier.clone()),
                None => builder.with_no_client_auth(),
            };
            let mut config = builder.with_cert_resolver(chooser.clone());
            config.alpn_protocols = [ALPN_HTTP2, ALPN_HTTP1, b"http/1.0"].map(Vec::from).to_vec();
            if verifier.is_some() {
                // A resumed session presents no certificate. Its ticket could come from another
                // listener or an earlier `client_ca`, and be renewed long after the certificate has
                // expired.
                config.session_storage = Arc::new(NoServerSessionStorage {});
                config.send_tls13_tickets = 0;
            } else {
                config.ticketer = ticketer.clone();
                // One ticket is enough, since each resumption gives the client a new one.
                config.send_tls13_tickets = 1;
            }
            config
        };
        let for_chacha = Arc::new(build(false));
        let for_p384 = Arc::new(build(true));
        let mut config = ServerConfig::clone(&for_chacha);
        config.ignore_client_order = true;
        Ok(Self { config: Arc::new(config), for_chacha, for_p384, certificates, client_ca })
    }
}

#[derive(Debug)]
struct BySni {
    by_name: HashMap<String, Vec<Arc<CertifiedKey>>>,
    all: Vec<Arc<CertifiedKey>>,
}

impl BySni {
    fn new(certificates: &[Certificate]) -> Self {
        let mut by_name = HashMap::<_, Vec<_>>::new();
        for certificate in certificates {
            for name in &certificate.names {
                by_name.entry(name.clone()).or_default().push(certificate.certified.clone());
            }
        }
        Self { by_name, all: certificates.iter().map(|it| it.certified.clone()).collect() }
    }
}

impl ResolvesServerCert for BySni {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        // A name may have an ECDSA and an RSA certificate: take one that the client can verify.
        let can_verify = |certified: &&Arc<CertifiedKey>| {
            certified.key.choose_scheme(hello.signature_schemes()).is_some()
        };
        let usable = |name: &str| self.by_name.get(name)?.iter().find(can_verify);
        let wildcard = |name: &str| usable(&format!("*.{}", name.split_once('.')?.1));
        let chosen = hello.server_name().and_then(|name| usable(name).or_else(|| wildcard(name)));
        chosen.or_else(|| self.all.iter().find(can_verify)).or(self.all.first()).cloned()
    }
}

#[cfg(test)]
mod tests {
    use rustls::CipherSuite::{TLS13_AES_128_GCM_SHA256, TLS13_CHACHA20_POLY1305_SHA256};
    use rustls::crypto::aws_lc_rs::cipher_suite as suite;
    use rustls::crypto::aws_lc_rs::kx_group::{SECP256R1, SECP384R1, X25519, X25519MLKEM768};
    use rustls::{ClientConfig, HandshakeKind, RootCertStore};
    use tokio_rustls::TlsConnector;

    use super::*;

    #[tokio::test]
    async fn every_client_gets_its_first_group_in_one_round_trip_and_a_cipher_that_suits_it() {
        let issued = rcgen::generate_simple_self_signed(["site.test".to_owned()]).unwrap();
        let key = issued.signing_key.serialize_der().try_into().unwrap();
        let certified =
            CertifiedKey::from_der(vec![issued.cert.der().clone()], key, &algorithms::provider());
        let (cert, key, expires, names) = Default::default();
        let certificate =
            Certificate { cert, key, expires, names, certified: certified.unwrap().into() };
        let tls = ServerTls::new(vec![certificate], None, None).unwrap();
        let mut roots = RootCertStore::empty();
        roots.add(issued.cert.der().clone()).unwrap();

        let (aes128, aes256) = (suite::TLS13_AES_128_GCM_SHA256, suite::TLS13_AES_256_GCM_SHA384);
        let chacha = suite::TLS13_CHACHA20_POLY1305_SHA256;
        for (groups, suites, cipher) in [
            (
                vec![X25519, SECP256R1, SECP384R1],
                [aes256, chacha, aes128],
                TLS13_AES_128_GCM_SHA256,
            ),
            (vec![SECP256R1, SECP384R1], [chacha, aes128, aes256], TLS13_CHACHA20_POLY1305_SHA256),
            (vec![X25519MLKEM768, SECP384R1], [aes128, aes256, chacha], TLS13_AES_128_GCM_SHA256),
            (vec![SECP384R1, X25519], [aes128, aes256, chacha], TLS13_AES_128_GCM_SHA256),
            (vec![SECP384R1], [aes128, aes256, chacha], TLS13_AES_128_GCM_SHA256),
        ] {
            let mut provider = algorithms::provider();
            (provider.kx_groups, provider.cipher_suites) = (groups.clone(), suites.to_vec());
            let builder = ClientConfig::builder_with_provider(provider.into());
            let builder = builder.with_safe_default_protocol_versions().unwrap();
            let client = builder.with_root_certificates(roots.clone()).with_no_client_auth();
            let (near, far) = tokio::net::UnixStream::pair().unwrap();
            let name = "site.test".try_into().unwrap();
            let connecting = TlsConnector::from(Arc::new(client)).connect(name, far);
            let (stream, _) = tokio::try_join!(tls.accept(near), connecting).unwrap();
            let session = stream.get_ref().1;
            assert_eq!(session.handshake_kind(), Some(HandshakeKind::Full), "{groups:?}");
            assert_eq!(session.negotiated_key_exchange_group().unwrap().name(), groups[0].name());
            assert_eq!(session.negotiated_cipher_suite().unwrap().suite(), cipher);
        }
    }
}
