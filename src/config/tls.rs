//! A pool's `tls`, a listener's `certificates` and `client_ca`, and the PEM files that they name.

use std::path::PathBuf;
use std::sync::Arc;

use rustls::ClientConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::sign::CertifiedKey;
use xxhash_rust::xxh3::Xxh3;

use super::address::Address;
use super::protocol::Protocol;
use super::value::{Section, Value};
use crate::tls::{self, Certificate, CertificateFields, ClientVerifier, ServerTls};

const MAX_PEM_BYTES: u64 = 4 << 20;

#[derive(Clone)]
pub(crate) struct UpstreamTls {
    pub ca: Option<PathBuf>,
    /// `None` verifies each upstream against its own host name or IP address.
    pub server_name: Option<ServerName<'static>>,
    /// The client certificate for upstreams that ask for one.
    pub identity: Option<Certificate>,
    roots_digest: u64,
    http1: Arc<ClientConfig>,
    http2: Arc<ClientConfig>,
}

/// Two settings are equal when a connection made under one may be reused under the other.
impl PartialEq for UpstreamTls {
    fn eq(&self, other: &Self) -> bool {
        let [own, others] = [self, other].map(|tls| Some(&tls.identity.as_ref()?.certified.cert));
        self.server_name == other.server_name
            && self.roots_digest == other.roots_digest
            && own == others
    }
}

impl UpstreamTls {
    pub(crate) fn client(&self, protocol: Protocol) -> Arc<ClientConfig> {
        match protocol {
            Protocol::Http1 => self.http1.clone(),
            Protocol::Http2 => self.http2.clone(),
        }
    }

    /// For a connection to the store or the Kubernetes API at `address`. It offers no protocol.
    pub(crate) fn for_service(
        &self,
        address: &Address,
    ) -> Option<(Arc<ClientConfig>, ServerName<'static>)> {
        let mut config = ClientConfig::clone(&self.http1);
        config.alpn_protocols.clear();
        let name = match address {
            Address::Ip(address) => address.ip().into(),
            Address::Host(name) => name.host.trim_end_matches('.').to_owned().try_into().ok()?,
            Address::Unix(_) => return None,
        };
        Some((config.into(), name))
    }

    pub(super) fn read(value: Value) -> Option<Self> {
        let table = value.table(&["ca", "server_name", "cert", "key"])?;
        let server_name = table.optional("server_name", |value| {
            value.parse(|text| {
                ServerName::try_from(text.to_ascii_lowercase())
                    .map_err(|_| format!("{text:?} is not a host name; write it without a port"))
            })
        });
        let identity = table.get("cert").or(table.get("key")).and_then(|_| read_identity(&table));
        Self::new(value, table.get("ca"), server_name, identity)
    }

    /// Returns settings that trust the roots in `ca`, or the system's if there is no `ca`.
    pub(super) fn trusting(value: Value, ca: Option<Value>) -> Option<Self> {
        Self::new(value, ca, None, None)
    }

    /// Returns settings that trust the certificates in `pem`, unless it has no usable one.
    pub(super) fn trusting_pem(pem: &[u8]) -> Option<Self> {
        let roots: Vec<_> = CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>().ok()?;
        Self::with_roots(roots, None, None, None)
    }

    fn new(
        value: Value,
        ca: Option<Value>,
        server_name: Option<ServerName<'static>>,
        identity: Option<Certificate>,
    ) -> Option<Self> {
        let certificates = match ca {
            Some(file) => read_certificates(file)?,
            None => rustls_native_certs::load_native_certs().certs,
        };
        let ca = ca.and_then(Value::path);
        Self::with_roots(certificates, ca, server_name, identity).or_else(|| {
            value.refuse("no usable root certificate was found; set `ca` to a PEM file")
        })
    }

    fn with_roots(
        certificates: Vec<CertificateDer<'static>>,
        ca: Option<PathBuf>,
        server_name: Option<ServerName<'static>>,
        identity: Option<Certificate>,
    ) -> Option<Self> {
        let mut digest = Xxh3::new();
        certificates.iter().for_each(|certificate| digest.update(certificate));
        let listed = if ca.is_some() { certificates.clone() } else { Vec::new() };
        let client = tls::client_config(certificates, listed, identity.as_ref())?;
        let [http1, http2] = [tls::ALPN_HTTP1, tls::ALPN_HTTP2].map(|alpn| {
            let mut client = client.clone();
            client.alpn_protocols = vec![alpn.to_vec()];
            Arc::new(client)
        });
        Some(Self { ca, server_name, identity, roots_digest: digest.digest(), http1, http2 })
    }
}

pub(super) fn read_server(certificates: Value, client_ca: Option<Value>) -> Option<ServerTls> {
    let identities = certificates.list(|item| read_identity(&item.table(&["cert", "key"])?));
    let verifier = match client_ca {
        Some(file) => match ClientVerifier::new(read_certificates(file)?) {
            Some(verifier) => Some(Arc::new(verifier)),
            None => return refuse_file(file, "has no usable certificate"),
        },
        None => None,
    };
    let tls = ServerTls::new(identities?, client_ca.and_then(Value::path), verifier);
    certificates.accept(tls.map_err(|error| format!("no session tickets: {error}")))
}

/// Reads the files that the table's `cert` and `key` name.
fn read_identity(table: &Section) -> Option<Certificate> {
    let chain = table.required("cert", "\"site.pem\"").and_then(read_certificates);
    let private = table.required("key", "\"site.key\"").and_then(read_key)?;
    let chain = chain?;
    let cert = table.optional("cert", Value::path)?;
    let key = table.optional("key", Value::path)?;
    let [cert_name, key_name] = [cert.display(), key.display()];

    let Some(leaf) = CertificateFields::parse(&chain[0]) else {
        return table.at.refuse(format!("the first certificate in {cert_name} is damaged"));
    };
    if leaf.check_dates(UnixTime::now()).is_err() {
        table.at.warn(format!("{cert_name} has expired or is not valid yet"));
    }
    let expires = leaf.not_after.cast_signed();
    let names = leaf.names.unwrap_or_default();
    match CertifiedKey::from_der(chain, private, &default_provider()).map(Arc::new) {
        Ok(certified) => Some(Certificate { cert, key, expires, names, certified }),
        Err(rustls::Error::InconsistentKeys(_)) => table.at.refuse(format!(
            "the key {key_name} does not match the certificate {cert_name}; \
             use the certificate's own key, and put it first in a chain"
        )),
        Err(error) => table.at.refuse(format!(
            "{key_name} and {cert_name} cannot be used ({error}); use an X.509 v3 certificate \
             with an ECDSA or Ed25519 key, or an RSA key of at least 2048 bits"
        )),
    }
}

fn read_key(file: Value) -> Option<PrivateKeyDer<'static>> {
    let problem = "has no readable private key; use a PEM file without a passphrase";
    let key = PrivateKeyDer::from_pem_slice(&file.file_contents(MAX_PEM_BYTES)?);
    key.ok().or_else(|| refuse_file(file, problem))
}

/// Returns at least one certificate.
fn read_certificates(file: Value) -> Option<Vec<CertificateDer<'static>>> {
    let pem = file.file_contents(MAX_PEM_BYTES)?;
    match CertificateDer::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() => Some(certificates),
        _ => {
            refuse_file(file, "has no readable certificate; use a PEM file with BEGIN CERTIFICATE")
        }
    }
}

fn refuse_file<T>(file: Value, problem: &str) -> Option<T> {
    file.refuse(format!("{} {problem}", file.path()?.display()))
}
