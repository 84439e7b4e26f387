//! Invalid values of the settings for health checks, retries and ejection.

use super::*;

#[tokio::test]
async fn each_is_refused_with_its_mend() {
    for (line, mend) in [
        ("retry_on = ['error']", "is not \"timeout\" or a status"),
        ("retry_on = [200]", "from 400 to 599"),
        ("eject_on = ['5xx']", "is not \"timeout\" or a status"),
        ("eject_on = [600]", "from 400 to 599"),
        ("upstream_idle_timeout = 60", "has no unit"),
        ("health = { port = 0 }", "from 1 to 65535"),
        ("health = { method = 'HEAD' }", "a check with a `path`"),
        ("health = { expect = { status = 200 } }", "a check with a `path`"),
        ("health = { path = '/', method = 'DELETE' }", "OPTIONS"),
        ("health = { path = '/', grpc = '' }", "either `path` or `grpc`"),
        ("health = { path = '/', expect = { status = 99 } }", "from 200 to 599"),
        ("health = { path = '/', expect = { bdy = 'a' } }", "did you mean `body`?"),
        ("health = { path = '/', method = 'HEAD', expect = { body = 'a' } }", "has no body"),
        ("tls = { cert = 'client.pem' }", "key"),
    ] {
        let said = failure_message(
            run_on(&keyed(&["upstreams = ['127.0.0.1:1']", line]), &["check"]).await,
            1,
        );
        assert!(said.contains(mend) && said.contains("ringway.toml:11:"), "no {mend:?} in: {said}");
    }
    let text = keyed(&["upstreams = [{ address = '127.0.0.1:1', backup = 'maybe' }]"]);
    assert!(failure_message(run_on(&text, &["check"]).await, 1).contains("true"));
}
