//! A trigger's state in plain words, with the mend.

use crate::clock::{Micros, SECOND};
use crate::console::remote::objects::{Trigger, micros_of};
use crate::text::count;

/// Older filter errors are no news.
const RECENT: Micros = 3600 * SECOND;

/// In the order in which triggers are listed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tone {
    Bad,
    Warn,
    Good,
    Calm,
}

impl Tone {
    pub fn class(self) -> &'static str {
        match self {
            Self::Bad => "bad",
            Self::Warn => "warn",
            Self::Good => "good",
            Self::Calm => "calm",
        }
    }
}

pub struct Health {
    pub tone: Tone,
    pub label: &'static str,
    pub says: String,
    pub mend: &'static str,
}

/// A condition's message as a sentence. One that starts with a field keeps that as it is.
pub fn sentence(message: &str) -> String {
    let (first, rest) = message.split_at(message.ceil_char_boundary(usize::from(!message.starts_with("spec."))));
    format!("{}{rest}{}", first.to_uppercase(), if message.ends_with(['.', '?']) { "" } else { "." })
}

pub fn of(trigger: &Trigger, now: Micros) -> Health {
    let health = |tone, label, says: &str, mend| Health { tone, label, says: sentence(says), mend };
    let status = &trigger.status;
    let is_seen = Some(status.observed_generation) == trigger.metadata.generation;
    let Some(ready) = status.condition("Ready").filter(|_| is_seen) else {
        let mend = "If this lasts, check that the operator runs, and that its watchNamespaces has this namespace.";
        return health(Tone::Warn, "Not seen yet", "the operator has not looked at this version yet", mend);
    };
    if ready.status != "True" {
        return health(Tone::Bad, "Not ready", &ready.message, mend_for(&ready.reason));
    }
    if let Some(held) = status.condition("Delivering").filter(|delivering| delivering.status == "False") {
        let (tone, label, mend) = match held.reason.as_str() {
            "Suspended" => (Tone::Warn, "Suspended", "Resume it, and what was kept goes out."),
            "Throttled" => (
                Tone::Warn,
                "Throttled",
                "Wait, or set delivery.ratePerSecond to the receiver's limit. Retry now ends the pause.",
            ),
            "CircuitOpen" => {
                (Tone::Bad, "Receiver down", "Mend the receiver or the URL. The backlog then goes out by itself.")
            }
            _ => (Tone::Bad, "Failing", "Read the answer, mend the receiver or the trigger, and then retry or replay."),
        };
        return health(tone, label, &held.message, mend);
    }
    if ready.message.contains("the store is full") {
        return health(
            Tone::Bad,
            "Store full",
            &ready.message,
            "Mend the receivers with a backlog, or enlarge the volume.",
        );
    }
    if trigger.dead_letters() > 0 {
        let says = format!("Hookyard has given up on {}", count(trigger.dead_letters(), "event"));
        return health(Tone::Warn, "Dead letters", &says, "Replay them, or discard those that are no longer wanted.");
    }
    if let Some(errors) = status.filter_errors.as_ref().filter(|errors| now - micros_of(&errors.last_time) < RECENT) {
        let says = format!("the filter has failed on {}, lately with: {}", count(errors.count, "event"), errors.last);
        return health(
            Tone::Warn,
            "Filter errors",
            &says,
            "Those were not sent. Guard fields that may be missing with has().",
        );
    }
    match status.last_success_time {
        Some(_) => health(Tone::Good, "Delivering", "the last attempt succeeded", ""),
        None => health(Tone::Calm, "Ready", "it has had no event yet", "Send a test to try the receiver."),
    }
}

fn mend_for(reason: &str) -> &'static str {
    match reason {
        "SecretUnavailable" => {
            "Make or mend the Secret, with the label hookyard.dev/usable=true. Events are kept meanwhile."
        }
        "DestinationBlocked" => {
            "Change the URL, or have an administrator add it to egress.allow. Events are kept meanwhile."
        }
        "ResourceUnknown" => "Mend the kind's spelling, or install its CRD.",
        "Forbidden" => "Grant the right that the message names. The watch then catches up.",
        "WatchFailing" => "Mend what the message names. Other events are sent, and the watch then catches up.",
        "StoreUnavailable" => "Read the operator's log. It goes on by itself once the store is back.",
        _ => "Edit the field that the message names. Events are kept meanwhile, and then go out by themselves.",
    }
}
