//! The links to other nodes, and what is to be sent on them.
//!
//! Each pair of nodes has two. A node sends on the one that it opened, and on the other only
//! answers pings.

use std::collections::BTreeMap;

use super::{Membership, Node};
use crate::features::cluster::packet::{Beat, Body, Header, Packet};
use crate::state::topology::Id;
use crate::state::topology::node::Time;

/// While a save holds packets back, those beyond this are lost, as on a bad network.
const HELD_BYTES_MAX: usize = 64 << 20;
const PACKET_BYTES_TYPICAL: usize = 4096;
/// Links that others have opened, beyond one for each node that we know.
const STRANGERS_MAX: usize = 1024;
const HANDSHAKE_MS_MIN: u64 = 1000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkId(u64);

pub enum Output {
    /// What is sent meanwhile waits. A failure is reported as the link's closing.
    Connect {
        link: LinkId,
        host: String,
        port: u16,
    },
    Send(Vec<LinkId>, Box<Packet>),
    Close(LinkId),
}

#[derive(Clone, PartialEq, Eq)]
pub enum Direction {
    Outbound,
    Inbound { peer_ip: String, local_ip: String },
}

#[derive(Clone)]
pub struct LinkState {
    pub direction: Direction,
    /// `None` until a node that we know has used an inbound link.
    pub node: Option<Id>,
    pub opened_at: Time,
    pub(super) heard_at: Time,
}

#[derive(Default)]
pub(super) struct Links {
    pub open: BTreeMap<LinkId, LinkState>,
    last_id: LinkId,
    outputs: Vec<Output>,
    output_bytes: usize,
}

impl Links {
    fn add(&mut self, direction: Direction, node: Option<Id>, now: Time) -> LinkId {
        self.last_id.0 += 1;
        self.open
            .insert(self.last_id, LinkState { direction, node, opened_at: now, heard_at: now });
        self.last_id
    }
}

impl Membership {
    pub fn take_outputs(&mut self) -> Vec<Output> {
        if self.revisions.saved < self.revisions.deferred {
            return Vec::new();
        }
        self.links.output_bytes = 0;
        std::mem::take(&mut self.links.outputs)
    }

    pub fn links(&self) -> &BTreeMap<LinkId, LinkState> {
        &self.links.open
    }

    /// Someone has connected. `None` turns them away.
    pub fn accept(&mut self, peer_ip: String, local_ip: String) -> Option<LinkId> {
        let has_room = self.links.open.len() < 2 * self.nodes.len() + STRANGERS_MAX;
        has_room.then(|| self.links.add(Direction::Inbound { peer_ip, local_ip }, None, self.now))
    }

    /// The link has broken, or could not be made.
    pub fn note_closed(&mut self, link: LinkId) {
        let node = self.links.open.remove(&link).and_then(|state| state.node);
        let Some(node) = node.and_then(|id| self.nodes.get_mut(id)) else { return };
        node.inbound.take_if(|inbound| *inbound == link);
        if node.outbound.take_if(|outbound| *outbound == link).is_some() {
            node.is_connected = false;
            // Its silence counts from now, not from the next attempt to reach it.
            node.ping_sent.get_or_insert(self.now);
        }
    }

    pub(super) fn close(&mut self, link: LinkId) {
        self.note_closed(link);
        self.links.outputs.push(Output::Close(link));
    }

    pub(super) fn disconnect(&mut self, id: Id) {
        if let Some(link) = self.nodes.get(id).and_then(|node| node.outbound) {
            self.close(link);
        }
    }

    pub(super) fn connect(&mut self, id: Id) {
        let Some(node) = self.nodes.get_mut(id).filter(|node| node.outbound.is_none()) else {
            return;
        };
        let link = self.links.add(Direction::Outbound, Some(id), self.now);
        node.outbound = Some(link);
        let (host, port) = (node.address.ip.clone(), node.address.bus_port);
        self.links.outputs.push(Output::Connect { link, host, port });
        self.ping(id);
    }

