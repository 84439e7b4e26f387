//! A logout and `forget_on` end a key.

use testkit::hold::*;
use testkit::*;

#[tokio::test]
async fn a_response_that_deletes_the_learned_cookie_and_sets_no_other_ends_the_key() {
    let backends = [server("a")];
    let text = site_of("learn = 'cookie:sid'", &backends).replace("header:x-user", "cookie:sid");
    let ringway = Ringway::start(&text).await;
    let send = async |cookies: &[&str]| {
        let lines: Vec<String> = cookies.iter().map(|it| format!("set-cookie={it}")).collect();
        let mut headers = vec![("cookie", "sid=one")];
        headers.extend(lines.iter().map(|line| ("x-send", line.as_str())));
        visit_with(&ringway, &headers).await;
        holder(&ringway, "one").await.is_some()
    };
    for deletion in ["sid=; Max-Age=0", "sid=deleted; Expires=Thu, 01 Jan 1970 00:00:01 GMT"] {
        visit_with(&ringway, &[("x-send", "set-cookie=sid=one")]).await;
        assert!(send(&["other=; Max-Age=0"]).await);
        assert!(send(&["sid=one", deletion]).await);
        assert!(!send(&[deletion]).await, "{deletion}");
        assert_eq!(held_keys(&ringway).await, [0.0]);
    }
}

#[tokio::test]
async fn a_2xx_to_a_method_in_forget_on_ends_the_key_and_leaves_its_streams_open() {
    let backends = servers();
    let settings = format!("{HOLD}\nforget_on = ['delete']");
    let ringway = Ringway::start(&site_of(&settings, &backends[..1])).await;
    let [key] = some_keys_of("b");
    let mut socket = join(&ringway, &key, "a").await;
    ringway.reload(&site_of(&settings, &backends)).await;
    let mut connection = ringway.connect().await;
    connection.send("POST", "/", &[("x-user", &key)], "").await;
    connection.send("DELETE", "/", &[("x-user", &key), ("x-fail", "a")], "").await;
    assert_eq!(held_keys(&ringway).await, [1.0, 0.0]);

    connection.send("DELETE", "/", &[("x-user", &key)], "").await;
    assert_eq!(held_keys(&ringway).await, [0.0, 0.0]);
    assert!(socket.echoes().await);
    assert_eq!(visit(&ringway, &key).await, "b");
}
