//! A certificate's subject as text.

use rustls::pki_types::CertificateDer;
use x509_cert::attr::AttributeTypeAndValue;
use x509_cert::der::{Any, Encode, Tag, Tagged};

use super::certificate::CertificateFields;

/// The names that OpenSSL prints for these attribute types.
const SHORT_NAMES: &[(&str, &str)] = &[
    ("2.5.4.3", "CN"),
    ("2.5.4.4", "SN"),
    ("2.5.4.5", "serialNumber"),
    ("2.5.4.6", "C"),
    ("2.5.4.7", "L"),
    ("2.5.4.8", "ST"),
    ("2.5.4.9", "street"),
    ("2.5.4.10", "O"),
    ("2.5.4.11", "OU"),
    ("2.5.4.12", "title"),
    ("2.5.4.13", "description"),
    ("2.5.4.15", "businessCategory"),
    ("2.5.4.17", "postalCode"),
    ("2.5.4.41", "name"),
    ("2.5.4.42", "GN"),
    ("2.5.4.43", "initials"),
    ("2.5.4.44", "generationQualifier"),
    ("2.5.4.46", "dnQualifier"),
    ("2.5.4.65", "pseudonym"),
    ("2.5.4.97", "organizationIdentifier"),
    ("0.9.2342.19200300.100.1.1", "UID"),
    ("0.9.2342.19200300.100.1.25", "DC"),
    ("1.2.840.113549.1.9.1", "emailAddress"),
];

/// Formats the subject by RFC 4514, like nginx's `$ssl_client_s_dn`. The result is printable ASCII,
/// so it can be a header's value.
pub(crate) fn subject_of(certificate: &CertificateDer) -> Option<String> {
    let mut parts = Vec::new();
    for part in CertificateFields::parse(certificate)?.subject.iter_rdn() {
        let mut attributes = part.iter().map(attribute_text).collect::<Option<Vec<_>>>()?;
        attributes.reverse();
        parts.push(attributes.join("+"));
    }
    parts.reverse();
    Some(parts.join(","))
}

fn attribute_text(attribute: &AttributeTypeAndValue) -> Option<String> {
    let oid = attribute.oid.to_string();
    let name = SHORT_NAMES.iter().find(|(known, _)| *known == oid).map(|(_, name)| *name);
    if let (Some(name), Some(text)) = (name, decode(&attribute.value)) {
        return Some(format!("{name}={}", escape(&text)));
    }
    let hex: String =
        attribute.value.to_der().ok()?.iter().map(|byte| format!("{byte:02X}")).collect();
    Some(format!("{}=#{hex}", name.unwrap_or(&oid)))
}

fn decode(value: &Any) -> Option<String> {
    match value.tag() {
        Tag::Utf8String => String::from_utf8(value.value().to_vec()).ok(),
        Tag::PrintableString | Tag::Ia5String | Tag::NumericString | Tag::TeletexString => {
            Some(value.value().iter().copied().map(char::from).collect())
        }
        Tag::BmpString => {
            let (pairs, []) = value.value().as_chunks() else { return None };
            char::decode_utf16(pairs.iter().copied().map(u16::from_be_bytes))
                .map(Result::ok)
                .collect()
        }
        _ => None,
    }
}

fn escape(text: &str) -> String {
    let escaped = text.bytes().enumerate().map(|(index, byte)| match char::from(byte) {
        c @ (',' | '+' | '"' | '\\' | '<' | '>' | ';') => format!("\\{c}"),
        c @ ('#' | ' ') if index == 0 => format!("\\{c}"),
        ' ' if index + 1 == text.len() => "\\ ".to_owned(),
        c @ ' '..='~' => c.to_string(),
        _ => format!("\\{byte:02X}"),
    });
    escaped.collect()
}

#[cfg(test)]
mod tests {
    use rcgen::{CertificateParams, DistinguishedName, DnType, DnValue, KeyPair};

    use super::*;

    fn subject(attributes: Vec<(DnType, DnValue)>) -> String {
        let mut params = CertificateParams::default();
        params.distinguished_name = DistinguishedName::new();
        attributes
            .into_iter()
            .for_each(|(kind, value)| params.distinguished_name.push(kind, value));
        subject_of(params.self_signed(&KeyPair::generate().unwrap()).unwrap().der()).unwrap()
    }

    /// The texts are those of `openssl x509 -subject -nameopt RFC2253`.
    #[test]
    fn a_subject_is_written_last_part_first_and_escaped() {
        let whole = subject(vec![
            (DnType::CountryName, DnValue::PrintableString("DE".try_into().unwrap())),
            (DnType::OrganizationName, "Shop, Inc.".into()),
            (DnType::CustomDnType(vec![1, 2, 3, 4]), "x".into()),
            (DnType::CommonName, DnValue::BmpString("Zoë".try_into().unwrap())),
        ]);
        assert_eq!(whole, r"CN=Zo\C3\AB,1.2.3.4=#0C0178,O=Shop\, Inc.,C=DE");
        for (name, text) in [
            ("#a#b ", r"CN=\#a#b\ "),
            (" a+O=b;<c>", r"CN=\ a\+O=b\;\<c\>"),
            ("a\r\n\"b\\", r#"CN=a\0D\0A\"b\\"#),
        ] {
            assert_eq!(subject(vec![(DnType::CommonName, name.into())]), text);
        }
        assert_eq!(subject(Vec::new()), "");
        assert_eq!(subject_of(&b"not a certificate"[..].into()), None);
    }
}