    /// A known node has sent something on this link.
    pub(super) fn identify(&mut self, link: LinkId, id: Id) {
        let (Some(state), Some(node)) = (self.links.open.get_mut(&link), self.nodes.get_mut(id))
        else {
            return;
        };
        if state.node.is_none() {
            state.node = Some(id);
            node.inbound.replace(link).into_iter().for_each(|replaced| self.close(replaced));
        }
    }

    pub(super) fn tend_links(&mut self) {
        let (now, timeout_ms) = (self.now, self.settings.node_timeout_ms);
        let patience_ms = timeout_ms.max(HANDSHAKE_MS_MIN);
        let has_lapsed = |it: &Node| it.is_handshaking && now - it.known_since > patience_ms;
        self.nodes.others(has_lapsed).into_iter().for_each(|id| self.remove_node(id));

        // Halfway to suspecting a node, try a new link, in case only the old one is at fault.
        let stuck = self.nodes.iter().filter_map(|node| {
            let is_quiet = now - node.ping_sent?.max(node.heard_at) > timeout_ms / 2;
            let is_quiet = is_quiet || !node.is_connected;
            node.outbound.filter(|it| is_quiet && now - self.links.open[it].opened_at > timeout_ms)
        });
        let mut doomed: Vec<_> = stuck.collect();
        if self.ticks.is_multiple_of(super::TICKS_PER_ROUND) {
            let is_idle = |it: &LinkState| it.node.is_none() && now - it.heard_at > 2 * patience_ms;
            doomed.extend(self.links.open.iter().filter(|it| is_idle(it.1)).map(|it| it.0));
        }
        doomed.into_iter().for_each(|link| self.close(link));

        let is_unlinked = |node: &Node| node.outbound.is_none() && !node.address.ip.is_empty();
        self.nodes.others(is_unlinked).into_iter().for_each(|id| self.connect(id));
    }

    fn header(&self) -> Header {
        let (me, primary) = (self.nodes.me(), self.nodes.my_primary());
        Header {
            sender: me.id,
            address: self.settings.address.clone(),
            role: me.role,
            current_epoch: self.current_epoch,
            // With the slots that it has disowned: a successor would take those too, so voters
            // have to see them.
            claim: primary.claim.clone(),
            offset: self.replication.offset,
            never_fails_over: me.never_fails_over,
            is_cluster_down: !self.is_up,
            is_paused: self.has_stopped_writes(),
            reads_extensions: true,
        }
    }

    pub(super) fn send_on(&mut self, links: Vec<LinkId>, body: Body) {
        if links.is_empty() || self.links.output_bytes > HELD_BYTES_MAX {
            return;
        }
        self.links.output_bytes += PACKET_BYTES_TYPICAL;
        if let Body::Publish(publication) = &body {
            self.links.output_bytes += publication.channel.len() + publication.message.len();
        }
        let packet = Packet { header: self.header(), body };
        self.links.outputs.push(Output::Send(links, Box::new(packet)));
    }

    pub(super) fn send_to(&mut self, id: Id, body: Body) {
        let link = self.nodes.get(id).and_then(|node| node.outbound);
        self.send_on(link.into_iter().collect(), body);
    }

    pub(super) fn broadcast(&mut self, body: Body, chosen: impl Fn(&Node) -> bool) {
        let nodes = self.nodes.iter().filter(|node| !node.is_handshaking && chosen(node));
        self.send_on(nodes.filter_map(|node| node.outbound).collect(), body);
    }

    /// Tells some nodes our news now, with a pong that no ping asked for.
    pub(super) fn announce(&mut self, chosen: impl Fn(&Node) -> bool) {
        for id in self.nodes.others(|node| !node.is_handshaking && chosen(node)) {
            let pong = self.heartbeat(Beat::Pong, id);
            self.send_to(id, pong);
        }
    }
}
