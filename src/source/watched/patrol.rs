//! What alerts need when no object changes: their timers, and a new look at every object when the question has changed.
//!
//! It runs in the watch's own task, and only for a member that is in step with a watch that is open. So the feed is as
//! current as it can be, and does not change meanwhile.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::judge::Judge;
use super::subscriber::Subscriber;
use crate::alert::{Finding, Origin};
use crate::clock::{self, Micros};
use crate::source::Sink;
use crate::store::{Beat, FeedId, Observations};
use crate::trigger::{AlertRule, Trigger};

const SWEEP_EVERY: Duration = Duration::from_secs(60);
/// The clock is read again after this long, in case it was set.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);
const RETRY_DELAY: Duration = Duration::from_secs(1);

/// What the objects are judged by.
#[derive(Clone)]
struct Question {
    trigger: Arc<Trigger>,
    /// The version of the namespaces' labels, if they matter.
    labels: u64,
}

struct Sweep {
    question: Question,
    began: Instant,
    after: String,
}

#[derive(Default)]
pub struct Patrol {
    done: Option<Sweep>,
    under_way: Option<Sweep>,
    next_tick: Option<Instant>,
    resting_until: Option<Instant>,
}

impl Question {
    /// `None` while the subscriber has no alerts to see to.
    fn of(subscriber: &Subscriber) -> Option<Self> {
        let trigger = subscriber.trigger().filter(|trigger| trigger.alert.rule().is_some())?;
        let labels_matter = trigger.watches.iter().any(|watch| watch.namespace_selector.is_some());
        Some(Self { labels: if labels_matter { *subscriber.namespaces.version.borrow() } else { 0 }, trigger })
    }
}

/// The longest that a timer which these start can take.
pub fn longest_wait(observations: &Observations) -> Option<Micros> {
    observations.list.iter().filter_map(|seen| observations.timing.longest_wait_after(seen.finding)).min()
}

impl Patrol {
    /// Takes note that a timer runs out within so long.
    pub fn expect(&mut self, wait: Option<Micros>) {
        let at = wait.map(|wait| Instant::now() + clock::until(wait, 0).min(LONGEST_SLEEP));
        self.next_tick = self.next_tick.into_iter().chain(at).min();
    }

    /// When it next has something to do.
    pub fn due(&self, subscriber: &Subscriber) -> Option<Instant> {
        let question = Question::of(subscriber)?;
        let due = self.next_sweep(&question).into_iter().chain(self.next_tick).min()?;
        Some(self.resting_until.map_or(due, |until| until.max(due)))
    }

    fn next_sweep(&self, question: &Question) -> Option<Instant> {
        let Some(done) = self.done.as_ref().filter(|_| self.under_way.is_none()) else { return Some(Instant::now()) };
        if !Arc::ptr_eq(&done.question.trigger, &question.trigger) || done.question.labels != question.labels {
            return Some(Instant::now());
        }
        question.trigger.alert.rule()?.when.reads_now.then(|| done.began + SWEEP_EVERY)
    }

    /// Does a bounded part of what is due.
    pub async fn step(&mut self, sink: &Sink, feed: FeedId, origin: &Origin, subscriber: &Subscriber) {
        let Some(question) = Question::of(subscriber) else { return };
        let (queue, namespace) = (subscriber.entry.queue, subscriber.scope.namespace().unwrap_or_default().to_owned());
        let beat = Beat { queue, feed, origin: origin.clone(), namespace };
        if let Err(error) = self.try_step(sink, &beat, subscriber, question).await {
            if !error.downcast_ref().is_some_and(crate::store::StoreError::is_for_room) {
                crate::warn_calmly!(trigger = subscriber.entry.name, %error, "a trigger's alerts have to wait");
            }
            self.resting_until = Some(Instant::now() + RETRY_DELAY);
            // The write may have been made for all that.
            subscriber.entry.alerts.notify_one();
        }
    }

    async fn try_step(
        &mut self,
        sink: &Sink,
        beat: &Beat,
        subscriber: &Subscriber,
        question: Question,
    ) -> anyhow::Result<()> {
        let mut messages = 0;
        if self.next_sweep(&question).is_some_and(|due| due <= Instant::now()) {
            messages += self.sweep(sink, beat, subscriber, &question).await?;
        }
        // Under a new spec, no timer runs out before its object has been judged by that.
        if self.done.as_ref().is_some_and(|done| Arc::ptr_eq(&done.question.trigger, &question.trigger))
            && self.next_tick.is_some_and(|due| due <= Instant::now())
            && let Some(rule) = question.trigger.alert.rule()
        {
            messages += self.tick(sink, beat, rule).await?;
        }
        if messages > 0 {
            sink.metrics.watched.inc_by(messages as u64);
            subscriber.entry.alerts.notify_one();
        }
        Ok(())
    }

    async fn tick(&mut self, sink: &Sink, beat: &Beat, rule: &AlertRule) -> anyhow::Result<usize> {
        let wait = sink.store.next_alert_in(beat).await?;
        if wait.is_some_and(|wait| wait <= 0) {
            return Ok(sink.store.tick_alerts(sink.term, beat.clone(), rule.timing).await?);
        }
        self.next_tick = None;
        self.expect(wait);
        Ok(0)
    }

    /// Judges the next few objects. At the end it finds the alerts whose objects went while nobody followed.
    async fn sweep(
        &mut self,
        sink: &Sink,
        beat: &Beat,
        subscriber: &Subscriber,
        question: &Question,
    ) -> anyhow::Result<usize> {
        self.under_way.take_if(|sweep| !Arc::ptr_eq(&sweep.question.trigger, &question.trigger));
        let begin = || Sweep { question: question.clone(), began: Instant::now(), after: String::new() };
        let sweep = self.under_way.get_or_insert_with(begin);
        let Some(mut judge) = Judge::new(beat.queue, &question.trigger, &beat.origin, &subscriber.namespaces) else {
            return Ok(0);
        };
        let mut page = sink.store.objects_after(beat.feed, &sweep.after).await?;
        let last = page.last().map(|(name, _)| name.clone());
        if last.is_none() {
            page.extend(sink.store.alerts_without_objects(beat).await?.into_iter().map(|name| (name, None)));
        }
        if page.is_empty() {
            self.done = self.under_way.take();
            self.expect(Some(0));
            return Ok(0);
        }
        for (name, object) in page {
            match object {
                Some(object) => judge.look_at(&name, object, Finding::Holds).await?,
                None => judge.note_gone(&name, None),
            }
        }
        let errors = judge.found.errors.len() as u64;
        let messages = sink.store.observe(sink.term, judge.found).await?;
        subscriber.entry.metrics.filter_errors.inc_by(errors);
        if let Some(last) = last {
            sweep.after = last;
        }
        Ok(messages)
    }
}
