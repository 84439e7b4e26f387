//! Certificates, and the few fields that Ringway reads from them.

use std::path::PathBuf;
use std::sync::Arc;

use rustls::CertificateError;
use rustls::pki_types::{SubjectPublicKeyInfoDer, UnixTime};
use rustls::sign::CertifiedKey;
use x509_cert::certificate::{CertificateInner, Raw};
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::name::Name;

/// A certificate chain with its private key, which a listener or a pool presents to its peers.
#[derive(Clone)]
pub(crate) struct Certificate {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// The end of its validity, in seconds since 1970.
    pub expires: i64,
    pub names: Vec<String>,
    pub certified: Arc<CertifiedKey>,
}

#[derive(Debug)]
pub(crate) struct CertificateFields {
    pub subject: Name,
    pub public_key: SubjectPublicKeyInfoDer<'static>,
    /// The DNS names in lower case, or `None` if there is no subjectAltName extension.
    pub names: Option<Vec<String>>,
    not_before: u64,
    pub not_after: u64,
}

impl CertificateFields {
    pub(crate) fn parse(der: &[u8]) -> Option<Self> {
        // The raw profile accepts the overlong serial numbers that some private authorities issue.
        let certificate = CertificateInner::<Raw>::from_der(der).ok()?;
        let fields = certificate.tbs_certificate();
        let dns_name = |name: &GeneralName| match name {
            GeneralName::DnsName(name) => Some(name.as_str().to_ascii_lowercase()),
            _ => None,
        };
        let names = match fields.get_extension::<SubjectAltName>() {
            Ok(found) => found.map(|(_, names)| names.0.iter().filter_map(dns_name).collect()),
            Err(_) => Some(Vec::new()),
        };
        Some(Self {
            subject: fields.subject().clone(),
            public_key: fields.subject_public_key_info().to_der().ok()?.into(),
            names,
            not_before: fields.validity().not_before.to_unix_duration().as_secs(),
            not_after: fields.validity().not_after.to_unix_duration().as_secs(),
        })
    }

    pub(crate) fn check_dates(&self, now: UnixTime) -> Result<(), CertificateError> {
        match now.as_secs() {
            now if now < self.not_before => Err(CertificateError::NotValidYet),
            now if now > self.not_after => Err(CertificateError::Expired),
            _ => Ok(()),
        }
    }
}
