//! Certificates, and the few fields that Ringway reads from them.

use std::path::PathBuf;
use std::sync::Arc;

use rustls::CertificateError;
use rustls::pki_types::{SubjectPublicKeyInfoDer, UnixTime};
use rustls::sign::CertifiedKey;
use x509_parser::prelude::{GeneralName, parse_x509_certificate};

/// A certificate chain with its private key, which a listener or a pool presents to its peers.
#[derive(Clone)]
pub struct Certificate {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// The end of its validity, in seconds since 1970.
    pub expires: i64,
    pub names: Vec<String>,
    pub certified: Arc<CertifiedKey>,
}

#[derive(Debug)]
pub struct CertificateFields {
    pub public_key: SubjectPublicKeyInfoDer<'static>,
    /// The DNS names in lower case, or `None` if there is no subjectAltName extension.
    pub names: Option<Vec<String>>,
    not_before: u64,
    pub not_after: u64,
}

impl CertificateFields {
    pub fn parse(der: &[u8]) -> Option<Self> {
        let (_, fields) = parse_x509_certificate(der).ok()?;
        let dns_name = |name: &GeneralName| match name {
            GeneralName::DNSName(name) => Some(name.to_ascii_lowercase()),
            _ => None,
        };
        let names = match fields.subject_alternative_name() {
            Ok(found) => {
                found.map(|it| it.value.general_names.iter().filter_map(dns_name).collect())
            }
            Err(_) => Some(Vec::new()),
        };
        Some(Self {
            public_key: fields.subject_pki.raw.to_vec().into(),
            names,
            not_before: fields.validity().not_before.timestamp().try_into().unwrap_or(0),
            not_after: fields.validity().not_after.timestamp().try_into().unwrap_or(0),
        })
    }

    pub fn check_dates(&self, now: UnixTime) -> Result<(), CertificateError> {
        match now.as_secs() {
            now if now < self.not_before => Err(CertificateError::NotValidYet),
            now if now > self.not_after => Err(CertificateError::Expired),
            _ => Ok(()),
        }
    }
}
