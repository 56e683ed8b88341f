//! The command line.

use std::ffi::OsString;
use std::net::{SocketAddr, ToSocketAddrs};
use std::num::NonZero;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use lexopt::Arg::{Long, Short, Value};
use lexopt::{Parser, ValueExt};

use crate::compare::Settings;
use crate::load::{Distribution, Length, Load, Wait};
use crate::scale::Plan;

pub const HELP: &str = "\
Usage: shardis-bench load [OPTIONS]      drive a running server
       shardis-bench compare [OPTIONS]   start Shardis and its peers, and check the targets
       shardis-bench scale [OPTIONS]     measure 1, 2, 4 ... shards beside the peer's I/O threads
       shardis-bench chart FILE...       draw saved results, as SVG on stdout

Options of load:
  --address HOST:PORT     server (127.0.0.1:6379)
  --connections N         connections over all threads (50)
  --subscribers N         more connections, which await each request on the channel `news` (0)
  --threads N             generator threads (1)
  --pipeline N            requests in flight on a connection (1)
  --command [WEIGHT:]TEXT a template; repeat it for a mix (1 SET to 10 GET)
  --keys N                distinct keys (1000000)
  --members N             distinct members (1000)
  --key-size BYTES        (16)
  --value-size BYTES      (32)
  --distribution NAME     uniform, sequential or zipf:EXPONENT (uniform)
  --rate N                requests a second (without it: a closed loop)
  --seconds S             how long to run (10), or
  --requests N            how many requests to send
  --seed N                (1)
  --cores A,B,...         confine the generator to these cores
  --busy-poll             never sleep; only for a generator with cores of its own
  --quiet                 no progress on stderr

  A template is one command, or several with ' ; ' between them. Its placeholders:
  <key> <same-key> <value> <member> <score> <rank> <rank+N>

Options of compare:
  --list                  name the groups and scenarios
  --only NAME,...         run these groups or scenarios (all)
  --rounds N              rounds a server (5)
  --seconds S             length of a round (2)
  --quick                 leave out peers where no target depends on them
  --save FILE             write the rates that were compared, for `chart`
  --shardis PATH          (the shardis beside this program)
  --peer PATH             (Valkey, from the peers folder)
  --redis PATH            second peer, where a scenario has one (Redis, from that folder)
  --memtier PATH          memtier_benchmark; its scenarios run only with this

Options of scale:
  --shards-max N          the largest size (one shard for each allowed core)
  --output FOLDER         where scaling.tsv and scaling.svg go (the current folder)
  --rounds N              rounds a server, for each size and load (3)
  --seconds, --shardis, --peer, --memtier   as for compare

Options of chart:
  --only NAME,...         draw these scenarios, in this order (all)
";

pub enum Invocation {
    Help,
    List,
    Load(Load),
    Compare(Settings),
    Scale(Plan),
    Chart { files: Vec<PathBuf>, only: Vec<String> },
}

pub fn parse(mut parser: Parser) -> Result<Invocation> {
    match parser.next()? {
        Some(Value(name)) if name == "load" => parse_load(&mut parser),
        Some(Value(name)) if name == "compare" => parse_compare(&mut parser),
        Some(Value(name)) if name == "scale" => parse_scale(&mut parser),
        Some(Value(name)) if name == "chart" => parse_chart(&mut parser),
        Some(Long("help") | Short('h')) => Ok(Invocation::Help),
        _ => bail!("expected `load`, `compare`, `scale` or `chart`; see --help"),
    }
}

fn parse_load(parser: &mut Parser) -> Result<Invocation> {
    let mut load = Load { progress: true, ..Load::default() };
    let mut mix = Vec::new();
    let mut lengths = Vec::new();
    while let Some(argument) = parser.next()? {
        match argument {
            Long("address") => load.address = address(parser.value()?)?,
            Long("connections") => load.connections = value::<NonZero<_>>(parser)?.get(),
            Long("subscribers") => load.subscribers = value(parser)?,
            Long("threads") => load.threads = value::<NonZero<_>>(parser)?.get(),
            Long("pipeline") => load.pipeline = value::<NonZero<_>>(parser)?.get(),
            Long("command") => mix.push(weighted(&parser.value()?.string()?)),
            Long("keys") => load.shape.keys = value::<NonZero<_>>(parser)?.get(),
            Long("members") => load.shape.members = value::<NonZero<_>>(parser)?.get(),
            Long("key-size") => load.shape.key_bytes = value(parser)?,
            Long("value-size") => load.shape.value_bytes = value(parser)?,
            Long("distribution") => load.distribution = value::<Distribution>(parser)?,
            Long("rate") => load.rate = Some(value::<NonZero<_>>(parser)?.get()),
            Long("seconds") => lengths.push(Length::Time(seconds(parser)?)),
            Long("requests") => lengths.push(Length::Requests(value::<NonZero<_>>(parser)?.get())),
            Long("seed") => load.seed = value(parser)?,
            Long("cores") => load.cores = Some(list(parser)?),
            Long("busy-poll") => load.wait = Wait::Poll,
            Long("quiet") => load.progress = false,
            Long("help") | Short('h') => return Ok(Invocation::Help),
            _ => bail!(argument.unexpected()),
        }
    }
    ensure!(lengths.len() <= 1, "give one --seconds or one --requests");
    ensure!(load.threads <= load.connections, "each thread needs a connection");
    load.length = lengths.pop().unwrap_or(load.length);
    if !mix.is_empty() {
        load.mix = mix;
    }
    Ok(Invocation::Load(load))
}

