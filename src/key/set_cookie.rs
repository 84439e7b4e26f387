//! Reads a response's `Set-Cookie` lines.

use std::time::SystemTime;

use http::{HeaderMap, header};

pub(crate) struct SetCookie<'a> {
    pub value: &'a [u8],
    attributes: &'a [u8],
}

/// Returns the lines that set or delete a cookie called `name`, in their order.
pub(crate) fn named<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = SetCookie<'a>> {
    headers.get_all(header::SET_COOKIE).into_iter().filter_map(move |line| {
        let mut halves = line.as_bytes().splitn(2, |&byte| byte == b';');
        let rest = halves.next()?.trim_ascii().strip_prefix(name.as_bytes())?;
        let value = rest.trim_ascii_start().strip_prefix(b"=")?.trim_ascii_start();
        Some(SetCookie { value, attributes: halves.next().unwrap_or_default() })
    })
}

impl SetCookie<'_> {
    /// Whether the line has no value or has expired. `Max-Age` overrides `Expires` (RFC 6265,
    /// section 5.3).
    pub(crate) fn is_deletion(&self) -> bool {
        let max_age = self.attribute("max-age").and_then(|age| age.parse::<i64>().ok());
        let has_expired = || self.attribute("expires").is_some_and(is_past);
        matches!(self.value, b"" | b"\"\"") || max_age.map_or_else(has_expired, |age| age <= 0)
    }

    fn attribute(&self, wanted: &str) -> Option<&str> {
        self.attributes.rsplit(|&byte| byte == b';').find_map(|attribute| {
            let (name, value) = str::from_utf8(attribute).ok()?.split_once('=')?;
            name.trim().eq_ignore_ascii_case(wanted).then(|| value.trim())
        })
    }
}

fn is_past(date: &str) -> bool {
    // PHP and Tomcat write `01-Jan-1970`.
    let spaced = date.replace('-', " ");
    match httpdate::parse_http_date(date).or_else(|_| httpdate::parse_http_date(&spaced)) {
        Ok(time) => time <= SystemTime::now(),
        // Browsers read many more formats. A deletion in one of those names a year long past.
        Err(_) => {
            let year =
                spaced.split(' ').find(|word| word.len() == 4 && word.parse::<u16>().is_ok());
            year.is_some_and(|year| year < "2020")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deletion_is_recognized_as_each_framework_writes_it() {
        for (line, is_deletion) in [
            ("sid=", true),
            ("sid=\"\"; Path=/", true),
            ("sid=deleted; max-age=0", true),
            ("sid=x; Max-Age=-1; Expires=Fri, 01 Jan 2100 00:00:00 GMT", true),
            ("sid=x; Expires=Thu, 01-Jan-1970 00:00:10 GMT", true),
            ("sid=x; expires=Mon, 01 Jan 2024 00:00:00 GMT", true),
            ("sid=x; Expires=Mon, 01 Jan 0001 00:00:00 UTC", true),
            ("sid=x; Max-Age=60; Expires=Thu, 01 Jan 1970 00:00:00 GMT", false),
            ("sid=x; Expires=Fri, 01-Jan-2100 00:00:00 GMT", false),
            ("sid=x; Expires=Fri, 01 Jan 2100 00:00:00 +0100", false),
            ("sid=x; Expires=never; Path=/max-age=0", false),
        ] {
            let headers = HeaderMap::from_iter([(header::SET_COOKIE, line.parse().unwrap())]);
            assert_eq!(named(&headers, "sid").next().unwrap().is_deletion(), is_deletion, "{line}");
        }
    }
}
