//! Which actors and disturbances each round has.

use std::{env, fmt};

use fastrand::Rng;

use super::actors::{self, Actor, Reach};
use super::disturbances::{self, Disturbance, Kind};

const COMPANIONS_MAX: usize = 2;

/// All that there are, unless the environment names some.
pub struct Repertoire {
    actors: Vec<&'static Actor>,
    disturbances: Vec<&'static Disturbance>,
}

pub struct Plan {
    pub actors: Vec<&'static Actor>,
    /// In order. Only the last may change which server is what.
    pub disturbances: Vec<&'static Disturbance>,
}

impl Repertoire {
    pub fn from_env() -> Self {
        Self {
            actors: chosen("SHARDIS_CHAOS_ACTORS", actors::ALL, |it| it.name),
            disturbances: chosen("SHARDIS_CHAOS_DISTURBANCES", disturbances::ALL, |it| it.name),
        }
    }

    /// A round for each disturbance, in random order.
    pub fn one_pass(&self, rng: &mut Rng) -> Vec<Plan> {
        let mut plans = Vec::from_iter(self.disturbances.iter().map(|it| self.plan(it, rng)));
        rng.shuffle(&mut plans);
        plans
    }

    fn plan(&self, last: &'static Disturbance, rng: &mut Rng) -> Plan {
        let mut disturbances = self.disturbances.clone();
        disturbances.retain(|it| it.kind == Kind::Background && it.name != last.name);
        rng.shuffle(&mut disturbances);
        disturbances.truncate(rng.usize(..=COMPANIONS_MAX));
        disturbances.push(last);

        let mut actors = self.actors.clone();
        // Work that spans shards waits for a slow one and stops the rest, which would leave
        // nothing to be answered beside it.
        let has_narrow = actors.iter().any(|it| it.reach == Reach::OneShard);
        if last.slows_one_shard && has_narrow && rng.u8(..4) > 0 {
            actors.retain(|it| it.reach == Reach::OneShard);
        }
        Plan { actors, disturbances }
    }
}

fn chosen<T>(variable: &str, all: &'static [T], name_of: fn(&T) -> &str) -> Vec<&'static T> {
    let Ok(names) = env::var(variable) else { return all.iter().collect() };
    let find = |name| {
        all.iter().find(|it| name_of(it) == name).unwrap_or_else(|| {
            let known = Vec::from_iter(all.iter().map(name_of)).join(", ");
            panic!("{variable} has {name:?}, which is none of {known}")
        })
    };
    names.split(',').map(find).collect()
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.disturbances.iter().map(|it| it.name)).join(" + "))
    }
}
