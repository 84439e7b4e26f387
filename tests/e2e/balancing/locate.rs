//! `ringway locate` and `/api/locate`.

use std::process::{Output, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};

use super::*;

const NAMES: [&str; 3] = ["a", "b", "c"];

/// A directory whose `conf` has the pool `web`, and `more`.
fn project(backends: &[Backend], more: &str) -> TempDir {
    let directory = TempDir::new().unwrap();
    let text = config("pool = \"web\"", &format!("{}\n{more}", Backend::upstreams(backends)));
    std::fs::create_dir(directory.path().join("conf")).unwrap();
    std::fs::write(directory.path().join("conf/ringway.toml"), text).unwrap();
    directory
}

async fn locate(args: &[&str], input: &[u8]) -> Output {
    let directory = project(&Backend::several(NAMES), "");
    run(directory.path(), &[&["locate"], args].concat(), input).await
}

fn line_for(key: &[u8]) -> Vec<u8> {
    [key, b"\t", ring_of(&NAMES).owner(key).unwrap().as_bytes(), b"\n"].concat()
}

/// Starts `ringway locate` with pipes for its input and output.
fn converse(directory: &TempDir) -> (Child, ChildStdin, Lines<BufReader<ChildStdout>>) {
    let mut command = Command::new(binary());
    command.arg("locate").current_dir(directory.path()).kill_on_drop(true);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let (stdin, stdout) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
    (child, stdin, BufReader::new(stdout).lines())
}

#[tokio::test]
async fn keys_as_arguments_get_a_line_each_as_text_or_json() {
    let text = printed(locate(&["alice", "a b"], b"unread\n").await);
    assert_eq!(text.as_bytes(), [line_for(b"alice"), line_for(b"a b")].concat());

    let key = key_for(&ring_of(&NAMES), &["b", "c", "a"]);
    let line: Value = printed(locate(&["--json", &key], b"").await).parse().unwrap();
    assert_eq!(line, json!({ "key": key, "upstream": "b", "fallbacks": ["c", "a"] }));
}

#[tokio::test]
async fn a_key_file_may_have_crlf_a_byte_order_mark_blank_lines_or_no_final_newline() {
    let utf16 = |order: fn(u16) -> [u8; 2]| -> Vec<u8> {
        "\u{feff}alice\r\nzoë\r\n".encode_utf16().flat_map(order).collect()
    };
    let files = [
        "alice\nzoë\n".into(),
        "alice\r\nzoë\r\n".into(),
        "\u{feff}alice\r\nzoë".into(),
        "\nalice\n\r\n\nzoë\n\n".into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ];
    let expected = [line_for(b"alice"), line_for("zoë".as_bytes())].concat();
    for file in files {
        assert_eq!(printed(locate(&[], &file).await).as_bytes(), expected, "{file:?}");
    }
    assert_eq!(printed(locate(&[], b"").await), "");
}

#[tokio::test]
async fn keys_are_bytes_and_keep_their_spaces() {
    let output = locate(&[], b"caf\xe9\n x \n").await;
    assert_eq!(output.stdout, [line_for(b"caf\xe9"), line_for(b" x ")].concat());
}

#[tokio::test]
async fn a_file_that_cannot_hold_keys_is_refused_with_its_line() {
    let endless = vec![b'x'; 2 << 20];
    let cases: [(&[u8], _); 3] =
        [(b"ok\na\0b\0", ":2: this is binary"), (b"a\rb\r", "bare CR"), (&endless, "1 MiB")];
    for (file, expected) in cases {
        let complaint = failure_message(locate(&[], file).await, 1);
        assert!(complaint.contains(expected), "{complaint}");
    }
}

#[tokio::test]
async fn a_closed_pipe_ends_it_quietly_while_keys_are_still_coming() {
    let directory = project(&Backend::several(NAMES), "");
    let (child, mut stdin, mut lines) = converse(&directory);
    stdin.write_all(b"alice\n").await.unwrap();
    assert!(soon("an answer", lines.next_line()).await.unwrap().is_some());
    drop(lines);
    eventually("its end", async || stdin.write_all(b"bob\n").await.is_err()).await;
    assert_eq!(printed(child.wait_with_output().await.unwrap()), "");
}

