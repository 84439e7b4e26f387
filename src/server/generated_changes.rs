//! Generates histories of reloads, DNS answers, server faults and traffic, and runs the real
//! membership, health checks and publisher through them on a paused clock. Only the servers and
//! the nameserver are simulated. `RINGWAY_SEED` repeats one history.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::time::{Instant, sleep};

use super::publisher::{DesiredState, Publisher, PublisherEvent};
use super::workers::Workers;
use crate::config::{Config, Source, UpstreamEntry};
use crate::diff::{self, Effect};
use crate::dns::Answer;
use crate::pool::source::{MemberSource, MemberSpec, Sources, dns, fixed::FixedSource};
use crate::pool::{self, CounterRegistry, Membership, PoolSnapshot, Reason};
use crate::protocol::failure::Failure;
use crate::ring::movement::Movement;
use crate::upstream::{Prober, Upstream};
use crate::worker::Snapshot;

const STEPS: usize = 50;
const KEYS: u64 = 24;
/// The snapshot is checked this often, which is several times for each health check.
const TICK: Duration = Duration::from_millis(250);
/// Enough for a check that hangs, and then for the largest `rise`, at an interval of 1 s.
const RECOVERY: Duration = Duration::from_secs(6);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Behaviour {
    #[default]
    Works,
    /// It passes its checks, and answers every request with 503.
    FailsRequests,
    FailsChecks,
    Refuses,
    Hangs,
}

/// What is true of a simulated server, to judge Ringway's view of it by.
#[derive(Clone, Default)]
struct SimulatedServer {
    behaviour: Behaviour,
    /// When it last stopped failing its checks, or last refused a request.
    last_failed: Option<Instant>,
    failed_checks: u32,
    failed_requests: u32,
}

#[derive(Default)]
struct Network {
    servers: RefCell<HashMap<String, SimulatedServer>>,
    answer: RefCell<Answer>,
}

impl Network {
    fn server<T>(&self, upstream: &Upstream, with: impl FnOnce(&mut SimulatedServer) -> T) -> T {
        with(self.servers.borrow_mut().entry(upstream.endpoint.address.to_string()).or_default())
    }
}

impl MemberSource for Rc<Network> {
    fn members(&self, entry: &UpstreamEntry) -> Vec<MemberSpec> {
        dns::members_of(entry, &self.answer.borrow())
    }
}

fn prober(network: Rc<Network>) -> Prober {
    Rc::new(move |upstream, _| {
        let behaviour = network.server(upstream, |server| {
            server.failed_checks =
                if server.passes_checks() { 0 } else { server.failed_checks + 1 };
            server.behaviour
        });
        Box::pin(async move {
            match behaviour {
                Behaviour::Works | Behaviour::FailsRequests => Ok(()),
                Behaviour::FailsChecks => Err(Failure::InvalidResponse.into()),
                Behaviour::Refuses => Err(Failure::ConnectRefused.into()),
                Behaviour::Hangs => std::future::pending().await,
            }
        })
    })
}

impl SimulatedServer {
    fn passes_checks(&self) -> bool {
        matches!(self.behaviour, Behaviour::Works | Behaviour::FailsRequests)
    }

    fn has_recovered(&self) -> bool {
        self.passes_checks() && self.last_failed.is_none_or(|at| at.elapsed() > RECOVERY)
    }
}

fn pick<T: Copy>(choices: &[T]) -> T {
    choices[fastrand::usize(..choices.len())]
}

/// The text of a configuration, by the part that an edit replaces.
#[derive(Default)]
struct ConfigText {
    settings: BTreeMap<&'static str, String>,
    upstreams: BTreeMap<u16, String>,
}

impl ConfigText {
    fn edit(&mut self) {
        let role = pick(&[
            "",
            "",
            "",
            ", weight = 2",
            ", weight = 0",
            ", drain = true",
            ", backup = true",
            ", backup = true",
        ]);
        let number = fastrand::u16(1..=4);
        let (name, values): (_, &[&str]) = match fastrand::u8(..12) {
            0..4 => {
                let port = number + pick(&[0, 0, 0, 10]);
                let entry = format!("{{ name = 's{number}', address = '127.0.0.1:{port}'{role} }}");
                return drop(self.upstreams.insert(number, entry));
            }
            4 if self.upstreams.len() > 1 => return drop(self.upstreams.remove(&(number - 1))),
            4 | 5 => {
                return drop(
                    self.upstreams.insert(0, format!("{{ discover = 'app.test:80'{role} }}")),
                );
            }
            6 | 7 => ("slow_start", &["'0s'", "'5s'", "'20s'"]),
            8 => ("eject_on", &["[]", "[503]", "[503]"]),
            9 => ("protocol", &["'http1'", "'http2'"]),
            10 => ("attempts", &["2", "3"]),
            _ => (pick(&["health.fall", "health.rise"]), &["1", "2", "3"]),
        };
        self.settings.insert(name, format!("{name} = {}\n", pick(values)));
    }

