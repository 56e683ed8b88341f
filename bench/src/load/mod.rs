//! The load generator: what a run is, how it is split over threads, and what it found.
//!
//! It has to cost less per request than the server, or it measures itself. So requests are
//! patched into templates, replies are skipped rather than parsed, and a turn of the loop makes
//! one system call and reads the clock once.

mod draws;
mod outbox;
mod ring;
mod scanner;
mod subscribers;
mod template;
mod worker;

use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};
use std::{fmt, thread};

use anyhow::{Context, Result, ensure};
use hdrhistogram::Histogram;

pub use draws::{Distribution, Draws};
use template::Mix;
pub use template::{KEY_PREFIX, Shape};

/// The default mix, as weights and templates.
pub const ONE_SET_TO_TEN_GETS: &[(u32, &str)] = &[(1, "SET <key> <value>"), (10, "GET <key>")];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Length {
    Time(Duration),
    Requests(u64),
}

/// What the generator does while no reply is ready.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wait {
    Sleep,
    /// Spin, so that the server never pays for a wake-up.
    Poll,
}

/// Where some of the connections go, and what goes before each of their keys.
#[derive(Clone, Debug)]
pub struct Route {
    pub port: u16,
    pub key_prefix: String,
}

#[derive(Clone, Debug)]
pub struct Load {
    pub address: SocketAddr,
    /// Connections take these in turn. With none, all go to `address` and keys have no prefix.
    pub routes: Vec<Route>,
    pub connections: usize,
    /// Further connections, which listen on the channel `news`. With any, every request must publish one
    /// message there, and there must be one thread.
    pub subscribers: usize,
    pub threads: usize,
    pub pipeline: u64,
    /// Weights and templates.
    pub mix: Vec<(u32, String)>,
    pub shape: Shape,
    pub distribution: Distribution,
    /// Requests a second; a closed loop without it.
    pub rate: Option<u64>,
    pub length: Length,
    /// Setting it ends the run early.
    pub stop: Arc<AtomicBool>,
    pub seed: u64,
    pub cores: Option<Vec<usize>>,
    pub wait: Wait,
    pub progress: bool,
}

impl Default for Load {
    fn default() -> Self {
        Self {
            address: (Ipv4Addr::LOCALHOST, 6379).into(),
            routes: Vec::new(),
            connections: 50,
            subscribers: 0,
            threads: 1,
            pipeline: 1,
            mix: owned_mix(ONE_SET_TO_TEN_GETS),
            shape: Shape::DEFAULT,
            distribution: Distribution::Uniform,
            rate: None,
            length: Length::Time(Duration::from_secs(10)),
            stop: Arc::default(),
            seed: 1,
            cores: None,
            wait: Wait::Sleep,
            progress: false,
        }
    }
}

pub fn owned_mix(mix: &[(u32, &str)]) -> Vec<(u32, String)> {
    mix.iter().map(|&(weight, template)| (weight, template.to_owned())).collect()
}

impl Load {
    /// Runs to the end. An error reply, a lost connection or a stalled server fails the run.
    pub fn run(&self) -> Result<Outcome> {
        let direct = [Route { port: self.address.port(), key_prefix: String::new() }];
        let routes = if self.routes.is_empty() { &direct[..] } else { &self.routes };
        let mixes = routes.iter().map(|route| self.mix_for(route)).collect::<Result<Vec<_>>>()?;
        let mut sockets: Vec<Vec<TcpStream>> = (0..self.threads).map(|_| Vec::new()).collect();
        for (index, route) in routes.iter().cycle().take(self.connections).enumerate() {
            sockets[index % self.threads].push(self.connect(route.port)?);
        }
        ensure!(self.subscribers == 0 || self.threads == 1, "subscribers need a single thread");
        for _ in 0..self.subscribers {
            sockets[0].push(subscribers::subscribe(self.connect(self.address.port())?)?);
        }
        let shared = worker::Shared::new(self, &mixes, Instant::now());
        thread::scope(|scope| {
            let shared = &shared;
            let workers: Vec<_> = (0..)
                .zip(sockets)
                .map(|(index, sockets)| scope.spawn(move || worker::run(shared, index, sockets)))
                .collect();
            workers.into_iter().try_fold(Outcome::new(), |total, worker| {
                total.merge(&worker.join().expect("a generator thread panicked")?)
            })
        })
    }