#[tokio::test]
async fn among_several_pools_one_has_to_be_named() {
    let backends = Backend::several(NAMES);
    let directory =
        project(&backends, &format!("[pool.api]\n{}", Backend::upstreams(&backends[2..])));
    let locate =
        async |args: &[&str]| run(directory.path(), &[&["locate"], args].concat(), b"").await;
    assert_eq!(printed(locate(&["--pool", "api", "alice"]).await), "alice\tc\n");
    assert!(failure_message(locate(&["alice"]).await, 2).contains("api, web"));
    assert!(failure_message(locate(&["--pool", "shop", "alice"]).await, 1).contains("api, web"));
    assert!(failure_message(locate(&["--pool", "api", ""]).await, 2).contains("empty"));
}

#[tokio::test]
async fn the_offline_commands_never_connect_to_an_upstream() {
    let backends = Backend::several(["a"]);
    let directory = project(&backends, "");
    for args in [&["locate", "alice"][..], &["plan", "conf", "conf"], &["check"]] {
        assert!(run(directory.path(), args, b"").await.status.success());
    }
    // Connections are accepted in order, so any earlier one is counted by the end of this request.
    get(backends[0].address, "/", &[]).await;
    assert_eq!(backends[0].connections(), 1);
}

#[tokio::test]
async fn locate_agrees_with_the_running_proxy_for_each_placement() {
    let backends = Backend::several(NAMES);
    for (name, _) in PLACEMENTS {
        let placement = format!("placement = \"{name}\"");
        let text = keyed(&[&placement, FIRST_CHECK_ONLY, &Backend::upstreams(&backends)]);
        let ringway = Ringway::start(&text).await;
        let input = Vec::from_iter(keys(50)).join("\n");
        let output = run(ringway.directory.path(), &["locate", "--config", "."], input.as_bytes());
        let output = printed(output.await);
        let located: Vec<_> = output.lines().map(|line| line.split_once('\t').unwrap().1).collect();
        assert_eq!(served(&ringway, 50).await, located);
    }
}

#[tokio::test]
async fn the_api_answers_from_the_live_ring() {
    let backends = Backend::several(NAMES);
    let ringway = Ringway::start(&keyed(&[QUICK_CHECKS, &Backend::upstreams(&backends)])).await;
    let api = async |query: &str| get(ringway.admin(), &format!("/api/locate?{query}"), &[]).await;
    let query = format!("pool=web&key={}", key_for(&ring_of(&NAMES), &["b", "c", "a"]));
    let order = async || {
        let answer = api(&query).await.json();
        json!([answer["upstream"], answer["fallbacks"]])
    };
    assert_eq!(order().await, json!(["b", ["c", "a"]]));
    backends[1].set_healthy(false);
    ringway.wait_for_health("b", false).await;
    assert_eq!(order().await, json!(["c", ["a"]]));
    backends.iter().for_each(|backend| backend.set_healthy(false));
    ringway.wait_for_metric("ringway_upstream_healthy", &[], 0.0).await;
    assert_eq!(order().await, json!([null, []]));

    assert_eq!(api("key=zo%C3%AB+%26%2B").await.json()["key"], "zoë &+");
    for (query, status) in [("pool=web", 400), ("key=", 400), ("pool=shop&key=k", 404)] {
        let reply = api(query).await;
        assert!(reply.status == status && reply.json()["error"].is_string(), "{query}");
    }
}

#[tokio::test]
async fn each_key_is_answered_before_more_input_is_awaited() {
    let directory = project(&Backend::several(NAMES), "");
    let (_child, mut stdin, mut lines) = converse(&directory);
    for (input, key) in
        [("a\n", "a"), ("bob\n\r\n", "bob"), ("carol\nda", "carol"), ("ve\n", "dave")]
    {
        stdin.write_all(input.as_bytes()).await.unwrap();
        let line = soon("an answer", lines.next_line()).await.unwrap().unwrap() + "\n";
        assert_eq!(line.as_bytes(), line_for(key.as_bytes()));
    }
}
