//! What `explain --json` says that a released configuration does with a request.

use super::*;

const FILE: &str = "more-settings.toml";
const REQUESTS: [&str; 9] = [
    "-H X-Tier:gold -H X-Debug:1 -H X-Session:abc.1 https://h:8443/rooms/7?v=2",
    r#"-d {"user":"alice"} https://h:8443/"#,
    "https://h:8443/rooms/7",
    "https://h:8443/",
    "https://h:8443/gone",
    "https://h:8443/old",
    "https://h:8443/admin/users",
    "--client 192.0.2.1 https://h:8443/admin/users",
    "http://h:8080/a?b",
];
const DECISIONS: [&str; 9] = [
    "/listener",
    "/route/line",
    "/pool",
    "/key/hex",
    "/placed_by",
    "/upstream",
    "/request/target",
    "/answer/status",
    "/answer/cause",
];

#[tokio::test]
async fn explain_has_its_fields_and_its_decisions() {
    for release in releases_from("0.2.0") {
        let (directory, mut facts) = (directory_with_secrets(), Facts::default());
        fs::copy(data(release).join(FILE), directory.path().join(FILE)).unwrap();
        for request in REQUESTS {
            let line = format!("explain --json --config {FILE} {request}");
            let json: Value = serde_json::from_str(&output(directory.path(), &line).await).unwrap();
            facts.add_fields("explain", &json);
            let decisions = DECISIONS.map(|field| json.pointer(field).cloned());
            facts.add(format!("{request}: {}", serde_json::json!(decisions)));
        }
        facts.assert_cover(release, "explain.txt");
    }
}