fn parse_compare(parser: &mut Parser) -> Result<Invocation> {
    let mut settings = Settings::installed()?;
    while let Some(argument) = parser.next()? {
        match argument {
            Long("only") => settings.only.extend(list::<String>(parser)?),
            Long("rounds") => settings.rounds = value::<NonZero<_>>(parser)?.get(),
            Long("seconds") => settings.round = seconds(parser)?,
            Long("quick") => settings.is_quick = true,
            Long("save") => settings.save = Some(parser.value()?.into()),
            Long("shardis") => settings.shardis = parser.value()?.into(),
            Long("peer") => settings.peer = parser.value()?.into(),
            Long("redis") => settings.redis = parser.value()?.into(),
            Long("memtier") => settings.memtier = Some(parser.value()?.into()),
            Long("list") => return Ok(Invocation::List),
            Long("help") | Short('h') => return Ok(Invocation::Help),
            _ => bail!(argument.unexpected()),
        }
    }
    Ok(Invocation::Compare(settings))
}

fn parse_scale(parser: &mut Parser) -> Result<Invocation> {
    let mut settings = Settings { rounds: 3, ..Settings::installed()? };
    let (mut shards_max, mut output) = (None, PathBuf::from("."));
    while let Some(argument) = parser.next()? {
        match argument {
            Long("shards-max") => shards_max = Some(value::<NonZero<_>>(parser)?.get()),
            Long("output") => output = parser.value()?.into(),
            Long("rounds") => settings.rounds = value::<NonZero<_>>(parser)?.get(),
            Long("seconds") => settings.round = seconds(parser)?,
            Long("shardis") => settings.shardis = parser.value()?.into(),
            Long("peer") => settings.peer = parser.value()?.into(),
            Long("memtier") => settings.memtier = Some(parser.value()?.into()),
            Long("help") | Short('h') => return Ok(Invocation::Help),
            _ => bail!(argument.unexpected()),
        }
    }
    Ok(Invocation::Scale(Plan { settings, shards_max, output }))
}

fn parse_chart(parser: &mut Parser) -> Result<Invocation> {
    let (mut files, mut only) = (Vec::new(), Vec::new());
    while let Some(argument) = parser.next()? {
        match argument {
            Value(file) => files.push(file.into()),
            Long("only") => only.extend(list::<String>(parser)?),
            Long("help") | Short('h') => return Ok(Invocation::Help),
            _ => bail!(argument.unexpected()),
        }
    }
    ensure!(!files.is_empty(), "name a file that `compare --save` wrote");
    Ok(Invocation::Chart { files, only })
}

fn value<T: FromStr<Err: Into<anyhow::Error>>>(parser: &mut Parser) -> Result<T> {
    parsed(&parser.value()?.string()?)
}

fn list<T: FromStr<Err: Into<anyhow::Error>>>(parser: &mut Parser) -> Result<Vec<T>> {
    parser.value()?.string()?.split(',').map(parsed).collect()
}

fn parsed<T: FromStr<Err: Into<anyhow::Error>>>(text: &str) -> Result<T> {
    text.parse().map_err(Into::into).with_context(|| format!("bad value {text:?}"))
}

fn seconds(parser: &mut Parser) -> Result<Duration> {
    let seconds: f64 = value(parser)?;
    ensure!((0.001..=1e7).contains(&seconds), "--seconds must be from 0.001 to 10000000");
    Ok(Duration::from_secs_f64(seconds))
}

fn address(text: OsString) -> Result<SocketAddr> {
    let text = text.string()?;
    let mut found = text.to_socket_addrs().with_context(|| format!("bad address {text:?}"))?;
    found.next().with_context(|| format!("{text} has no address"))
}

/// Splits `10:GET <key>` into weight and template. The weight defaults to 1.
fn weighted(text: &str) -> (u32, String) {
    text.split_once(':')
        .and_then(|(weight, template)| Some((weight.parse().ok()?, template.to_owned())))
        .unwrap_or_else(|| (1, text.to_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse_words(line: &str) -> Result<Invocation> {
        parse(Parser::from_args(line.split(' ')))
    }

    #[test]
    fn load_options_reach_the_load() {
        let line = "load --pipeline 32 --requests 9 --distribution zipf:0.9 --cores 0,3 \
                    --busy-poll --command 3:PING --command TIME";
        let Ok(Invocation::Load(load)) = parse_words(line) else { panic!("not a load") };
        assert!(load.address.ip().is_loopback());
        assert_eq!((load.pipeline, load.length, load.wait), (32, Length::Requests(9), Wait::Poll));
        assert_eq!(load.distribution, Distribution::Zipf(0.9));
        assert_eq!(load.cores, Some(vec![0, 3]));
        assert_eq!(load.mix, [(3, "PING".to_owned()), (1, "TIME".to_owned())]);
    }

    #[test]
    fn compare_options_reach_the_settings() {
        let line = "compare --only engine,sadd --rounds 3 --seconds 0.5";
        let Ok(Invocation::Compare(settings)) = parse_words(line) else { panic!("no settings") };
        assert_eq!(settings.only, ["engine", "sadd"]);
        assert_eq!((settings.rounds, settings.round), (3, Duration::from_millis(500)));
    }

    #[test]
    fn a_colon_inside_a_template_is_not_a_weight() {
        assert_eq!(weighted("GET user:1"), (1, "GET user:1".to_owned()));
    }

    #[test]
    fn senseless_options_are_refused() {
        for line in [
            "load --pipeline 0",
            "load --seconds 1 --requests 1",
            "load --seconds nan",
            "load --threads 3 --connections 2",
            "load --distribution zipf:-1",
            "load --rounds 1",
            "compare --rounds",
            "scale --shards-max 0",
            "chart --only get",
            "run",
        ] {
            assert!(parse_words(line).is_err(), "{line}");
        }
    }
}
