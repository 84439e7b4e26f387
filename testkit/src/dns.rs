//! A DNS server on loopback, over UDP and TCP. It rotates its records with every answer.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hickory_proto::op::{Message, OpCode, ResponseCode};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::task::JoinSet;

use crate::keys::KEY;
use crate::{Port, eventually, pods};

pub struct Nameserver {
    pub address: SocketAddr,
    zone: Arc<Mutex<Zone>>,
    _port: Port,
    _serving: JoinSet<()>,
}

/// What a name's queries get. A name without one gets NXDOMAIN.
#[derive(Clone)]
pub enum Entry {
    Records { ttl: u32, data: Vec<RData> },
    Code(ResponseCode),
    Silence,
}

impl Entry {
    /// Records with a TTL of one second.
    pub fn of(data: impl IntoIterator<Item = RData>) -> Self {
        Self::Records { ttl: 1, data: data.into_iter().collect() }
    }

    pub fn pods(pods: impl IntoIterator<Item = u8>) -> Self {
        Self::of(pods.into_iter().map(|pod| RData::A(pods::ip(pod).into())))
    }
}

/// The ways in which real nameservers misbehave.
#[derive(Clone, Copy, Default)]
pub struct Quirks {
    /// Sends this many shuffled records over UDP, without the truncation bit.
    pub udp_limit: Option<usize>,
    pub tcp: Tcp,
    /// How long each UDP reply is delayed.
    pub delay: Duration,
    /// Sends the addresses of SRV targets along, and refuses to be asked for them.
    pub only_additional: bool,
    pub fails_on_aaaa: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Tcp {
    #[default]
    Answers,
    Closes,
    Hangs,
}

#[derive(Default)]
struct Zone {
    quirks: Quirks,
    entries: HashMap<String, Entry>,
    /// AAAA and TCP queries are left out, so that a look-up counts once.
    lookups: HashMap<String, usize>,
}

impl Nameserver {
    pub async fn start() -> Self {
        let mut ports = (0..100).map(|_| Port::reserve());
        let (port, udp) = loop {
            let port = ports.next().expect("a port that is free for both UDP and TCP");
            if let Ok(udp) = UdpSocket::bind(port.address).await {
                break (port, udp);
            }
        };
        let (zone, tcp, mut serving) = (Arc::default(), port.listen(64), JoinSet::new());
        serving.spawn(serve_udp(udp, Arc::clone(&zone)));
        let shared = zone.clone();
        serving.spawn(async move {
            while let Ok((socket, _)) = tcp.accept().await {
                tokio::spawn(serve_tcp(socket, shared.clone()));
            }
        });
        Self { address: port.address, zone, _port: port, _serving: serving }
    }

    pub fn set(&self, name: &str, entry: Entry) {
        self.zone.lock().unwrap().entries.insert(name.to_owned(), entry);
    }

    pub fn set_quirks(&self, quirks: Quirks) {
        self.zone.lock().unwrap().quirks = quirks;
    }

    pub fn lookups(&self, name: &str) -> usize {
        self.zone.lock().unwrap().lookups.get(name).copied().unwrap_or(0)
    }

    pub async fn wait_for_lookups(&self, name: &str, more: usize) {
        let goal = self.lookups(name) + more;
        eventually("more look-ups", async || self.lookups(name) >= goal).await;
    }

