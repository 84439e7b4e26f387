//! The hosts(5) file.

use std::collections::HashMap;

use super::answer::Addresses;

pub(crate) struct Hosts(HashMap<String, Addresses>);

impl Hosts {
    /// Skips the lines that do not start with an address.
    pub(crate) fn parse(text: &str) -> Self {
        let mut hosts = HashMap::<_, Addresses>::new();
        for line in text.trim_start_matches('\u{feff}').lines() {
            let mut words = line.split('#').next().unwrap_or(line).split_whitespace();
            let Some(Ok(ip)) = words.next().map(str::parse) else { continue };
            for name in words {
                hosts.entry(normalized(name)).or_default().insert(ip);
            }
        }
        Self(hosts)
    }

    pub(crate) fn addresses(&self, name: &str) -> Addresses {
        self.0.get(&normalized(name)).cloned().unwrap_or_default()
    }
}

fn normalized(name: &str) -> String {
    name.trim_end_matches('.').to_ascii_lowercase()
}

#[test]
fn a_name_has_the_addresses_of_all_its_lines_in_any_case() {
    let hosts = Hosts::parse("127.0.0.2 a App # b\nnonsense app\n#127.0.0.3 app\n::1\tapp.\r\n");
    assert_eq!(format!("{:?}", hosts.addresses("APP.")), "{127.0.0.2, ::1}");
    assert!(hosts.addresses("b").is_empty());
}