    fn mix_for(&self, Route { key_prefix, .. }: &Route) -> Result<Mix> {
        let prefixed = self.mix.iter().map(|(weight, template)| {
            let with_prefix = |text: String, key| text.replace(key, &format!("{key_prefix}{key}"));
            (*weight, ["<key>", "<same-key>"].into_iter().fold(template.clone(), with_prefix))
        });
        Mix::compile(&prefixed.collect::<Vec<_>>(), self.shape)
    }

    fn connect(&self, port: u16) -> Result<TcpStream> {
        let mut address = self.address;
        address.set_port(port);
        let socket =
            TcpStream::connect(address).with_context(|| format!("connecting to {address}"))?;
        socket.set_nodelay(true)?;
        // Reno, which every kernel has and allows, is the cheapest to run for each packet.
        socket2::SockRef::from(&socket).set_tcp_congestion(b"reno")?;
        Ok(socket)
    }
}

pub struct Outcome {
    /// Messages that subscribers received.
    pub deliveries: u64,
    /// Null replies, those inside arrays included.
    pub misses: u64,
    pub elapsed: Duration,
    /// The generator's CPU time, less what it spent polling in vain.
    pub work: Duration,
    /// One value for each request.
    latency_ns: Histogram<u64>,
}

impl Outcome {
    fn new() -> Self {
        let hour_ns = 3_600_000_000_000;
        let latency_ns = Histogram::new_with_max(hour_ns, 3).expect("the bounds are valid");
        Self { deliveries: 0, misses: 0, elapsed: Duration::ZERO, work: Duration::ZERO, latency_ns }
    }

    pub fn merge(mut self, other: &Self) -> Result<Self> {
        self.deliveries += other.deliveries;
        self.misses += other.misses;
        self.elapsed = self.elapsed.max(other.elapsed);
        self.work += other.work;
        self.latency_ns.add(&other.latency_ns)?;
        Ok(self)
    }

    pub fn requests(&self) -> u64 {
        self.latency_ns.len()
    }

    pub fn per_second(&self) -> f64 {
        self.requests() as f64 / self.elapsed.as_secs_f64()
    }

    pub fn latency_us(&self, percentile: f64) -> f64 {
        self.latency_ns.value_at_percentile(percentile) as f64 / 1e3
    }

