//! How servers are placed on cores and filled with data. Servers that the next scenario can use
//! as they are keep running; all others are stopped first, so that they disturb nothing.

use std::cell::Cell;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::results::Rates;
use super::server::Server;
use super::settings::Settings;
use crate::load::{Distribution, Length, Load, Outcome, Shape, Wait, owned_mix};
use crate::os;

#[derive(Clone, Copy, PartialEq)]
pub enum Program {
    Shardis,
    Peer,
    Redis,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    /// The server has the first core and the generator the second.
    OneShard,
    /// The server and the generator share both cores.
    TwoShards,
    /// They share every allowed core, however many shards there are.
    AllCores { shards: usize },
    /// The server has a core for each shard in the first half, and the generator the second half.
    Apart { shards: usize },
}

/// Data made by one command for each pair of a key and a member.
#[derive(Clone, Copy, PartialEq)]
pub struct Fill {
    pub template: &'static str,
    pub keys: u64,
    pub members: u64,
    pub value_bytes: usize,
}

impl Fill {
    pub const fn new(template: &'static str, keys: u64, members: u64) -> Self {
        Self { template, keys, members, value_bytes: Shape::DEFAULT.value_bytes }
    }

    pub fn items(self) -> u64 {
        self.keys * self.members
    }

    pub fn shape(self) -> Shape {
        let Self { keys, members, value_bytes, .. } = self;
        Shape { keys, members, value_bytes, ..Shape::DEFAULT }
    }
}

#[derive(Clone, PartialEq)]
pub struct Setup {
    pub program: Program,
    pub layout: Layout,
    pub arguments: Vec<String>,
    pub data: Vec<Fill>,
}

impl Setup {
    pub fn new(program: Program, layout: Layout, data: &[Fill]) -> Self {
        Self { program, layout, arguments: Vec::new(), data: data.to_vec() }
    }

    /// Shardis on the cores of `Layout::TwoShards`, with any number of shards.
    pub fn on_two_cores(shards: usize, data: &[Fill]) -> Self {
        Self::new(Program::Shardis, Layout::TwoShards, data).with("--shards", shards)
    }

    /// Adds an option, which overrides an earlier one of that name.
    pub fn with(mut self, option: &str, value: impl ToString) -> Self {
        self.arguments.extend([option.to_owned(), value.to_string()]);
        self
    }

    /// Shardis, then the peer.
    pub fn pair(layout: Layout, data: &[Fill]) -> [Self; 2] {
        [Program::Shardis, Program::Peer].map(|program| Self::new(program, layout, data))
    }
}

pub struct Harness<'a> {
    pub settings: &'a Settings,
    /// What the last interleaved rounds found, until it is taken to be saved.
    pub last_rates: Cell<Option<Rates>>,
    cores: Vec<usize>,
    running: Vec<(Setup, Server)>,
}

impl<'a> Harness<'a> {
    pub fn new(settings: &'a Settings) -> Result<Self> {
        Self::on_cores(settings, os::allowed_cores()?)
    }

    /// Layouts take `cores` in the order given.
    pub fn on_cores(settings: &'a Settings, cores: Vec<usize>) -> Result<Self> {
        ensure!(cores.len() >= 2, "comparisons need two cores");
        Ok(Self { settings, last_rates: Cell::new(None), cores, running: Vec::new() })
    }

    /// Leaves exactly these servers running; `servers` gives them in the same order.
    pub fn prepare(&mut self, setups: &[Setup]) -> Result<()> {
        self.prepare_with(setups, Self::start)
    }

    /// As `prepare`, for servers that take more to start than a setup can say.
    pub fn prepare_with(
        &mut self,
        setups: &[Setup],
        start: impl Fn(&Self, &Setup) -> Result<Server>,
    ) -> Result<()> {
        if !self.running.iter().map(|(setup, _)| setup).eq(setups) {
            self.stop_servers();
            for setup in setups {
                self.running.push((setup.clone(), start(self, setup)?));
            }
        }
        Ok(())
    }

    pub fn servers(&self) -> Vec<&Server> {
        self.running.iter().map(|(_, server)| server).collect()
    }

