//! Sharing one process's memory among open requests.
//!
//! A request cannot be taken back once it is open, so room must be left in advance for triggers that have yet to ask.
//! The rule is that the more a trigger holds, the more it must leave free. Hung receivers thus crowd out their own
//! further requests first, and whoever holds little can still get in.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;

const CAPACITY: usize = 112 << 20;
const NAMESPACE_CAPACITY: usize = CAPACITY / 4 * 3;
/// What a trigger whose last attempt failed must leave free, beyond what others must.
const KEPT_FROM_FAILING: usize = CAPACITY / 10;
/// A trigger must leave free the geometric mean of this and of what it holds.
const LEAVE_SCALE: usize = CAPACITY / 3;
/// A connection's buffers and a task, with small rendered parts.
const REQUEST_BYTES: usize = 28 << 10;
/// What `REQUEST_BYTES` has room for.
const SMALL_RENDERING: usize = 4 << 10;
/// TLS, and the attempt's record, hold a copy of up to this much of the body.
const COPIED_BYTES: usize = 64 << 10;

type TriggerId = i64;
type EventId = i64;

#[derive(Clone, Copy, Debug)]
pub struct Applicant<'a> {
    pub trigger: TriggerId,
    pub namespace: &'a str,
    pub failing: bool,
}

/// The event that a request would hold.
#[derive(Clone, Copy, Debug)]
pub struct Need {
    pub bytes: usize,
    /// Requests with the same id here hold one copy between them.
    pub shared: Option<EventId>,
}

#[derive(Clone, Default)]
pub struct Room(Arc<Mutex<Ledger>>);

/// One request's part of the room, until it is dropped.
pub struct Place {
    room: Room,
    trigger: TriggerId,
    need: Need,
    /// Bytes for what the templates render.
    rendering: usize,
}

#[derive(Default)]
struct Ledger {
    used: usize,
    namespaces: HashMap<Arc<str>, usize>,
    tenants: HashMap<TriggerId, Tenant>,
    /// How many places hold each shared event.
    holders: HashMap<EventId, usize>,
    /// The tenants that were turned away, in order.
    line: VecDeque<TriggerId>,
    /// Whether anything has been given back since the line was last looked at.
    freed: bool,
}

struct Tenant {
    namespace: Arc<str>,
    failing: bool,
    held: usize,
    /// What its next rendering is expected to take.
    rendering: usize,
    /// What it waits in line for.
    wants: Option<Cost>,
}

#[derive(Clone, Copy)]
struct Cost {
    /// What the tenant holds more.
    own: usize,
    /// What the process holds more, which is less if the event is there already.
    added: usize,
}

impl Ledger {
    /// The cost of a place, given the other places.
    fn cost(&self, need: Need, rendering: usize) -> Cost {
        let own = REQUEST_BYTES + rendering + need.bytes + need.bytes.min(COPIED_BYTES);
        let is_there = need.shared.is_some_and(|event| self.holders.contains_key(&event));
        Cost { own, added: if is_there { own - need.bytes } else { own } }
    }

    /// `promised` is about to be taken by others.
    fn fits(&self, trigger: TriggerId, cost: Cost, promised: usize) -> bool {
        let tenant = &self.tenants[&trigger];
        let in_namespace = self.namespaces.get(&tenant.namespace).copied().unwrap_or(0);
        let free = CAPACITY.saturating_sub(self.used).min(NAMESPACE_CAPACITY.saturating_sub(in_namespace));
        let to_leave =
            ((tenant.held + cost.own) * LEAVE_SCALE).isqrt() + if tenant.failing { KEPT_FROM_FAILING } else { 0 };
        promised + cost.added + to_leave <= free
    }

    fn take(&mut self, trigger: TriggerId, cost: Cost) {
        let tenant = self.tenants.get_mut(&trigger).expect("a tenant is listed before it takes");
        tenant.held += cost.own;
        self.used += cost.added;
        *self.namespaces.entry(tenant.namespace.clone()).or_default() += cost.added;
    }