    /// The generator's work, in percent of one core.
    pub fn work_percent(&self) -> f64 {
        100.0 * self.work.div_duration_f64(self.elapsed)
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "requests    {} in {:.2?}", self.requests(), self.elapsed)?;
        writeln!(f, "throughput  {:.0} a second", self.per_second())?;
        if self.deliveries > 0 {
            let per_second = self.deliveries as f64 / self.elapsed.as_secs_f64();
            writeln!(f, "delivered   {}, {per_second:.0} a second", self.deliveries)?;
        }
        writeln!(f, "misses      {}", self.misses)?;
        write!(f, "latency µs")?;
        for percentile in [50.0, 90.0, 99.0, 99.9] {
            write!(f, "  p{percentile} {:.0}", self.latency_us(percentile))?;
        }
        writeln!(f, "  max {:.0}", self.latency_us(100.0))?;
        let cost_ns = self.work.as_nanos() as f64 / self.requests() as f64;
        writeln!(f, "generator   {:.0}% of a core, {cost_ns:.0} ns a request", self.work_percent())
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader, Read, Write};
    use std::net::TcpListener;

    use super::*;

    /// Runs `load` against a server that gives `reply` to every command, `delay` late.
    fn against(reply: &[u8], delay: Duration, load: Load) -> Result<Outcome> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let address = listener.local_addr()?;
        thread::scope(|scope| {
            for _ in 0..load.connections {
                scope.spawn(|| {
                    let (socket, _) = listener.accept().unwrap();
                    socket.set_nodelay(true).unwrap();
                    let lines = BufReader::new(&socket).lines().map_while(Result::ok);
                    for _ in lines.filter(|line| line.starts_with('*')) {
                        thread::sleep(delay);
                        let _ = (&socket).write_all(reply);
                    }
                });
            }
            Load { address, ..load }.run()
        })
    }

    fn counted(requests: u64) -> Load {
        Load { connections: 3, pipeline: 8, length: Length::Requests(requests), ..Load::default() }
    }

    #[test]
    fn a_counted_run_sends_exactly_that_many() {
        for (rate, wait) in [(None, Wait::Sleep), (None, Wait::Poll), (Some(50_000), Wait::Sleep)] {
            let load = Load { threads: 2, rate, wait, ..counted(101) };
            let outcome = against(b"$-1\r\n", Duration::ZERO, load).unwrap();
            assert_eq!((outcome.requests(), outcome.misses), (101, 101));
        }
    }

    #[test]
    fn requests_and_replies_may_outgrow_every_buffer() {
        let value_bytes = 5 << 20;
        let reply = format!("${value_bytes}\r\n{}\r\n", "v".repeat(value_bytes));
        let mix = owned_mix(&[(1, "GETSET <key> <value>")]);
        let load = Load { mix, shape: Shape { value_bytes, ..Shape::DEFAULT }, ..counted(3) };
        assert_eq!(against(reply.as_bytes(), Duration::ZERO, load).unwrap().requests(), 3);
    }

    #[test]
    fn each_route_gets_its_own_keys_with_whole_values() {
        // More values in a batch than one send has room for.
        let (value_bytes, pipeline) = (16 * 1024, 600);
        let shape = Shape { keys: 1, key_bytes: 1, value_bytes, ..Shape::DEFAULT };
        let value = String::from_utf8(shape.value()).unwrap();
        let serve = |listener: TcpListener, prefix| {
            let request =
                format!("*3\r\n$3\r\nSET\r\n$2\r\n{prefix}0\r\n${value_bytes}\r\n{value}\r\n");
            let (mut socket, mut received) = (listener.accept().unwrap().0, vec![0; request.len()]);
            for _ in 0..pipeline {
                socket.read_exact(&mut received).unwrap();
                assert!(received == request.as_bytes(), "route {prefix} got another request");
                socket.write_all(b"+OK\r\n").unwrap();
            }
            // Closing first would fail the run.
            assert_eq!(socket.read(&mut received).unwrap(), 0);
        };
        thread::scope(|scope| {
            let routes = ["a", "b"].map(|prefix| {
                let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
                let port = listener.local_addr().unwrap().port();
                scope.spawn(move || serve(listener, prefix));
                Route { port, key_prefix: prefix.to_owned() }
            });
            let (routes, mix) = (routes.into(), owned_mix(&[(1, "SET <key> <value>")]));
            let base = Load { connections: 2, threads: 2, ..counted(2 * pipeline) };
            let outcome = Load { routes, mix, shape, pipeline, ..base }.run().unwrap();
            assert_eq!(outcome.requests(), 2 * pipeline);
        });
    }

    #[test]
    fn an_error_reply_fails_the_run() {
        let error = against(b"-ERR no\r\n", Duration::ZERO, counted(50)).err().unwrap();
        assert!(error.to_string().contains("ERR no"), "{error}");
    }

    #[test]
    fn a_fixed_rate_charges_a_slow_server_for_the_queue() {
        let load = Load { connections: 1, pipeline: 1, rate: Some(1_000_000), ..counted(20) };
        let outcome = against(b"+OK\r\n", Duration::from_millis(1), load).unwrap();
        assert!(outcome.latency_us(100.0) > 19_000.0);
    }
}
