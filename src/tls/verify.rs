//! Verifies peers' certificates. One is accepted if a configured certificate has issued it, or if
//! it is itself configured. rustls alone refuses the self-signed certificates that `openssl req
//! -x509` makes, because they are marked as an authority's.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::sign::SingleCertAndKey;
use rustls::{
    ClientConfig, DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme,
};

use super::algorithms::{PROVIDER_FITS, provider};
use super::certificate::{Certificate, CertificateFields};

#[derive(Debug)]
struct UpstreamVerifier {
    issued: Arc<WebPkiServerVerifier>,
    listed: Listed,
}

#[derive(Debug)]
pub(crate) struct ClientVerifier {
    issued: Arc<dyn ClientCertVerifier>,
    listed: Listed,
}

#[derive(Debug)]
struct Listed {
    certificates: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Listed {
    fn new(certificates: Vec<CertificateDer<'static>>) -> Self {
        Self { certificates, algorithms: provider().signature_verification_algorithms }
    }

    fn find(&self, presented: &CertificateDer) -> Option<CertificateFields> {
        CertificateFields::parse(
            self.certificates.iter().find(|listed| listed[..] == presented[..])?,
        )
    }

    /// Verifies with the public key alone, since rustls cannot parse an X.509 version 1
    /// certificate.
    fn verify_tls13_signature(
        &self,
        message: &[u8],
        presented: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Option<Result<HandshakeSignatureValid, Error>> {
        let key = self.find(presented)?.public_key;
        Some(verify_tls13_signature_with_raw_key(message, &key, signature, &self.algorithms))
    }
}

fn store_of(roots: Vec<CertificateDer<'static>>) -> Arc<RootCertStore> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(roots);
    Arc::new(store)
}

/// The settings for connections to a server whose certificate is issued by one of `roots` or is
/// one of `listed`. Returns `None` if no root is usable.
pub(crate) fn client_config(
    roots: Vec<CertificateDer<'static>>,
    listed: Vec<CertificateDer<'static>>,
    identity: Option<&Certificate>,
) -> Option<ClientConfig> {
    let issued = WebPkiServerVerifier::builder_with_provider(store_of(roots), provider().into());
    let verifier = UpstreamVerifier { issued: issued.build().ok()?, listed: Listed::new(listed) };
    let builder = ClientConfig::builder_with_provider(provider().into());
    let builder = builder.with_safe_default_protocol_versions().expect(PROVIDER_FITS);
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    Some(match identity.map(|identity| SingleCertAndKey::from(identity.certified.clone())) {
        Some(identity) => builder.with_client_cert_resolver(Arc::new(identity)),
        None => builder.with_no_client_auth(),
    })
}

impl ServerCertVerifier for UpstreamVerifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(listed) = self.listed.find(presented) else {
            return self.issued.verify_server_cert(presented, intermediates, name, ocsp, now);
        };
        listed.check_dates(now)?;
        // `openssl req -x509` adds no names unless it is asked to.
        if listed.names.is_some() {
            verify_server_name(&ParsedCertificate::try_from(presented)?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        presented: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.issued.verify_tls12_signature(message, presented, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        presented: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let listed = self.listed.verify_tls13_signature(message, presented, signature);
        listed.unwrap_or_else(|| self.issued.verify_tls13_signature(message, presented, signature))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.issued.supported_verify_schemes()
    }
}

impl ClientVerifier {
    /// Returns `None` if no certificate is usable.
    pub(crate) fn new(listed: Vec<CertificateDer<'static>>) -> Option<Self> {
        let roots = store_of(listed.clone());
        let issued = WebPkiClientVerifier::builder_with_provider(roots, provider().into());
        Some(Self { issued: issued.build().ok()?, listed: Listed::new(listed) })
    }
}

impl ClientCertVerifier for ClientVerifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.issued.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        presented: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let Some(listed) = self.listed.find(presented) else {
            return self.issued.verify_client_cert(presented, intermediates, now);
        };
        listed.check_dates(now)?;
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        presented: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.issued.verify_tls12_signature(message, presented, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        presented: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let listed = self.listed.verify_tls13_signature(message, presented, signature);
        listed.unwrap_or_else(|| self.issued.verify_tls13_signature(message, presented, signature))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.issued.supported_verify_schemes()
    }
}
