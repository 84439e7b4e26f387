//! Reads cookies.

use http::{HeaderMap, header};

use crate::pool::{PinToken, PoolSnapshot, ResolvedPin};

/// The value of every cookie called `name`, over all `Cookie` fields.
pub(crate) fn values<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a [u8]> {
    let lines = headers.get_all(header::COOKIE).into_iter();
    lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';')).filter_map(move |pair| {
        let rest = pair.trim_ascii().strip_prefix(name.as_bytes())?;
        Some(rest.trim_ascii_start().strip_prefix(b"=")?.trim_ascii_start())
    })
}

pub(crate) fn pin_of(headers: &HeaderMap, pool: &PoolSnapshot) -> Option<ResolvedPin> {
    let cookie = &pool.config().pin.as_ref()?.cookie;
    pool.choose_pin(values(headers, cookie).filter_map(PinToken::parse))
}

/// The member that the request is pinned to.
pub(crate) fn pinned_member(headers: &HeaderMap, pool: &PoolSnapshot) -> Option<usize> {
    pool.members.position(&pin_of(headers, pool)?.holder?.name)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_cookie_is_found_among_any_others(
            before in proptest::string::bytes_regex("(?-u)[ a-r;=\"\\x80-\\xff]{0,40}").unwrap(),
            value in "[a-z=\"]{0,40}",
        ) {
            let mut headers = HeaderMap::new();
            let line = [&before[..], b";xsid=1; sid2=2; sid=", value.as_bytes(), b" ;sid"].concat();
            headers.append(header::COOKIE, before.try_into().unwrap());
            headers.append(header::COOKIE, line.try_into().unwrap());
            prop_assert_eq!(values(&headers, "sid").collect::<Vec<_>>(), [value.as_bytes()]);
            prop_assert_eq!(PinToken::parse(value.as_bytes()), None);
        }
    }
}
