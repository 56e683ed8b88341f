//! CLIENT's subcommands for client-side caching.

use std::collections::BTreeSet;
use std::sync::Arc;

use shardis_shard::command::{Merge, SessionChange};

use super::client::OWN_CONNECTION;
use super::prelude::*;
use crate::base::ids::ClientId;
use crate::state::clients::Clients;
use crate::state::clients::tracking::{Mode, Redirect, Tracking, redirect_number};
use crate::state::pubsub::{PubSubTable, tracking};

pub const SERVER_COMMANDS: &[ServerCommand] = &[ServerCommand::new("client|tracking", AtLeast(3), set_tracking)
    .about(Group::Connection, "6.0.0", "Asks to be told when keys that the client may have cached change.")
    .syntax("<ON | OFF> [REDIRECT id] [PREFIX prefix [PREFIX prefix ...]] [BCAST] [OPTIN] [OPTOUT] [NOLOOP]")
    .flags(OWN_CONNECTION)
    .flags(&[Listens])
    .route(Route::EveryShard(Merge::Same))];

pub const CONNECTION_COMMANDS: &[ConnectionCommand] = &[
    ConnectionCommand::new("client|caching", Exactly(3), caching)
        .about(Group::Connection, "6.0.0", "Says whether the next command's keys are tracked.")
        .syntax("<YES | NO>")
        .changes_session(|args| yes_or_no(args).map(SessionChange::Caching))
        .flags(OWN_CONNECTION),
    ConnectionCommand::new("client|getredir", Exactly(2), getredir)
        .about(Group::Connection, "6.0.0", "Gives the client that gets this one's invalidations.")
        .flags(OWN_CONNECTION),
    ConnectionCommand::new("client|trackinginfo", Exactly(2), trackinginfo)
        .about(Group::Connection, "6.2.0", "Describes the connection's tracking.")
        .flags(OWN_CONNECTION),
];

client_errors! {
    enum TrackingError {
        SecondRedirect => "ERR A client can only redirect to a single other client",
        NoSuchTarget => "ERR The client ID you want redirect to does not exist",
        PrefixWithoutBroadcast => "ERR PREFIX option requires BCAST mode to be enabled",
        SwitchedBroadcast => "ERR You can't switch BCAST mode on/off before disabling tracking for this client, and then re-enabling it with a different mode.",
        OptionWithBroadcast => "ERR OPTIN and OPTOUT are not compatible with BCAST",
        OptInAndOut => "ERR You can't specify both OPTIN mode and OPTOUT mode",
        SwitchedOption => "ERR You can't switch OPTIN/OPTOUT mode before disabling tracking for this client, and then re-enabling it with a different mode.",
        CachingWithoutTracking => "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
        YesWithoutOptIn => "ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.",
        NoWithoutOptOut => "ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.",
    }
}

#[derive(Default)]
struct Options<'a> {
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
    redirect: Option<Redirect>,
    prefixes: Vec<&'a [u8]>,
}

impl<'a> Options<'a> {
    fn parse(args: &Args<'a>, clients: &Clients) -> CommandResult<Self> {
        let mut options = Self::default();
        let mut words = args.from(3);
        while let Some(word) = words.next() {
            let mut value = || words.next().ok_or(ClientError::Syntax);
            match &word.to_ascii_lowercase()[..] {
                b"bcast" => options.broadcast = true,
                b"optin" => options.opt_in = true,
                b"optout" => options.opt_out = true,
                b"noloop" => options.no_loop = true,
                b"prefix" => options.prefixes.push(value()?),
                b"redirect" => {
                    let id = value()?;
                    if options.redirect.is_some() {
                        return Err(TrackingError::SecondRedirect.into());
                    }
                    let target = clients
                        .find(ClientId(id.integer()?.cast_unsigned()))
                        .ok_or(TrackingError::NoSuchTarget)?;
                    options.redirect = Some(Redirect {
                        id: target.id,
                        client: Arc::downgrade(&target),
                        is_broken: false.into(),
                    });
                }
                _ => return Err(ClientError::Syntax.into()),
            }
        }
        Ok(options)
    }

    fn mode(&self, old: Option<Mode>) -> Result<Mode, TrackingError> {
        if !self.broadcast && !self.prefixes.is_empty() {
            return Err(TrackingError::PrefixWithoutBroadcast);
        }
        if old.is_some_and(|old| (old == Mode::Broadcast) != self.broadcast) {
            return Err(TrackingError::SwitchedBroadcast);
        }
        match (self.broadcast, self.opt_in, self.opt_out, old) {
            (true, false, false, _) => Ok(Mode::Broadcast),
            (true, ..) => Err(TrackingError::OptionWithBroadcast),
            (_, true, true, _) => Err(TrackingError::OptInAndOut),
            (_, true, _, Some(Mode::OptOut)) | (_, _, true, Some(Mode::OptIn)) => {
                Err(TrackingError::SwitchedOption)
            }
            (_, true, ..) => Ok(Mode::OptIn),
            (_, _, true, _) => Ok(Mode::OptOut),
            _ => Ok(Mode::Reads),
        }
    }

