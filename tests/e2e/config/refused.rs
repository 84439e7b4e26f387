//! What is wrong or ambiguous is refused with its file, its line, its text and how to fix it.

use super::*;

/// Each case is the file's fifth line, and what the error must say.
async fn assert_each_refused(start: &str, cases: &[(&str, &str)]) {
    assert_eq!(start.lines().count(), 4);
    for (line, mend) in cases {
        let shown: String = line.chars().take(50).collect();
        check(format!("{start}{line}\n")).await.assert_refused(&["conf/a.toml:5:", &shown, mend]);
    }
}

#[tokio::test]
async fn a_bad_pool_setting_is_refused() {
    let cases = [
        ("placment = \"ring\"", "did you mean `placement`?"),
        ("Attempts = 2", "did you mean `attempts`?"),
        ("zzz = 1", "use one of: key,"),
        ("placement = \"balanse\"", "did you mean `balanced`?"),
        ("connect_timeout = 2", "2 has no unit; write \"2s\""),
        ("connect_timeout = \"2\"", "2 has no unit"),
        ("connect_timeout = 2s", "go in quotes"),
        ("connect_timeout = \"0s\"", "at least \"1ms\""),
        ("connect_timeout = \"-2s\"", "not a duration"),
        ("connect_timeout = \"1,5s\"", "not a duration"),
        ("connect_timeout = \"99999 years\"", "the most is"),
        ("slow_start = \"1M\"", "minutes or months"),
        ("key = “path”", "straight quotes"),
        ("```", "code fence"),
        ("key =", "has no value"),
        ("key = \"heder:a\"", "did you mean `header`?"),
        ("key = \"header\"", "write \"header:NAME\""),
        ("key = \"path:0\"", "start at \"path:1\""),
        ("key = []", "name a source"),
        ("key = 5", "expected text in quotes"),
        ("points_per_weight = 10001", "from 1 to 10000"),
        ("points_per_weight = 1.000", "ambiguous"),
        ("points_per_weight = \"1,000\"", "expected a number"),
        ("attempts = 0", "from 1 to 100"),
        ("attempts = 1.5", "whole number"),
        ("max_load = 1", "above 1"),
        ("max_load = nan", "expected a number"),
        ("max_body_size = \"10m\"", "write \"10MiB\" or \"10MB\""),
        ("max_body_size = \"lots\"", "not a size"),
        ("max_body_size = \"1,5MiB\"", "not a size"),
        ("upstream_header = \"Content-Length\"", "HTTP needs this header"),
        ("pin = { cookie = \"a b\" }", "not a cookie name"),
        ("pin = 1", "expected a table"),
        ("health = { path = \"healthz\" }", "write it like \"/healthz\""),
        ("tls = { ca = \"absent.pem\" }", "cannot read conf/absent.pem"),
        ("tls = { ca = \"a.toml\" }", "no readable certificate"),
    ];
    assert_each_refused(&format!("{LISTENER}{POOL}"), &cases).await;
}

#[tokio::test]
async fn a_bad_upstream_is_refused() {
    let cases = [
        ("upstreams = []", "add an address"),
        ("upstreams = [\"a:1\", \"http://a:1/\"]", "duplicate of conf/a.toml:5"),
        ("upstreams = [\"localhost\"]", "has no port"),
        ("upstreams = [\"a:65536\"]", "up to 65535"),
        ("upstreams = [\"a:0\"]", "has port 0"),
        ("upstreams = [\"127.0.0.256:80\"]", "not an IP address"),
        ("upstreams = [\"::1:80\"]", "[::1]:8080"),
        ("upstreams = [\"a:1, b:1\"]", "not an address"),
        ("upstreams = [\"http://a:1/app\"]", "write only host:port"),
        ("upstreams = [\"https://a\"]", "set the pool's `tls`"),
        ("upstreams = [{ address = \"a:1\", weight = 1001 }]", "from 0 to 1000"),
        ("upstreams = [{ address = \"a:1\", weight = -1 }]", "from 0 to 1000"),
        ("upstreams = [{ name = \"a\" }]", "exactly one of"),
        ("upstreams = [{ name = \"\", address = \"a:1\" }]", "a name has"),
        ("upstreams = [{ name = \"a\", discover = \"a:1\" }]", "drop `name`"),
        ("upstreams = [{ discover = \"127.0.0.1:1\" }]", "needs a DNS name"),
        ("upstreams = [{ address = \"a:1\", weight = 401 }]", "4,000,000"),
    ];
    assert_each_refused(&format!("{LISTENER}[pool.web]\npoints_per_weight = 10000\n"), &cases)
        .await;
}