    fn give_back(&mut self, trigger: TriggerId, cost: Cost) {
        let tenant = self.tenants.get_mut(&trigger).expect("a tenant is listed while it holds anything");
        tenant.held -= cost.own;
        self.used -= cost.added;
        self.freed = true;
        if let Some(used) = self.namespaces.get_mut(&tenant.namespace) {
            *used -= cost.added;
        }
    }
}

impl Room {
    /// A place for one request. An applicant that gets none waits in line.
    pub fn admit(&self, applicant: Applicant, need: Need) -> Option<Place> {
        let Applicant { trigger, namespace, failing } = applicant;
        let mut ledger = self.0.lock();
        let new = || Tenant { namespace: namespace.into(), failing, held: 0, rendering: 0, wants: None };
        let tenant = ledger.tenants.entry(trigger).or_insert_with(new);
        tenant.failing = failing;
        let rendering = tenant.rendering;
        let cost = ledger.cost(need, rendering);
        if !ledger.fits(trigger, cost, 0) {
            if ledger.tenants.get_mut(&trigger)?.wants.replace(cost).is_none() {
                ledger.line.push_back(trigger);
            }
            return None;
        }
        ledger.take(trigger, cost);
        if let Some(event) = need.shared {
            *ledger.holders.entry(event).or_default() += 1;
        }
        Some(Place { room: self.clone(), trigger, need, rendering })
    }

    /// Takes out of the line those for whom there is room now. They should ask again before any other does.
    pub fn next_in_line(&self) -> Vec<TriggerId> {
        let mut ledger = self.0.lock();
        let (mut called, mut promised) = (Vec::new(), 0);
        if !std::mem::take(&mut ledger.freed) {
            return called;
        }
        for trigger in std::mem::take(&mut ledger.line) {
            let Some(cost) = ledger.tenants[&trigger].wants else { continue };
            if ledger.fits(trigger, cost, promised) {
                promised += cost.added;
                called.push(trigger);
                ledger.tenants.entry(trigger).and_modify(|tenant| tenant.wants = None);
            } else {
                ledger.line.push_back(trigger);
            }
        }
        // Those that were called may no longer want it.
        ledger.freed = !called.is_empty();
        called
    }

    /// Forgets the triggers that hold nothing and want nothing.
    pub fn tidy(&self) {
        let mut ledger = self.0.lock();
        ledger.tenants.retain(|_, tenant| tenant.held > 0 || tenant.wants.is_some());
        ledger.namespaces.retain(|_, used| *used > 0);
    }
}

impl Place {
    /// Makes room for as much as the trigger's renderings have lately taken. If there is none, rendering would be
    /// wasted, and the request must be put back.
    pub fn prepare_to_render(&mut self) -> bool {
        let expected = self.room.0.lock().tenants[&self.trigger].rendering;
        expected <= self.rendering || self.resize(expected)
    }

    /// Makes the place fit what was rendered. If it cannot, the request must be put back, and will next get a place
    /// that is large enough.
    pub fn fit_rendering(&mut self, bytes: usize) -> bool {
        let bytes = bytes.saturating_sub(SMALL_RENDERING);
        if bytes == 0 && self.rendering == 0 {
            return true;
        }
        self.room
            .0
            .lock()
            .tenants
            .entry(self.trigger)
            .and_modify(|tenant| tenant.rendering = bytes.max(tenant.rendering / 2));
        self.resize(bytes)
    }

    fn resize(&mut self, rendering: usize) -> bool {
        let difference = rendering.abs_diff(self.rendering);
        let cost = Cost { own: difference, added: difference };
        let mut ledger = self.room.0.lock();
        if rendering <= self.rendering {
            ledger.give_back(self.trigger, cost);
        } else if ledger.fits(self.trigger, cost, 0) {
            ledger.take(self.trigger, cost);
        } else {
            return false;
        }
        self.rendering = rendering;
        true
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut ledger = self.room.0.lock();
        if let Some(event) = self.need.shared
            && let Some(holders) = ledger.holders.remove(&event)
            && holders > 1
        {
            ledger.holders.insert(event, holders - 1);
        }
        let cost = ledger.cost(self.need, self.rendering);
        ledger.give_back(self.trigger, cost);
    }
}

