//! Pings and pongs: how nodes meet, and learn of each other and of each other's addresses.

use super::{Direction, LinkId, Membership, Node, Nodes};
use crate::features::cluster::packet::{Beat, Body, Extensions, Gossip, Header};
use crate::state::topology::Id;
use crate::state::topology::node::{Address, Health, Role};
use crate::state::topology::record::Record;

/// A heartbeat tells of a tenth of the nodes, and of this many at least.
const RUMOURS_MIN: usize = 3;
const RANDOM_PING_CANDIDATES: usize = 5;
/// A pong that gossip dates further ahead than this was timed by a wrong clock.
const CLOCK_SKEW_MS_MAX: u64 = 500;
pub const BAN_SECONDS: u64 = 60;

impl Membership {
    pub(super) fn send_pings(&mut self) {
        let interval_ms = match self.settings.ping_interval_ms {
            0 => self.settings.node_timeout_ms / 2,
            chosen => chosen,
        };
        let (now, may_repeat) = (self.now, self.ticks.is_multiple_of(super::TICKS_PER_ROUND));
        let is_due = |node: &Node| match node.record.ping_sent {
            None => node.record.pong_received + interval_ms < now,
            // It talks to us, so the ping or its answer may have been dropped.
            Some(sent) => may_repeat && sent + interval_ms < now && node.heard_at > sent,
        };
        self.nodes.others(is_due).into_iter().for_each(|id| self.ping(id));
    }

    /// Keeps news moving when the timeout is long.
    pub(super) fn ping_a_random_node(&mut self) {
        let drawn = (0..RANDOM_PING_CANDIDATES).map(|_| self.rng.usize(..self.nodes.len()));
        let idle = drawn.map(|place| self.nodes.at(place));
        let idle = idle.filter(|node| node.is_connected && node.ping_sent.is_none());
        if let Some(stalest) = idle.min_by_key(|node| node.pong_received) {
            self.ping(stalest.id);
        }
    }

    pub(super) fn ping(&mut self, id: Id) {
        let Some(node) = self.nodes.get_mut(id) else { return };
        node.ping_sent.get_or_insert(self.now);
        let beat = if node.must_meet { Beat::Meet } else { Beat::Ping };
        let ping = self.heartbeat(beat, id);
        self.send_to(id, ping);
    }

    pub(super) fn heartbeat(&mut self, beat: Beat, receiver: Id) -> Body {
        let count = self.nodes.len();
        let wanted = (count / 10).max(RUMOURS_MIN);
        let is_news = |node: &&Node| {
            !node.is_handshaking
                && (node.is_connected || node.is_voter())
                && node.id != receiver
                && node.id != self.nodes.myself
        };
        // Every suspicion is told every time, so that a majority's reports are fresh together.
        let is_suspected = |node: &&Node| matches!(node.record.health, Health::Suspected);
        let start = self.rng.usize(..count);
        let drawn = (0..count).map(|step| self.nodes.at((start + step) % count));
        let drawn = drawn.filter(|node| is_news(node) && !is_suspected(node)).take(wanted);
        let gossip_entries =
            drawn.chain(self.nodes.iter().filter(is_suspected)).map(|node| Gossip {
                id: node.id,
                address: node.address.clone(),
                is_primary: node.is_primary(),
                health: node.health,
                ping_sent: node.ping_sent.unwrap_or(0),
                pong_received: node.pong_received,
            });
        // Redis 7.0 logs a warning for each extension that it does not know.
        let extensions = match self.nodes.get(receiver) {
            Some(node) if node.reads_extensions => self.extensions(),
            _ => Extensions::default(),
        };
        Body::Heartbeat(beat, gossip_entries.collect(), extensions)
    }

    fn extensions(&self) -> Extensions {
        let me = self.nodes.me();
        let seconds_left = |until: u64| until.saturating_sub(self.now) / 1000;
        let banned = self.banned.iter().map(|(&id, &until)| (id, seconds_left(until)));
        Extensions {
            hostname: me.hostname.clone(),
            nodename: me.nodename.clone(),
            shard_id: Some(self.nodes.shard_id_of(me)),
            forgotten: banned.filter(|it| it.1 > 0).take(Nodes::COUNT_MAX).collect(),
        }
    }