    fn load(&self) -> Config {
        let settings: String = self.settings.values().cloned().collect();
        let upstreams = Vec::from_iter(self.upstreams.values().cloned()).join(", ");
        let text = format!(
            "[[listener]]\naddress = '127.0.0.1:0'\n[pool.web]\npoints_per_weight = 20\n\
             health.interval = '1s'\nhealth.timeout = '500ms'\n{settings}upstreams = [{upstreams}]"
        );
        Source::Text { name: "generated.toml".into(), text }
            .load()
            .unwrap_or_else(|it| panic!("{it}"))
    }
}

struct Scenario {
    network: Rc<Network>,
    sources: Rc<Sources>,
    membership: Membership,
    publisher: Publisher,
    current: Arc<ArcSwap<Snapshot>>,
    text: ConfigText,
    config: Config,
    last_checked: Option<Arc<PoolSnapshot>>,
}

impl Scenario {
    async fn run() {
        let network = Rc::<Network>::default();
        let sources = Rc::new(Sources::new(vec![Box::new(FixedSource), Box::new(network.clone())]));
        let current = Arc::default();
        let (publisher, _task) =
            Publisher::start(Arc::clone(&current), Workers::start(0, &current).unwrap());
        let counters = Rc::new(CounterRegistry::new(1));
        let membership = Membership::new(
            sources.clone(),
            counters,
            prober(network.clone()),
            publisher.on_health_change(),
        );
        let mut text = ConfigText::default();
        text.upstreams.insert(4, "{ name = 's4', address = '127.0.0.1:4' }".to_owned());
        (0..12).for_each(|_| text.edit());
        let config = text.load();
        let mut history = Self {
            network,
            sources,
            membership,
            publisher,
            current,
            text,
            config,
            last_checked: None,
        };
        history.publish(Reason::Reload).await;
        for _ in 0..STEPS {
            history.step().await;
        }
    }

    fn pool(&self) -> Arc<PoolSnapshot> {
        self.current.load().pools[0].clone()
    }

    async fn step(&mut self) {
        let pool = self.pool();
        match fastrand::u8(..10) {
            0 | 1 => self.reload().await,
            2 => {
                let pods = (1..=3).filter(|_| fastrand::bool());
                self.network.answer.borrow_mut().addresses =
                    pods.map(|pod| IpAddr::from([127, 0, 1, pod])).collect();
                self.publish(Reason::Dns).await;
            }
            3..6 if !pool.members.is_empty() => {
                use Behaviour::*;
                let upstream = &pool.members[fastrand::usize(..pool.members.len())].upstream;
                self.network.server(upstream, |server| {
                    if !server.passes_checks() {
                        server.last_failed = Some(Instant::now());
                    }
                    server.behaviour = pick(&[
                        Works,
                        Works,
                        Works,
                        FailsRequests,
                        FailsRequests,
                        FailsChecks,
                        Refuses,
                        Hangs,
                    ]);
                });
            }
            6 | 7 => {
                for &member in &pool.nodes {
                    (0..fastrand::u8(..6))
                        .for_each(|_| self.send_request(&pool.members[member].upstream));
                }
                self.wait(1).await;
            }
            _ => self.wait(fastrand::u32(1..32)).await,
        }
    }

    /// Tells the upstream's health what the proxy would of one request.
    fn send_request(&self, upstream: &Upstream) {
        let ejects = !self.config.pools[0].eject_on.is_empty();
        self.network.server(upstream, |server| {
            if server.behaviour == Behaviour::Refuses {
                server.failed_requests += 1;
                return upstream.health.note_connect(Err(Failure::ConnectRefused));
            }
            upstream.health.note_connect(Ok(()));
            if ejects {
                let has_failed = server.behaviour == Behaviour::FailsRequests;
                server.failed_requests = if has_failed { server.failed_requests + 1 } else { 0 };
                upstream.health.note_request(has_failed);
            }
        });
    }

    async fn wait(&mut self, ticks: u32) {
        for _ in 0..ticks {
            sleep(TICK).await;
            self.check();
        }
    }

    async fn publish(&mut self, reason: Reason) {
        self.membership.update(&self.config).await;
        let desired =
            DesiredState { snapshot: Snapshot::default(), pools: self.membership.pools() };
        self.publisher.publish(PublisherEvent::Desired(desired, reason)).await;
        self.check();
    }

    fn planned(&self) -> Arc<PoolSnapshot> {
        pool::assuming_all_up(&self.config.pools[0], self.sources.members(&self.config.pools[0]))
    }