impl std::fmt::Debug for Place {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.debug_struct("Place").field("need", &self.need).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SMALL: Need = Need { bytes: 1 << 10, shared: None };
    const LARGE: Need = Need { bytes: 1 << 20, shared: None };

    fn applicant(trigger: TriggerId) -> Applicant<'static> {
        Applicant { trigger, namespace: "shop", failing: false }
    }

    fn take(room: &Room, applicant: Applicant, need: Need, most: usize) -> Vec<Place> {
        (0..most).map_while(|_| room.admit(applicant, need)).collect()
    }

    /// Each trigger in turn takes all that it can.
    fn crowd(room: &Room, triggers: TriggerId, need: Need) -> Vec<Place> {
        (1..=triggers).flat_map(|trigger| take(room, applicant(trigger), need, 1024)).collect()
    }

    #[test]
    fn one_trigger_alone_gets_the_largest_limit_and_the_largest_body() {
        let room = Room::default();
        let failing = Applicant { failing: true, ..applicant(1) };
        assert_eq!(take(&room, applicant(1), SMALL, 1024).len(), 1024);
        assert!(room.admit(failing, Need { bytes: 4 << 20, shared: None }).unwrap().fit_rendering(12 << 20));
        assert_eq!(room.0.lock().used, 0);
    }

    #[test]
    fn hung_triggers_leave_a_share_to_their_neighbours() {
        for (triggers, need, share) in [(4, SMALL, 64), (500, LARGE, 16)] {
            let room = Room::default();
            let _hung = crowd(&room, triggers, need);
            assert_eq!(take(&room, applicant(0), SMALL, share).len(), share, "beside {triggers}");
        }
    }

    #[test]
    fn no_crowd_passes_the_capacity_or_shuts_out_another_namespace() {
        let room = Room::default();
        let _hung = crowd(&room, 5000, SMALL);
        assert_eq!(take(&room, Applicant { namespace: "other", ..applicant(0) }, SMALL, 256).len(), 256);
        let namespaces = Vec::from_iter((0..500).map(|n| n.to_string()));
        let more = (0..500).map(|n| Applicant { namespace: &namespaces[n], ..applicant(10_000 + n as i64) });
        let _more = Vec::from_iter(more.map(|applicant| take(&room, applicant, LARGE, 32)));
        assert!(room.0.lock().used <= CAPACITY);
    }

    #[test]
    fn failing_triggers_leave_room_for_working_ones() {
        let room = Room::default();
        let failing = (1..5000).map(|trigger| Applicant { failing: true, ..applicant(trigger) });
        let _hung = Vec::from_iter(failing.map(|applicant| take(&room, applicant, SMALL, 32)));
        assert_eq!(take(&room, applicant(0), SMALL, 64).len(), 64);
    }

    #[test]
    fn a_shared_event_is_counted_once_for_as_long_as_anyone_holds_it() {
        let room = Room::default();
        let shared = Need { shared: Some(7), ..LARGE };
        let mut places = Vec::from_iter((0..500).map(|trigger| room.admit(applicant(trigger), shared).unwrap()));
        places.drain(..499);
        assert_eq!(room.0.lock().used, REQUEST_BYTES + COPIED_BYTES + LARGE.bytes);
        places.clear();
        assert_eq!(room.0.lock().used, 0);
    }

    #[test]
    fn renderings_count_and_are_then_expected() {
        let room = Room::default();
        let mut places = take(&room, applicant(1), SMALL, 128);
        places.retain_mut(|place| place.prepare_to_render() && place.fit_rendering(7 << 20));
        assert_eq!(places.len(), 6);
        assert!(room.admit(applicant(1), SMALL).is_none());
        places.pop();
        assert_eq!(room.next_in_line(), [1]);
        assert!(room.admit(applicant(1), SMALL).unwrap().fit_rendering(7 << 20));
    }

    #[test]
    fn the_line_is_served_in_order_and_only_when_there_is_room() {
        let room = Room::default();
        let mut places = Vec::from_iter((0..100).filter_map(|trigger| room.admit(applicant(trigger), LARGE)));
        let first = places.len() as TriggerId;
        assert_eq!(room.next_in_line(), [0; 0]);
        places.drain(..2);
        assert_eq!(room.next_in_line(), [first, first + 1]);
    }
}
