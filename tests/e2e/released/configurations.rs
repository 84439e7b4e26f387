//! The released files, through `check`, `locate` and `plan`.

use testkit::empty_nameserver;

use super::*;

/// The first lists no upstream, and the second has no key.
const WITHOUT_PLACES: [&str; 2] = ["kubernetes.toml", "python-servers.toml"];

#[tokio::test]
async fn every_file_loads_and_places_its_keys_as_it_did() {
    for release in releases_from("0.1.0") {
        let mut facts = Facts::default();
        for entry in fs::read_dir(data(release)).unwrap() {
            let name = entry.unwrap().file_name().into_string().unwrap();
            if name.ends_with(".toml") {
                load_and_locate(release, &name, &mut facts).await;
            }
        }
        facts.assert_cover(release, "locate.txt");
    }
}

/// It follows keys in the file's first pool.
async fn load_and_locate(release: &str, name: &str, facts: &mut Facts) {
    let (directory, nameserver) = (directory_with_secrets(), empty_nameserver().await);
    let directory = directory.path();
    let text = fs::read_to_string(data(release).join(name)).unwrap();
    let text = match text.contains("nameservers") {
        true => text.replace("nameservers = [\"127.0.0.1:5353\"]", &nameserver),
        false => text.replace("[server]\n", &format!("[server]\n{nameserver}\n")),
    };
    fs::write(directory.join(name), &text).unwrap();
    output(directory, &format!("check {name}")).await;
    if WITHOUT_PLACES.contains(&name) {
        return;
    }
    let pool = text.lines().find_map(|line| line.strip_prefix("[pool.")?.strip_suffix(']'));
    let locate = format!("locate --config {name} --pool {}", pool.unwrap());
    let keys = Vec::from_iter((0..12).map(|user| format!("user-{user}"))).join(" ");
    let plain = output(directory, &format!("{locate} {keys}")).await;
    let json = output(directory, &format!("{locate} --json {keys}")).await;
    for (plain, json) in plain.lines().zip(json.lines()) {
        let json: Value = serde_json::from_str(json).unwrap();
        facts.add(format!("{name}: {plain}, then {}", json["fallbacks"]));
        facts.add_fields("locate", &json);
    }
}

#[tokio::test]
async fn plan_has_its_fields_and_its_figures() {
    for release in releases_from("0.1.0") {
        plans(release).await.assert_cover(release, "plan.txt");
    }
}

async fn plans(release: &str) -> Facts {
    let (directory, mut facts) = (TempDir::new().unwrap(), Facts::default());
    let directory = directory.path();
    let old = fs::read_to_string(data(release).join("ringway.toml")).unwrap();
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
    facts
}