    /// What any packet from a known node tells.
    pub(super) fn hear_from(&mut self, link: LinkId, header: &Header) {
        self.identify(link, header.sender);
        self.raise_current_epoch(header.current_epoch);
        let Some(node) = self.nodes.peer(header.sender) else { return };
        (node.heard_at, node.offset) = (self.now, header.offset);
        node.reads_extensions |= header.reads_extensions;
        if header.is_paused {
            self.note_primary_paused(header);
        }
    }

    pub(super) fn receive_heartbeat(
        &mut self,
        link: LinkId,
        header: &Header,
        beat: Beat,
        gossip_entries: Vec<Gossip>,
        extensions: Extensions,
    ) {
        let Some(state) = self.links.open.get(&link).cloned() else { return };
        match (state.direction, state.node) {
            (Direction::Inbound { peer_ip, local_ip }, _) if beat != Beat::Pong => {
                self.learn_own_ip(local_ip, beat);
                let mut address = header.address.clone();
                if address.ip.is_empty() {
                    address.ip = peer_ip;
                }
                if self.nodes.peer(header.sender).is_some() {
                    self.readdress(header.sender, address);
                } else if beat == Beat::Meet && header.sender != self.nodes.myself {
                    self.start_handshake(address, false);
                }
            }
            (Direction::Outbound, Some(expected)) if beat == Beat::Pong => {
                self.receive_answer(link, expected, header)
            }
            _ => {}
        }
        if self.nodes.peer(header.sender).is_some() {
            self.learn_role_and_claim(header);
            self.learn_names(header, extensions);
            gossip_entries.into_iter().for_each(|gossip| self.hear_rumour(header.sender, gossip));
        }
        // Last, so that a primary whose claim is stale hears of that before it counts us as reached.
        if beat != Beat::Pong {
            self.correct_stale_claim(link, header);
            let pong = self.heartbeat(Beat::Pong, header.sender);
            self.send_on(vec![link], pong);
        } else if self.links.open.contains_key(&link) {
            self.correct_stale_claim(link, header);
        }
    }

    fn learn_own_ip(&mut self, reached: String, beat: Beat) {
        let own = &mut self.nodes.me_mut().address.ip;
        let is_open = own.is_empty() || (beat == Beat::Meet && self.settings.address.ip.is_empty());
        if is_open && *own != reached {
            *own = reached;
            self.note_change();
        }
    }

    fn readdress(&mut self, id: Id, address: Address) {
        if let Some(node) = self.nodes.peer(id).filter(|node| node.address != address) {
            log::info!("Node {id} is now at {}, bus port {}", address.ip, address.bus_port);
            node.address = address;
            self.disconnect(id);
            self.note_change();
        }
    }

    pub(super) fn start_handshake(&mut self, address: Address, must_meet: bool) {
        let is_under_way = |node: &Node| {
            node.is_handshaking
                && (&node.address.ip, node.address.bus_port) == (&address.ip, address.bus_port)
        };
        if self.nodes.iter().any(is_under_way) || self.nodes.len() >= Nodes::COUNT_MAX {
            return;
        }
        let id = Id::random(&mut self.rng);
        let record = Record { is_handshaking: true, ..Record::new(id, id, address) };
        self.nodes.insert(Node { must_meet, ..Node::new(record, self.now) });
        self.connect(id);
    }

