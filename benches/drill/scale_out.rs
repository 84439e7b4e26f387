//! Three upstreams become five and one drains, behind two replicas that share nothing.

use testkit::keys::{KEY, cookie_of, fingerprint, owners};
use testkit::report::{Report, moved, yes_or_no};
use testkit::{Backend, Ringway};

pub async fn run(report: &mut Report, clients: usize) {
    report.table(
        &format!(
            "{clients} pinned clients over two replicas that list upstreams in opposite orders"
        ),
        &["Step", "Keys moved", "Pinned clients moved", "Fingerprints equal"],
    );
    let backends = Backend::several(["a", "b", "c", "d", "e"]);
    let [one, other] = configs(&backends[..3], "");
    let replicas = [Ringway::start(&one).await, Ringway::start(&other).await];
    let (mut homes, mut cookies) = (Vec::new(), Vec::new());
    for user in 0..clients {
        let reply = replicas[user % 2].get("/", &[("x-user", &user.to_string())]).await;
        homes.push(reply.text().to_owned());
        cookies.push(cookie_of(&reply).expect("a pin"));
    }

    let mut map = homes.clone();
    for (step, count, first) in
        [("3 upstreams", 3, ""), ("5 upstreams", 5, ""), ("One drains", 5, "drain = true")]
    {
        let mut strays = 0;
        // The replicas reload one after the other, and clients visit both in between.
        for (replica, config) in replicas.iter().zip(configs(&backends[..count], first)) {
            replica.reload(&config).await;
            for visited in &replicas {
                strays += moved(&homes, &visit(visited, &cookies).await);
            }
        }
        let before = std::mem::replace(&mut map, owners(replicas[0].address(), clients).await);
        let agree = fingerprint(&replicas[0]).await == fingerprint(&replicas[1]).await;
        let keys = moved(&before, &map);
        report.row(&[&step, &keys, &strays, &yes_or_no(agree)]);
        report.require(strays == 0, &format!("{step}: no pinned client moves"));
        report.require(agree, &format!("{step}: the fingerprints are equal"));
        report.require((keys > 0) == (count > 3), &format!("{step}: keys follow the ring"));
    }
}

/// Each replica's configuration, in which the first backend has the settings `first`.
fn configs(backends: &[Backend], first: &str) -> [String; 2] {
    let settings = [first].into_iter().chain(std::iter::repeat(""));
    let entries: Vec<_> = backends.iter().zip(settings).map(|(b, more)| b.entry(more)).collect();
    [entries.clone(), entries.into_iter().rev().collect()].map(|entries| {
        testkit::config("", &format!("{KEY}\npin = {{}}\nupstreams = [{}]", entries.join(", ")))
    })
}

async fn visit(replica: &Ringway, cookies: &[String]) -> Vec<String> {
    let (mut connection, mut upstreams) = (replica.connect().await, Vec::new());
    for (user, cookie) in cookies.iter().enumerate() {
        let reply = connection.get("/", &[("x-user", &user.to_string()), ("cookie", cookie)]).await;
        upstreams.push(reply.text().to_owned());
    }
    upstreams
}