    /// A configuration that asks only this server, and whose pool has the settings `pool`.
    pub fn config(&self, search_domains: &[&str], pool: &str) -> String {
        config_asking(&[self.address], search_domains, pool)
    }
}

pub fn config_asking(servers: &[SocketAddr], search_domains: &[&str], pool: &str) -> String {
    let servers: Vec<String> = servers.iter().map(SocketAddr::to_string).collect();
    let server =
        format!("[server]\nnameservers = {servers:?}\nsearch_domains = {search_domains:?}");
    crate::config("", &format!("{KEY}\n{pool}")).replace("[server]", &server)
}

/// Starts a nameserver that knows no name, and returns the setting that uses it. This keeps the
/// names in a configuration from reaching a real nameserver.
pub async fn empty_nameserver() -> String {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let setting = format!("nameservers = [\"{}\"]", socket.local_addr().unwrap());
    tokio::spawn(serve_udp(socket, Arc::default()));
    setting
}

async fn serve_udp(socket: UdpSocket, zone: Arc<Mutex<Zone>>) {
    let mut buffer = [0; 4096];
    loop {
        let Ok((length, peer)) = socket.recv_from(&mut buffer).await else { continue };
        let query = Message::from_vec(&buffer[..length]).unwrap();
        let Some(response) = zone.lock().unwrap().respond(&query, true) else { continue };
        let mut bytes = response.to_vec().unwrap();
        if bytes.len() > query.max_payload().into() {
            bytes = response.truncate().to_vec().unwrap();
        }
        let delay = zone.lock().unwrap().quirks.delay;
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        let _ = socket.send_to(&bytes, peer).await;
    }
}

async fn serve_tcp(mut socket: TcpStream, zone: Arc<Mutex<Zone>>) -> std::io::Result<()> {
    loop {
        let mut query = vec![0; socket.read_u16().await?.into()];
        socket.read_exact(&mut query).await?;
        match zone.lock().unwrap().quirks.tcp {
            Tcp::Answers => {}
            Tcp::Closes => return Ok(()),
            Tcp::Hangs => continue,
        }
        let query = Message::from_vec(&query).unwrap();
        let Some(response) = zone.lock().unwrap().respond(&query, false) else { continue };
        let bytes = response.to_vec().unwrap();
        socket.write_all(&[&(bytes.len() as u16).to_be_bytes()[..], &bytes].concat()).await?;
    }
}

impl Zone {
    fn respond(&mut self, query: &Message, over_udp: bool) -> Option<Message> {
        let question = &query.queries[0];
        let (owner, kind): (&Name, _) = (question.name(), question.query_type());
        let name = owner.to_ascii().trim_end_matches('.').to_ascii_lowercase();
        let lookups = self.lookups.entry(name.clone()).or_default();
        *lookups += usize::from(over_udp && kind != RecordType::AAAA);

        let mut response = Message::response(query.metadata.id, OpCode::Query);
        response.add_query(question.clone());
        if (self.quirks.only_additional && kind != RecordType::SRV)
            || (self.quirks.fails_on_aaaa && kind == RecordType::AAAA)
        {
            response.metadata.response_code = ResponseCode::Refused;
            return Some(response);
        }
        match self.entries.get(&name).cloned().unwrap_or(Entry::Code(ResponseCode::NXDomain)) {
            Entry::Silence => return None,
            Entry::Code(code) => response.metadata.response_code = code,
            Entry::Records { ttl, mut data } => {
                data.retain(|data| [kind, RecordType::CNAME].contains(&data.record_type()));
                let turn = lookups.checked_rem(data.len()).unwrap_or(0);
                data.rotate_left(turn);
                if let Some(limit) = self.quirks.udp_limit.filter(|_| over_udp) {
                    fastrand::Rng::with_seed(*lookups as u64).shuffle(&mut data);
                    data.truncate(limit);
                }
                if self.quirks.only_additional {
                    response.add_additionals(data.iter().flat_map(|srv| self.addresses_of(srv)));
                }
                let record = |data| Record::from_rdata(owner.clone(), ttl, data);
                response.add_answers(data.into_iter().map(record));
            }
        }
        Some(response)
    }

    fn addresses_of(&self, srv: &RData) -> Vec<Record> {
        let RData::SRV(srv) = srv else { return Vec::new() };
        let entry = self.entries.get(srv.target.to_ascii().trim_end_matches('.'));
        let Some(Entry::Records { ttl, data }) = entry.cloned() else { return Vec::new() };
        data.into_iter().map(|data| Record::from_rdata(srv.target.clone(), ttl, data)).collect()
    }
}
