//! The page on small screens and in the dark.

use serde_json::json;
use testkit::{Backend, Ringway};

use super::page::Page;
use super::pool;

/// The relative luminance of an opaque CSS colour, and the contrast of text on its card.
const MEASURE: &str = "(() => {
    const linear = (c) => (c <= 0.04045 ? c / 12.92 : ((c + 0.055) / 1.055) ** 2.4);
    const luminance = (colour) => {
        const [r, g, b] = colour.match(/[\\d.]+/g).map((c) => linear(c / 255));
        return 0.2126 * r + 0.7152 * g + 0.0722 * b;
    };
    const card = luminance(getComputedStyle(one('.pool')).backgroundColor);
    const contrasts = all('.name, .address, .state, .note, .summary').map((element) => {
        const ratio = (luminance(getComputedStyle(element).color) + 0.05) / (card + 0.05);
        return Math.max(ratio, 1 / ratio);
    });
    return { dark: card < 0.1, legible: Math.min(...contrasts) >= 4.5 };
})()";

#[tokio::test]
async fn the_page_fits_every_width_and_is_legible_in_light_and_dark() {
    let backends = Backend::several(["a", "b", &"long".repeat(75)]);
    backends[2].set_healthy(false);
    let ringway = Ringway::start(&pool(&Backend::upstreams(&backends))).await;
    assert!(!ringway.try_reload(&format!("{} = 1", "wide".repeat(60))).await);
    let page = Page::open(&ringway).await;
    page.enter(".locate input", "alice").await;
    page.mentions(".owner", "Goes to").await;

    let too_wide = "all('html, .pool, .scroller, pre, ol')
        .filter((e) => e.scrollWidth > e.clientWidth).map((e) => e.className || e.tagName)";
    for width in [320, 390, 801, 1153, 1920] {
        page.resize(width).await;
        page.expect("innerWidth", width).await;
        assert_eq!(page.eval(too_wide).await, json!([]), "at {width} pixels");
        assert_eq!(page.eval("texts('.keys, .target, .requests').length").await, 9);
    }

    for scheme in ["light", "dark"] {
        let media = json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] });
        page.browser.devtools("Emulation.setEmulatedMedia", media).await;
        page.expect(MEASURE, json!({ "dark": scheme == "dark", "legible": true })).await;
    }
    let signs = "all('.state').map((state) => getComputedStyle(state, '::before').content)";
    page.expect(signs, ["\"●\"", "\"●\"", "\"✖\u{fe0e}\""]).await;
    page.assert_no_errors_or_outside_requests().await;
}
