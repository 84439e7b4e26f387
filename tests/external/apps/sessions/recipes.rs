//! Each recipe with its real application, through a scale-out and a drain.

use super::App;
use super::clients::Affinity;
use super::scenario::Scenario;
use crate::apps::program::Program;

#[tokio::test]
async fn tus_uploads_resume_on_their_server() {
    let server = Program::script("tus_server.cjs");
    Scenario::scale_out_and_drain(App::new("tus", server, "tus_clients.cjs")).await;
}

#[tokio::test]
async fn mcp_sessions_over_sse_last_with_the_python_sdk() {
    let server = Program::script("mcp_server.py sse");
    Scenario::scale_out_and_drain(App::new("mcp-sse", server, "mcp_clients.cjs sse")).await;
}

#[tokio::test]
async fn mcp_sessions_over_sse_last_with_the_typescript_sdk() {
    let server = Program::script("mcp_sse_server.cjs");
    Scenario::scale_out_and_drain(App::new("mcp-sse", server, "mcp_clients.cjs sse")).await;
}

#[tokio::test]
async fn hocuspocus_documents_stay_whole() {
    let server = Program::script("hocuspocus_server.cjs");
    let app = App::new("hocuspocus", server, "room_clients.cjs hocuspocus");
    Scenario::scale_out_and_drain(app).await;
}

#[tokio::test]
async fn socket_io_sessions_last_with_a_compressed_handshake() {
    let server = Program::script("socket_io_server.cjs");
    let app = App::new("socket-io", server, "socket_io_clients.cjs gzip");
    Scenario::scale_out_and_drain(app).await;
}

fn pinned(server: Program, clients: &'static str) -> App {
    App { sessions: 6, affinity: Affinity::Pin, ..App::new("gradio-streamlit", server, clients) }
}

#[tokio::test]
async fn gradio_sessions_keep_their_state() {
    let server = Program::script("gradio_server.py");
    Scenario::scale_out_and_drain(pinned(server, "gradio_clients.py")).await;
}

#[tokio::test]
async fn streamlit_sessions_keep_their_state_and_their_downloads() {
    // Without an address of its own, Streamlit asks a public service for the machine's.
    let server = Program::python_module(
        "streamlit run {programs}/streamlit_app.py --server.address={host} --server.port={port} \
         --browser.serverAddress={host} --browser.gatherUsageStats=false --server.headless=true \
         --server.fileWatcherType=none",
    );
    Scenario::scale_out_and_drain(pinned(server, "streamlit_clients.py")).await;
}

/// Debian's Tomcat. It tracks sessions by URL, and also as `tracking` says.
fn tomcat(tracking: &str, clients: &'static str) -> App {
    let line = format!(
        "java -Xmx128m -XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:-UsePerfData \
         -cp /usr/share/tomcat10/bin/*:/usr/share/tomcat10/lib/*:/usr/share/java/eclipse-jdt-core.jar \
         -Dhost={{host}} -Dport={{port}} -Dapp={{programs}}/tomcat/app -Dtracking={tracking} \
         -Dcatalina.home=. org.apache.catalina.startup.Bootstrap \
         -config {{programs}}/tomcat/server.xml start"
    );
    let server = Program::system(&line, "tomcat10-common and default-jre-headless");
    App::new("servlet-sessions", server, clients)
}

#[tokio::test]
async fn tomcat_sessions_last_with_the_id_in_a_cookie() {
    Scenario::scale_out_and_drain(tomcat("COOKIE", "servlet_clients.cjs cookie")).await;
}

#[tokio::test]
async fn tomcat_sessions_last_with_the_id_in_the_path() {
    Scenario::scale_out_and_drain(tomcat("COOKIE", "servlet_clients.cjs path")).await;
}

#[tokio::test]
async fn tomcat_sessions_last_when_it_sets_no_cookie() {
    let mut app = tomcat("URL", "servlet_clients.cjs path");
    let learn = r#"learn = [
        { source = "header:Location", regex = ';jsessionid=([\w.-]+)' },
        { source = "body", regex = ';jsessionid=([\w.-]+)[^\w.-]' },
    ]"#;
    app.recipe = app.recipe.swap("learn = \"cookie:JSESSIONID\"", learn);
    Scenario::scale_out_and_drain(app).await;
}
