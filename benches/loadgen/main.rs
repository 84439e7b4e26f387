//! The parts of `python3 benches/proxy` that Python is too slow for: a relay, and upstreams and
//! loads for WebSockets, event streams and gRPC. The benchmark builds this program and runs it.

mod events;
mod grpc;
mod head;
mod relay;
mod websocket;

use std::error::Error;
use std::net::SocketAddr;
use std::process::ExitCode;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

const USAGE: &str = "\
usage: loadgen relay LISTEN UPSTREAM...
       loadgen websocket-upstream LISTEN...
       loadgen websocket-load PROXY SECONDS
       loadgen websocket-idle PROXY CONNECTIONS AT_ONCE
       loadgen events-upstream LISTEN...
       loadgen events-listen PROXY STREAMS
       loadgen grpc-upstream LISTEN...
       loadgen grpc-load PROXY SECONDS KEYS
       loadgen grpc-fill PROXY KEYS";

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match run(&arguments.iter().map(String::as_str).collect::<Vec<_>>()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run(arguments: &[&str]) -> Result<()> {
    match arguments {
        ["relay", listen, upstreams @ ..] => relay::run(listen.parse()?, &addresses(upstreams)?),
        ["websocket-upstream", listen @ ..] => serve(&addresses(listen)?, websocket::echo).await,
        ["websocket-load", proxy, seconds] => {
            report(websocket::load(proxy.parse()?, duration(seconds)?)).await
        }
        ["websocket-idle", proxy, count, at_once] => {
            websocket::idle(proxy.parse()?, count.parse()?, at_once.parse()?).await
        }
        ["events-upstream", listen @ ..] => serve(&addresses(listen)?, events::upstream).await,
        ["events-listen", proxy, streams] => events::listen(proxy.parse()?, streams.parse()?).await,
        ["grpc-upstream", listen @ ..] => serve(&addresses(listen)?, grpc::echo).await,
        ["grpc-load", proxy, seconds, keys] => {
            report(grpc::load(proxy.parse()?, duration(seconds)?, keys.parse()?)).await
        }
        ["grpc-fill", proxy, keys] => report(grpc::fill(proxy.parse()?, keys.parse()?)).await,
        // Cargo runs every bench target, and this one has nothing to measure by itself.
        [] | [.., "--bench"] => Ok(()),
        _ => Err(USAGE.into()),
    }
}

fn addresses(texts: &[&str]) -> Result<Vec<SocketAddr>> {
    if texts.is_empty() {
        return Err(USAGE.into());
    }
    texts.iter().map(|text| Ok(text.parse()?)).collect()
}

fn duration(seconds: &str) -> Result<Duration> {
    Ok(Duration::try_from_secs_f64(seconds.parse()?)?)
}

/// A load stops at its first failure, so one that ends has had none.
async fn report(load: impl Future<Output = Result<u64>>) -> Result<()> {
    println!("result: {} done, 0 failed", load.await?);
    Ok(())
}

/// Ignores how each connection ends: health checks just hang up, and the load sees real failures.
async fn serve<F>(addresses: &[SocketAddr], handle: fn(TcpStream) -> F) -> Result<()>
where
    F: Future<Output = Result<()>> + Send + 'static,
{
    let mut acceptors = JoinSet::new();
    for address in addresses {
        let listener = TcpListener::bind(address).await?;
        acceptors.spawn(async move {
            loop {
                let (stream, _) = listener.accept().await?;
                stream.set_nodelay(true)?;
                tokio::spawn(handle(stream));
            }
        });
    }
    total(acceptors).await.map(drop)
}

async fn connect(address: SocketAddr) -> Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

/// The sum of the tasks' counts, or the first failure.
async fn total(mut tasks: JoinSet<Result<u64>>) -> Result<u64> {
    let mut sum = 0;
    while let Some(count) = tasks.join_next().await {
        sum += count??;
    }
    Ok(sum)
}
