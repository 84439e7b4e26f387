//! What a gRPC client and an operator are told when an upstream fails.

use h2::Reason;
use http::Response;
use testkit::frames::*;
use testkit::rig::*;
use testkit::*;
use tonic::{Code, Status};

/// Starts a call, whose request stays open.
async fn call(
    ringway: &Ringway,
    path: &str,
) -> (h2::client::ResponseFuture, h2::SendStream<bytes::Bytes>) {
    let mut client = h2_client(Connection::socket(ringway.address()).await, 1 << 16).await;
    let headers = [("content-type", "application/grpc"), ("te", "trailers")];
    client.send_request(head("POST", path, &headers), false).unwrap()
}

fn code_in(fields: &http::HeaderMap) -> Code {
    Status::from_header_map(fields).expect("a status").code()
}

#[tokio::test]
async fn a_call_whose_upstream_dies_is_unavailable() {
    for has_begun in [false, true] {
        let mut backend = h2_backend(move |request, mut responder| async move {
            let _body = has_begun.then(|| responder.send_response(Response::new(()), false));
            request.into_body().data().await;
        });
        let ringway = in_front_of(&backend, "", HTTP2).await;
        let (response, _request) = call(&ringway, "/t/Chat").await;
        let fields = if has_begun {
            let mut body = soon("a response", response).await.unwrap().into_body();
            backend.stop().await;
            read_stream(&mut body).await.unwrap();
            body.trailers().await.unwrap().unwrap()
        } else {
            ringway.wait_for_metric("ringway_upstream_in_flight", &[], 1.0).await;
            backend.stop().await;
            soon("a response", response).await.unwrap().into_parts().0.headers
        };
        assert_eq!(code_in(&fields), Code::Unavailable);
    }
}

#[tokio::test]
async fn an_upstreams_reset_reaches_a_grpc_client_with_its_code() {
    let backend = h2_backend(|request, mut responder| async move {
        let (stage, code) = request.uri().path()[1..].split_once('/').unwrap();
        let reason = Reason::from(code.parse::<u32>().unwrap());
        if stage == "before" {
            return responder.send_reset(reason);
        }
        let mut body = responder.send_response(Response::new(()), false).unwrap();
        let mut request = request.into_body();
        request.data().await;
        body.send_reset(reason);
    });
    let ringway = in_front_of(&backend, "", HTTP2).await;
    for reason in [
        Reason::CANCEL,
        Reason::ENHANCE_YOUR_CALM,
        Reason::INADEQUATE_SECURITY,
        Reason::INTERNAL_ERROR,
    ] {
        let (response, _request) = call(&ringway, &format!("/before/{}", u32::from(reason))).await;
        assert_eq!(soon("a reset", response).await.unwrap_err().reason(), Some(reason));

        let (response, mut request) =
            call(&ringway, &format!("/after/{}", u32::from(reason))).await;
        let mut body = soon("a response", response).await.unwrap().into_body();
        request.send_data("go".into(), false).unwrap();
        assert_eq!(read_stream(&mut body).await.unwrap_err().reason(), Some(reason));
    }
    let (response, _request) =
        call(&ringway, &format!("/before/{}", u32::from(Reason::REFUSED_STREAM))).await;
    assert_eq!(code_in(soon("a response", response).await.unwrap().headers()), Code::Unavailable);
}

#[tokio::test]
async fn a_call_whose_connect_times_out_is_unavailable() {
    let backend = Backend::raw("a", |socket| async move {
        let _held = socket;
        std::future::pending().await
    });
    let pool = format!(
        "{HTTP2}\nconnect_timeout = \"100ms\"\nhealth = {{ interval = \"1h\", timeout = \"60s\" }}"
    );
    let ringway = in_front_of(&backend, "", &pool).await;
    let (response, _request) = call(&ringway, "/t/Chat").await;
    let response = soon("a response", response).await.unwrap();
    assert!(response.headers()["proxy-status"].to_str().unwrap().contains("connect_timeout"));
    assert_eq!(code_in(response.headers()), Code::Unavailable);
}

#[tokio::test]
async fn failed_requests_are_logged_with_their_cause_but_not_each_of_them() {
    for (status, cause, pool) in
        [(502, "connection_closed", ""), (504, "response_timeout", "response_timeout = \"50ms\"")]
    {
        let mut rig = Rig::start((H1, H1), "", pool).await;
        for _ in 0..5 {
            let (pending, call) = rig.begin(request("POST", &[], full(""))).await;
            let _held = (status == 504).then_some(call);
            assert_refused(&pending.response().await, status, cause);
        }
        let entry = rig.ringway.wait_for_log("a request failed").await;
        assert!(
            entry["cause"] == cause && entry["upstream"] == "a" && entry["pool"] == "web",
            "{entry}"
        );
        assert!(rig.ringway.logged("a request failed").len() <= 2);
    }
}
