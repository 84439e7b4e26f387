//! The released files, through `check`, `locate` and `plan`.

use tempfile::TempDir;
use testkit::tls::Leaf;
use testkit::{empty_nameserver, output_of, stdout};

use super::*;

/// Each file, and the pool whose keys are followed. The one for Kubernetes lists no upstream.
const FILES: [(&str, Option<&str>); 9] = [
    ("behind-cloud-lb.toml", Some("web")),
    ("cache-tier.toml", Some("cache")),
    ("docker.toml", Some("web")),
    ("every-setting.toml", Some("web")),
    ("from-nginx.toml", Some("app")),
    ("grpc.toml", Some("rpc")),
    ("kubernetes.toml", None),
    ("ringway.toml", Some("web")),
    ("sticky-users.toml", Some("app")),
];

pub fn directory_with_certificate() -> TempDir {
    let directory = TempDir::new().unwrap();
    Leaf::write_new(directory.path(), "app.internal");
    directory
}

async fn output(directory: &Path, line: &str) -> String {
    stdout(output_of(program().args(line.split(' ')).current_dir(directory), b"").await)
}

#[tokio::test]
async fn every_file_loads_and_places_its_keys_as_it_did() {
    let (directory, nameserver) = (directory_with_certificate(), empty_nameserver().await);
    let (directory, mut facts) = (directory.path(), Facts::default());
    let keys = Vec::from_iter((0..12).map(|user| format!("user-{user}"))).join(" ");
    for (name, pool) in FILES {
        let text = fs::read_to_string(data().join(name)).unwrap();
        let text = match text.contains("nameservers") {
            true => text.replace("nameservers = [\"127.0.0.1:5353\"]", &nameserver),
            false => text.replace("[server]\n", &format!("[server]\n{nameserver}\n")),
        };
        fs::write(directory.join(name), text).unwrap();
        output(directory, &format!("check {name}")).await;
        let Some(pool) = pool else { continue };
        let locate = format!("locate --config {name} --pool {pool}");
        let plain = output(directory, &format!("{locate} {keys}")).await;
        let json = output(directory, &format!("{locate} --json {keys}")).await;
        for (plain, json) in plain.lines().zip(json.lines()) {
            let json: Value = serde_json::from_str(json).unwrap();
            facts.add(format!("{name}: {plain}, then {}", json["fallbacks"]));
            facts.add_fields("locate", &json);
        }
    }
    facts.assert_cover("locate.txt");
}

#[tokio::test]
async fn plan_has_its_fields_and_its_figures() {
    let (directory, mut facts) = (TempDir::new().unwrap(), Facts::default());
    let directory = directory.path();
    let old = fs::read_to_string(data().join("ringway.toml")).unwrap();
    let changes = [
        ("weight", old.replace("weight = 2", "weight = 1")),
        ("key", old.replace("X-User-Id", "X-Tenant")),
        ("pool", old.replace("pool.web", "pool.app")),
    ];
    fs::write(directory.join("old.toml"), old).unwrap();
    fs::write(directory.join("keys"), "alice\nbob\ncarol\ndave\n").unwrap();
    for (change, new) in changes {
        fs::write(directory.join("new.toml"), new).unwrap();
        for flags in ["--json", "--json --keys keys"] {
            let plan = output(directory, &format!("plan old.toml new.toml {flags}")).await;
            let plan: Value = serde_json::from_str(&plan).unwrap();
            facts.add_fields("plan", &plan);
            for (name, pool) in plan["pools"].as_object().unwrap() {
                let (status, moved) = (&pool["status"], pool["moved"].as_f64().unwrap());
                facts
                    .add(format!("another {change}, {flags}: {name} is {status}, {moved:.9} move"));
            }
        }
    }
    facts.assert_cover("plan.txt");
}