    /// Reloads after an edit, and compares what happens with what `plan` says.
    async fn reload(&mut self) {
        let (planned_before, before) = (self.planned(), self.pool());
        (0..fastrand::u8(1..3)).for_each(|_| self.text.edit());
        self.config = self.text.load();
        let planned = self.planned();
        self.publish(Reason::Reload).await;
        let after = self.pool();
        let mut states = before.states.iter().chain(&after.states);
        // A check can fail while the reload is under way, and the reload's own check then pass.
        let health_changes = |pool: &PoolSnapshot| pool.history.rebuilds[Reason::Health as usize];
        if !states.all(|state| state.healthy && state.ramp.is_none())
            || health_changes(&before) != health_changes(&after)
        {
            return;
        }
        let moved = Movement::between(&planned_before.ring, &planned.ring).moved;
        let reported = after.history.moved - before.history.moved;
        assert!((moved - reported).abs() < 0.01, "plan said {moved}, and the log {reported}");
        let settings = diff::pool_changes(before.config(), after.config());
        let names_nothing = moved == 0.0
            && settings.iter().all(|change| change.new.effect != Effect::Always)
            && pool::address_changes(&planned_before, &planned).is_empty();
        for key in 0..KEYS {
            assert_eq!(order(&after, key), order(&planned, key), "plan has another order");
            let server = |pool: &PoolSnapshot| {
                Some(
                    pool.members[pool.members.position(order(pool, key).first()?)?]
                        .upstream
                        .endpoint
                        .address
                        .clone(),
                )
            };
            assert!(!names_nothing || server(&before) == server(&after), "plan missed a change");
        }
    }

    fn check(&mut self) {
        let pool = self.pool();
        let config = pool.config();
        for (member, state) in pool.iter() {
            let name = &member.upstream.name;
            let server = self.network.server(&member.upstream, |server| server.clone());
            let could_serve = server.has_recovered() && state.role.offered_weight() > 0;
            assert!(
                !could_serve || pool.points > 0,
                "the ring is empty, though {name} could serve"
            );
            let must_be_up = server.has_recovered() && config.eject_on.is_empty();
            assert!(!must_be_up || state.healthy, "{name} is down for no reason");
        }
        let is_warm = |&member: &usize| pool.states[member].ramp.is_none();
        assert!(
            pool.points == 0 || pool.nodes.iter().any(is_warm),
            "keys hop among cold upstreams"
        );
        if let Some(before) =
            self.last_checked.replace(pool.clone()).filter(|it| !Arc::ptr_eq(it, &pool))
        {
            self.check_losses(&before, &pool);
            check_moves(&before, &pool);
        }
    }

    /// An upstream loses points only to an edit or to faults of its own.
    fn check_losses(&self, before: &PoolSnapshot, after: &PoolSnapshot) {
        for (member, state) in after.iter() {
            let Upstream { name, endpoint, .. } = &*member.upstream;
            let same_server =
                |&at: &usize| before.members[at].upstream.endpoint.address == endpoint.address;
            let Some(at) = before.members.position(name).filter(same_server) else { continue };
            let was = &before.states[at];
            let server = self.network.server(&member.upstream, |server| server.clone());
            let fall = before.config().health.fall.min(after.config().health.fall);
            let has_failed = server.failed_checks >= fall || server.failed_requests >= 3;
            assert!(has_failed || state.healthy || !was.healthy, "{name} went down too soon");
            let may_lose = has_failed || state.role != was.role || state.role.is_backup;
            assert!(may_lose || state.points >= was.points, "{name} lost points for no reason");
        }
    }
}

/// When upstreams only leave, each key goes where a retry would have gone.
fn check_moves(before: &PoolSnapshot, after: &PoolSnapshot) {
    let only_leaves = |(was, is): (&pool::MemberState, &pool::MemberState)| {
        was.ramp.is_none() && (was.healthy || !is.healthy)
    };
    if !Arc::ptr_eq(&before.members, &after.members)
        || !before.states.iter().zip(&after.states).all(only_leaves)
    {
        return;
    }
    for key in 0..KEYS {
        let mut expected = order(before, key);
        expected.retain(|name| after.state(name).is_some_and(|state| state.healthy));
        assert_eq!(order(after, key), expected, "a key did not follow its fallback order");
    }
}

fn order(pool: &PoolSnapshot, key: u64) -> Vec<&str> {
    pool.upstreams_for(&key.to_le_bytes()).collect()
}

#[test]
fn the_ring_serves_whenever_it_can_and_moves_keys_only_as_needed_and_as_planned() {
    let count = if std::env::var_os("RINGWAY_LONG_TESTS").is_some() { 20_000 } else { 200 };
    let seeds = match std::env::var("RINGWAY_SEED") {
        Ok(seed) => seed.parse().map(|seed| seed..seed + 1).expect("RINGWAY_SEED is a number"),
        Err(_) => 0..count,
    };
    for seed in seeds {
        let outcome = std::panic::catch_unwind(|| {
            fastrand::seed(seed);
            crate::net::runtime().unwrap().block_on(async {
                tokio::time::pause();
                Scenario::run().await;
            });
        });
        assert!(outcome.is_ok(), "repeat this history with RINGWAY_SEED={seed}");
    }
}