    pub fn stop_servers(&mut self) {
        self.running.clear();
    }

    /// Measures each setup on a new server, while no other runs. Returns names and figures.
    pub fn each_alone<T>(
        &mut self,
        setups: &[Setup],
        measure: impl Fn(&Self, &Server) -> Result<T>,
    ) -> Result<Vec<(String, T)>> {
        self.stop_servers();
        let measure_one = |setup| {
            let server = self.start(setup)?;
            let figures = measure(self, &server).with_context(|| server.name.clone())?;
            Ok((server.name.clone(), figures))
        };
        setups.iter().map(measure_one).collect()
    }

    /// As `each_alone`, where the first setup is judged and the others are only shown beside it.
    pub fn judged_then_others<T>(
        &mut self,
        setups: &[Setup],
        measure: impl Fn(&Self, &Server) -> Result<T>,
    ) -> Result<Vec<(String, T)>> {
        self.each_alone(if self.settings.is_quick { &setups[..1] } else { setups }, measure)
    }

    pub fn start(&self, setup: &Setup) -> Result<Server> {
        self.start_from(setup, None)
    }

    /// Starts one more server, which first loads the RDB file `dump`.
    pub fn start_from(&self, setup: &Setup, dump: Option<&Path>) -> Result<Server> {
        let path = match setup.program {
            Program::Shardis => &self.settings.shardis,
            Program::Peer => &self.settings.peer,
            Program::Redis => &self.settings.redis,
        };
        let (shards, cores) = match setup.layout {
            Layout::OneShard => (1, &self.cores[..1]),
            Layout::TwoShards => (2, &self.cores[..2]),
            Layout::AllCores { shards } => (shards, &self.cores[..]),
            Layout::Apart { shards } => (shards, &self.cores[..shards]),
        };
        let mut command = Command::new(path);
        if setup.program == Program::Shardis {
            command.args(["--shards", &shards.to_string()]);
        }
        command.args(&setup.arguments);
        let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let server = Server::start(name, command, cores, dump)?;
        for &fill in &setup.data {
            self.fill(&server, setup.layout, fill)
                .with_context(|| format!("filling {}", server.name))?;
        }
        Ok(server)
    }

    pub fn generator_cores(&self, layout: Layout) -> &[usize] {
        match layout {
            Layout::OneShard => &self.cores[1..2],
            Layout::TwoShards => &self.cores[..2],
            Layout::AllCores { .. } => &self.cores,
            Layout::Apart { .. } => &self.cores[self.cores.len() / 2..],
        }
    }

    /// One round of the default load, placed as `layout` says.
    pub fn load(&self, server: &Server, layout: Layout) -> Load {
        Load {
            address: server.address,
            length: Length::Time(self.settings.round),
            cores: Some(self.generator_cores(layout).to_vec()),
            wait: match layout {
                Layout::OneShard | Layout::Apart { .. } => Wait::Poll,
                Layout::TwoShards | Layout::AllCores { .. } => Wait::Sleep,
            },
            ..Load::default()
        }
    }

    /// The load that writes `fill`. Few connections keep the server's buffers small.
    pub fn filling(&self, server: &Server, layout: Layout, fill: Fill) -> Load {
        const BATCH_BYTES_MAX: usize = 256 * 1024;
        Load {
            connections: 4,
            pipeline: (BATCH_BYTES_MAX / fill.value_bytes).clamp(1, 64) as u64,
            mix: owned_mix(&[(1, fill.template)]),
            shape: fill.shape(),
            distribution: Distribution::Sequential,
            length: Length::Requests(fill.items()),
            progress: fill.items() > 2_000_000,
            ..self.load(server, layout)
        }
    }

    /// Adds `fill`, whose keys must be new.
    pub fn fill(&self, server: &Server, layout: Layout, fill: Fill) -> Result<Outcome> {
        let key_count = || Ok::<u64, anyhow::Error>(server.call("DBSIZE")?.parse()?);
        let expected = key_count()? + fill.keys;
        let outcome = self.filling(server, layout, fill).run()?;
        let found = key_count()?;
        ensure!(found == expected, "{found} keys after {:?}, not {expected}", fill.template);
        Ok(outcome)
    }
}
