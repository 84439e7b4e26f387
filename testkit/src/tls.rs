//! Certificates made for one test, and both ends of a TLS connection.

use std::io;
use std::path::Path;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig, SupportedProtocolVersion};
use tempfile::TempDir;
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::{Backend, Ringway, config, soon};

pub const CERTIFICATES: &str = "certificates = [{ cert = \"site.pem\", key = \"site.key\" }]";

/// Ringway with TLS listeners, in front of the backend `a`.
pub struct Site {
    pub root: Authority,
    pub backend: Backend,
    pub ringway: Ringway,
    pub config: String,
}

impl Site {
    /// `listener` writes certificates into the directory, and returns the listener's settings.
    pub async fn start(listener: impl FnOnce(&Authority, &Path) -> String) -> Self {
        let directory = TempDir::new().unwrap();
        let root = Authority::new("root", None);
        let backend = Backend::start("a");
        let config = config(&listener(&root, directory.path()), &Backend::upstreams([&backend]));
        Self { root, backend, ringway: Ringway::start_in(directory, &config).await, config }
    }
}

pub struct Authority(pub CertifiedIssuer<'static, KeyPair>);

pub struct Leaf {
    pub certificate: rcgen::Certificate,
    pub key: KeyPair,
}

impl Authority {
    /// A root, or an intermediate under `parent`.
    pub fn new(name: &str, parent: Option<&Self>) -> Self {
        let (mut params, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let issuer = match parent {
            Some(parent) => CertifiedIssuer::signed_by(params, key, &parent.0),
            None => CertifiedIssuer::self_signed(params, key),
        };
        Self(issuer.unwrap())
    }

    pub fn issue(&self, name: &str) -> Leaf {
        self.issue_for(name, KeyPair::generate().unwrap())
    }

    pub fn issue_for(&self, name: &str, key: KeyPair) -> Leaf {
        let params = CertificateParams::new([name.to_owned()]).unwrap();
        Leaf { certificate: params.signed_by(&key, &self.0).unwrap(), key }
    }

    /// Writes `ca.pem`.
    pub fn write(&self, directory: &Path) {
        std::fs::write(directory.join("ca.pem"), self.0.pem()).unwrap();
    }
}

impl Leaf {
    /// As `openssl req -x509` makes it: marked as an authority's.
    pub fn self_signed(names: &[&str], key: KeyPair) -> Self {
        let names: Vec<String> = names.iter().map(|&name| name.to_owned()).collect();
        let mut params = CertificateParams::new(names).unwrap();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self { certificate: params.self_signed(&key).unwrap(), key }
    }

    /// Writes a new self-signed certificate for `name` where [`CERTIFICATES`] looks for it.
    pub fn write_new(directory: &Path, name: &str) -> Self {
        let issued = rcgen::generate_simple_self_signed([name.to_owned()]).unwrap();
        let leaf = Self { certificate: issued.cert, key: issued.signing_key };
        leaf.write(directory, "site");
        leaf
    }

    /// A client that trusts this self-signed certificate alone.
    pub fn client(&self, http2: bool) -> TlsConnector {
        connector(self.certificate.der(), rustls::ALL_VERSIONS, http2, None)
    }

    pub fn chain(&self) -> Vec<CertificateDer<'static>> {
        vec![self.certificate.der().clone()]
    }

    pub fn private_key(&self) -> PrivateKeyDer<'static> {
        self.key.serialize_der().try_into().unwrap()
    }

    /// Writes `STEM.pem` and `STEM.key`, and returns their entry in `certificates`.
    pub fn write(&self, directory: &Path, stem: &str) -> String {
        std::fs::write(directory.join(format!("{stem}.pem")), self.certificate.pem()).unwrap();
        std::fs::write(directory.join(format!("{stem}.key")), self.key.serialize_pem()).unwrap();
        format!("{{ cert = \"{stem}.pem\", key = \"{stem}.key\" }}")
    }
}

/// The server's side of TLS, with `leaf` as its certificate.
pub fn tls_server(leaf: &Leaf, http2: bool) -> TlsAcceptor {
    let builder = ServerConfig::builder_with_provider(default_provider().into());
    let builder = builder.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let mut server = builder.with_single_cert(leaf.chain(), leaf.private_key()).unwrap();
    server.alpn_protocols = vec![alpn(http2)];
    Arc::new(server).into()
}

fn alpn(http2: bool) -> Vec<u8> {
    if http2 { "h2" } else { "http/1.1" }.into()
}

type Versions<'a> = &'a [&'static SupportedProtocolVersion];

/// A client that trusts `authority` alone.
pub fn tls_client(authority: &Authority, versions: Versions, http2: bool) -> TlsConnector {
    connector(authority.0.der(), versions, http2, None)
}

/// An HTTP/1 client that presents `own` when the server asks for a certificate.
pub fn mutual_tls_client(
    authority: &Authority,
    versions: Versions,
    own: Option<&Leaf>,
) -> TlsConnector {
    connector(authority.0.der(), versions, false, own)
}

fn connector(
    root: &CertificateDer,
    versions: Versions,
    http2: bool,
    own: Option<&Leaf>,
) -> TlsConnector {
    let mut roots = RootCertStore::empty();
    roots.add(root.clone()).unwrap();
    let builder = ClientConfig::builder_with_provider(default_provider().into());
    let builder = builder.with_protocol_versions(versions).unwrap().with_root_certificates(roots);
    let mut client = match own {
        Some(own) => builder.with_client_auth_cert(own.chain(), own.private_key()).unwrap(),
        None => builder.with_no_client_auth(),
    };
    client.alpn_protocols = vec![alpn(http2)];
    Arc::new(client).into()
}

pub async fn handshake(
    client: &TlsConnector,
    socket: TcpStream,
    name: &'static str,
) -> io::Result<TlsStream<TcpStream>> {
    soon("the TLS handshake", client.connect(name.try_into().unwrap(), socket)).await
}