#[tokio::test]
async fn a_bad_listener_route_or_server_setting_is_refused() {
    let listener = [
        ("pool = \"wbe\"", "there is no pool \"wbe\""),
        ("max_header_size = \"2MiB\"", "use a size from"),
        ("trusted_proxies = [\"127.0.0.1/33\"]", "not a network"),
        ("proxy_protocol = \"maybe\"", "true, false"),
        ("certificates = [{ cert = \"no.pem\", key = \"no\" }]", "cannot read conf/no.pem"),
    ];
    assert_each_refused(&format!("{POOL}{LISTENER}"), &listener).await;
    let address = [("address = \":80\"", "\"0.0.0.0:80\""), ("address = \"a.b:80\"", "use an IP")];
    assert_each_refused(&format!("{POOL}\n[[listener]]\n"), &address).await;
    let route = [
        ("host = \"a.test:80\"", "without a port"),
        ("path_prefix = \"v1\"", "write \"/v1\""),
        ("path_prefix = \"/v1/*\"", "wildcard"),
    ];
    assert_each_refused(&format!("{POOL}[[route]]\npool = \"web\"\n"), &route).await;
    let server = [
        ("workers = 0", "from 1 to"),
        ("access_log = \"on\"", "use \"off\", \"stdout\" or a file"),
        ("access_log = \"absent/log\"", "does not exist"),
        ("nameservers = [\"dns.test\"]", "not an IP address"),
    ];
    assert_each_refused(&format!("{POOL}\n[server]\n"), &server).await;
}

#[tokio::test]
async fn what_is_missing_is_named() {
    check(POOL).await.assert_refused(&["there is no listener"]);
    check(LISTENER).await.assert_refused(&["there is no pool"]);
    check(format!("{LISTENER}[pool.web]\n")).await.assert_refused(&["`upstreams` is missing"]);
    let route = format!("{LISTENER}{POOL}[[route]]\npool = \"api\"\n");
    check(route).await.assert_refused(&["a.toml:6:", "there is no pool \"api\""]);
    let two_pools = format!("{LISTENER}{POOL}{}", POOL.replace("web", "api"));
    check(two_pools).await.assert_refused(&["a.toml:1:", "add pool = \"NAME\""]);
}

#[tokio::test]
async fn a_legacy_code_page_outside_comments_is_not_guessed() {
    let text = format!("{LISTENER}[pool.web]\nupstreams = [{{ name = \"é\", address = \"a:1\" }}]");
    let latin1: Vec<u8> = text.chars().map(|c| c as u8).collect();
    check(latin1).await.assert_refused(&["a.toml:4:", "save the file as UTF-8"]);
}

#[tokio::test]
async fn all_errors_come_in_one_go() {
    let pool = "[pool.web]\nkey = \"x\"\nattempts = 0\nupstreams = [\"a\", \"b\"]\nfoo = 1\n";
    let files = [("a.toml", pool), ("b.toml", "[[listener]]\n"), ("c.toml", "a = \nb = 'x\n")];
    let outcome = ringway(with_files(&files).path(), &["check"]).await;
    let places = ["a.toml:2:7", "a.toml:3:12", "a.toml:4:14", "a.toml:4:19", "a.toml:5:1"];
    outcome.assert_refused(&places);
    outcome.assert_refused(&["b.toml:1:", "c.toml:1:", "c.toml:2:"]);
}

#[tokio::test]
async fn a_doubtful_setting_is_a_warning() {
    for (more, warning) in [
        ("[admin]\naddress = \"0.0.0.0:9901\"", "no authentication"),
        ("spill_above = 3", "until `max_load` is set"),
        ("health = { host = \"a\" }", "until `path` is set"),
        ("[[route]]\npath_prefix = \"/a\"\npool = \"web\"", "with a single pool"),
    ] {
        let outcome = check(format!("{LISTENER}{POOL}{more}")).await;
        outcome.assert_valid();
        assert!(outcome.stderr.starts_with("warning: conf/a.toml:"), "{}", outcome.stderr);
        assert!(outcome.stderr.contains(warning), "{}", outcome.stderr);
    }
}

#[tokio::test]
async fn no_damage_to_a_file_crashes_the_reader() {
    let whole = include_bytes!("../../data/every-setting.toml");
    let mut random = fastrand::Rng::with_seed(1);
    let files: Vec<(String, Vec<u8>)> = (0..300)
        .map(|number| {
            let mut bytes = whole.to_vec();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..bytes.len());
                bytes[at] =
                    if random.bool() { random.u8(..) } else { whole[random.usize(..whole.len())] };
            }
            (format!("{number}.toml"), bytes)
        })
        .collect();
    let files: Vec<_> = files.iter().map(|(name, bytes)| (name.as_str(), bytes)).collect();
    ringway(with_files(&files).path(), &["check"]).await.assert_refused(&["conf/0.toml:"]);
    check(format!("a = {}", "[".repeat(100_000))).await.assert_refused(&["conf/a.toml:1:"]);
}

#[tokio::test]
async fn listeners_that_overlap_are_refused() {
    let both = |a, b| {
        format!("listener = [{{ address = \"{a}:80\" }}, {{ address = \"{b}:80\" }}]\n{POOL}")
    };
    for (a, b) in [("127.0.0.1", "0.0.0.0"), ("0.0.0.0", "[::]"), ("[::]", "[::1]")] {
        check(both(a, b)).await.assert_refused(&[&format!("{b}:80 overlaps {a}:80")]);
    }
    for (a, b) in [("127.0.0.1", "127.0.0.2"), ("0.0.0.0", "[::1]")] {
        check(both(a, b)).await.assert_valid();
    }
}