    /// A pong on the link that we opened to `expected`.
    fn receive_answer(&mut self, link: LinkId, expected: Id, header: &Header) {
        let Some(node) = self.nodes.get_mut(expected) else { return };
        if node.is_handshaking {
            let address = Address { ip: node.address.ip.clone(), ..header.address.clone() };
            if self.nodes.get(header.sender).is_some() {
                let must_meet = self.nodes.get(expected).is_some_and(|node| node.must_meet);
                self.remove_node(expected);
                // An operator's word on where a node is counts, but not a second way to reach it.
                if must_meet || self.nodes.peer(header.sender).is_some_and(|it| !it.is_connected) {
                    self.readdress(header.sender, address);
                }
                return;
            }
            self.finish_handshake(link, expected, header.sender, address);
            self.hear_from(link, header);
        } else if expected != header.sender {
            log::warn!("Node {} answers at the address of {expected}", header.sender);
            return self.readdress(expected, Address::default());
        }
        let Some(node) = self.nodes.peer(header.sender) else { return };
        (node.ping_sent, node.pong_received, node.is_connected) = (None, self.now, true);
        self.note_reachable(header.sender);
    }

    fn finish_handshake(&mut self, link: LinkId, stand_in: Id, id: Id, address: Address) {
        let Some(mut node) = self.nodes.remove(stand_in) else { return };
        log::info!("Met node {id} at {}, bus port {}", address.ip, address.bus_port);
        // One more MEET could undo a FORGET or a RESET there.
        (node.record, node.must_meet) = (Record::new(id, id, address), false);
        self.nodes.insert(node);
        self.links.open.entry(link).and_modify(|state| state.node = Some(id));
        self.note_change();
    }

    fn learn_names(&mut self, header: &Header, extensions: Extensions) {
        let Extensions { hostname, nodename, shard_id, forgotten } = extensions;
        let Some(node) = self.nodes.peer(header.sender) else { return };
        let record = &mut node.record;
        let mut is_changed = record.never_fails_over != header.never_fails_over;
        record.never_fails_over = header.never_fails_over;
        // With neither a name nor this id, the sender may only be unsure that we read extensions.
        if shard_id.is_some() || !hostname.is_empty() || !header.reads_extensions {
            let shard_id = shard_id.unwrap_or(record.shard_id);
            is_changed |= (&record.hostname, &record.nodename) != (&hostname, &nodename)
                || record.shard_id != shard_id;
            (record.hostname, record.nodename, record.shard_id) = (hostname, nodename, shard_id);
        }
        if is_changed {
            self.note_change();
        }
        for (id, seconds) in forgotten {
            let is_needed = id == header.sender || self.nodes.me().replicates(id);
            if !is_needed && self.nodes.peer(id).is_some() {
                self.ban(id, seconds.min(BAN_SECONDS));
            }
        }
    }

    pub(super) fn ban(&mut self, id: Id, seconds: u64) {
        self.banned.insert(id, self.now + seconds * 1000);
        self.remove_node(id);
    }

    fn hear_rumour(&mut self, teller: Id, gossip: Gossip) {
        let now = self.now;
        let Some(node) = self.nodes.peer(gossip.id) else { return self.add_rumoured(gossip) };
        if gossip.health != Health::Reachable {
            return self.hear_accusation(teller, gossip.id);
        }
        node.accusers.remove(&teller);
        // Another node's pong spares us a ping, while nothing is in doubt.
        if node.ping_sent.is_none()
            && node.accusers.is_empty()
            && gossip.pong_received <= now + CLOCK_SKEW_MS_MAX
        {
            node.pong_received = node.pong_received.max(gossip.pong_received);
        }
        if node.health != Health::Reachable && !gossip.address.ip.is_empty() {
            self.readdress(gossip.id, gossip.address);
        }
    }

    fn add_rumoured(&mut self, Gossip { id, address, is_primary, .. }: Gossip) {
        let is_welcome = !address.ip.is_empty()
            && !self.banned.contains_key(&id)
            && self.nodes.get(id).is_none()
            && self.nodes.len() < Nodes::COUNT_MAX;
        if is_welcome {
            let role = if is_primary { Role::Primary } else { Role::Replica(None) };
            self.nodes.insert(Node::new(Record { role, ..Record::new(id, id, address) }, self.now));
            self.note_change();
            self.connect(id);
        }
    }
}
