//! The status page's files, embedded in the binary.

const HTML: &str = "text/html; charset=utf-8";
const CSS: &str = "text/css; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

/// The content type and text of the file at `path`.
pub(crate) fn asset(path: &str) -> Option<(&'static str, &'static str)> {
    Some(match path {
        "/" => (HTML, include_str!("index.html")),
        "/page.css" => (CSS, include_str!("page.css")),
        "/pool.css" => (CSS, include_str!("pool.css")),
        "/upstreams.css" => (CSS, include_str!("upstreams.css")),
        "/api.js" => (SCRIPT, include_str!("api.js")),
        "/changes.js" => (SCRIPT, include_str!("changes.js")),
        "/condition.js" => (SCRIPT, include_str!("condition.js")),
        "/dom.js" => (SCRIPT, include_str!("dom.js")),
        "/format.js" => (SCRIPT, include_str!("format.js")),
        "/locate.js" => (SCRIPT, include_str!("locate.js")),
        "/main.js" => (SCRIPT, include_str!("main.js")),
        "/pool.js" => (SCRIPT, include_str!("pool.js")),
        "/process.js" => (SCRIPT, include_str!("process.js")),
        "/ring.js" => (SCRIPT, include_str!("ring.js")),
        "/traffic.js" => (SCRIPT, include_str!("traffic.js")),
        "/upstreams.js" => (SCRIPT, include_str!("upstreams.js")),
        _ => return None,
    })
}