    /// The client's prefixes with these added. None may start with another.
    fn add_prefixes(&self, old: &BTreeSet<Arc<[u8]>>) -> CommandResult<BTreeSet<Arc<[u8]>>> {
        let mut all = old.clone();
        for &prefix in &self.prefixes {
            // In sorted order, a prefix overlaps another only if it overlaps a neighbour.
            let name = Arc::<[u8]>::from(prefix);
            let neighbours =
                [all.range(..name.clone()).next_back(), all.range(name.clone()..).next()];
            if let Some(other) = neighbours
                .into_iter()
                .flatten()
                .find(|other| other.starts_with(prefix) || prefix.starts_with(other))
            {
                let (first, relation, second): (&[u8], &[u8], &[u8]) = if old.contains(other) {
                    (prefix, b"an existing", other)
                } else {
                    (other, b"another provided", prefix)
                };
                let end = b"'. Prefixes for a single client must not overlap.";
                return Err(CommandError::worded(&[
                    b"ERR Prefix '",
                    first,
                    b"' overlaps with ",
                    relation,
                    b" prefix '",
                    second,
                    end,
                ]));
            }
            all.insert(name);
        }
        if self.broadcast && self.prefixes.is_empty() {
            all.insert(Arc::default());
        }
        Ok(all)
    }

    fn into_tracking(self, old: Option<&Tracking>) -> CommandResult<Tracking> {
        let mode = self.mode(old.map(|old| old.mode))?;
        let prefixes = self.add_prefixes(old.map_or(&BTreeSet::new(), |old| &old.prefixes))?;
        Ok(Tracking { mode, no_loop: self.no_loop, redirect: self.redirect, prefixes })
    }
}

fn set_tracking(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    let (client, clients) = (runner.caller().clone(), &runner.context.core.clients);
    let outcome = PubSubTable::change(&mut runner.db, |table| {
        let options = Options::parse(args, clients)?;
        let turns_on =
            args[2].one_of(&[("on", true), ("off", false)]).ok_or(ClientError::Syntax)?;
        let old = client.profile().tracking.clone();
        let new = turns_on.then(|| options.into_tracking(old.as_deref())).transpose()?;
        tracking::set(table, &client, new);
        reply.ok();
        Ok(())
    });
    outcome.unwrap_or(Ok(()))
}

fn yes_or_no(args: &Args) -> Option<bool> {
    args[2].one_of(&[("yes", true), ("no", false)])
}

fn caching(
    session: &mut Session,
    _: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let mode = session
        .client
        .profile()
        .tracking
        .as_ref()
        .ok_or(TrackingError::CachingWithoutTracking)?
        .mode;
    match yes_or_no(args).ok_or(ClientError::Syntax)? {
        true if mode != Mode::OptIn => return Err(TrackingError::YesWithoutOptIn.into()),
        false if mode != Mode::OptOut => return Err(TrackingError::NoWithoutOptOut.into()),
        _ => session.follows_caching = true,
    }
    reply.ok();
    Ok(())
}

fn getredir(
    session: &mut Session,
    _: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    reply.integer(redirect_number(session.client.profile().tracking.as_deref()));
    Ok(())
}

fn trackinginfo(
    session: &mut Session,
    _: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let profile = session.client.profile();
    let tracking = profile.tracking.as_deref();
    let mode = tracking.map(|tracking| tracking.mode);
    let flags = [
        ("off", mode.is_none()),
        ("on", mode.is_some()),
        ("bcast", mode == Some(Mode::Broadcast)),
        ("optin", mode == Some(Mode::OptIn)),
        ("caching-yes", mode == Some(Mode::OptIn) && session.follows_caching),
        ("optout", mode == Some(Mode::OptOut)),
        ("caching-no", mode == Some(Mode::OptOut) && session.follows_caching),
        ("noloop", tracking.is_some_and(|tracking| tracking.no_loop)),
        ("broken_redirect", tracking.is_some_and(Tracking::has_broken_redirect)),
    ];
    reply.map(3);
    reply.bulk(b"flags");
    reply.counted(Reply::set, |reply| {
        flags.iter().filter(|flag| flag.1).inspect(|flag| reply.bulk(flag.0.as_bytes())).count()
    });
    reply.bulk(b"redirect");
    reply.integer(redirect_number(tracking));
    reply.bulk(b"prefixes");
    reply.bulks(&tracking.iter().flat_map(|tracking| &tracking.prefixes).collect::<Vec<_>>());
    Ok(())
}
