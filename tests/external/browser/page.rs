//! The open page, read and used as an operator would.

use serde_json::{Value, json};
use testkit::{PATIENCE, Ringway};
use tokio::time::{Duration, Instant, sleep};

use super::chromium::Chromium;

/// Helper functions for the tests' scripts. `texts` returns rendered text only.
const PRELUDE: &str = "
    const one = (selector) => document.querySelector(selector);
    const all = (selector) => [...document.querySelectorAll(selector)];
    const texts = (selector) => all(selector).filter((e) => e.checkVisibility()).map((e) => e.textContent);
    const fetches = (path) => performance.getEntriesByType('resource').filter((e) => e.name.includes(path)).length;";

pub struct Page {
    pub browser: Chromium,
}

impl Page {
    /// Returns once the first ring is drawn.
    pub async fn open(ringway: &Ringway) -> Self {
        let page = Self { browser: Chromium::start().await };
        page.resize(1280).await;
        page.browser
            .command("/url", json!({ "url": format!("http://{}/", ringway.admin()) }))
            .await;
        page.expect("all('.band').length > 0", true).await;
        page
    }

    pub async fn resize(&self, width: u32) {
        let size =
            json!({ "width": width, "height": 700, "deviceScaleFactor": 1, "mobile": false });
        self.browser.devtools("Emulation.setDeviceMetricsOverride", size).await;
    }

    /// The value of a JavaScript expression.
    pub async fn eval(&self, expression: &str) -> Value {
        let script = format!("{PRELUDE} return ({expression});");
        self.browser.command("/execute/sync", json!({ "script": script, "args": [] })).await
    }

    /// Waits until `expression` has the value `wanted`.
    pub async fn expect(&self, expression: &str, wanted: impl Into<Value>) {
        let (wanted, deadline) = (wanted.into(), Instant::now() + PATIENCE);
        loop {
            let found = self.eval(expression).await;
            if found == wanted {
                return;
            }
            assert!(Instant::now() < deadline, "{expression} is {found}, not {wanted}");
            sleep(Duration::from_millis(50)).await;
        }
    }

    /// Waits until the visible elements that match `selector` have just these texts.
    pub async fn shows(&self, selector: &str, wanted: &[&str]) {
        self.expect(&format!("texts({})", json!(selector)), wanted).await;
    }

    /// Waits until a visible element that matches `selector` has `text` in it.
    pub async fn mentions(&self, selector: &str, text: &str) {
        let (selector, text) = (json!(selector), json!(text));
        let found =
            format!("texts({selector}).some((t) => t.includes({text})) || texts({selector})");
        self.expect(&found, true).await;
    }

    /// Waits for a whole update that begins after this call.
    pub async fn next_update(&self) {
        self.eval("performance.clearResourceTimings()").await;
        self.expect("fetches('api/status') >= 2", true).await;
    }

    /// Replaces an input's text by key presses.
    pub async fn enter(&self, selector: &str, text: &str) {
        const SELECT_ALL_AND_DELETE: &str = "\u{e009}a\u{e000}\u{e003}";
        let query = json!({ "using": "css selector", "value": selector });
        let element = self.browser.command("/element", query).await;
        let id = element.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        let keys = json!({ "text": format!("{SELECT_ALL_AND_DELETE}{text}") });
        self.browser.command(&format!("/element/{id}/value"), keys).await;
    }

    /// The content policy blocks any request to another origin, and says so on the console.
    pub async fn assert_no_errors_or_outside_requests(&self) {
        assert_eq!(self.browser.command("/se/log", json!({ "type": "browser" })).await, json!([]));
        let outside = "performance.getEntriesByType('resource').map((entry) => entry.name)
            .filter((url) => new URL(url).origin !== location.origin)";
        assert_eq!(self.eval(outside).await, json!([]));
    }
}
