//! Committing outcomes and posts together, and taking them apart again when that fails.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::commit::{self, Committer, Then};
use super::settle::{Detail, settle};
use crate::store::handle::Reply;
use crate::store::log::held::Held;
use crate::store::log::table;
use crate::store::model::{Accepted, Batch, QueueId, Settlement};
use crate::store::queue::intake;
use crate::store::{Result, StoreError};

/// The most queues that one group looks at, beyond those of its posts and outcomes.
const LOOKS_AT_ONCE: usize = 1024;
/// A queue whose rows make a transaction fail is left alone for this long.
const REST: Duration = Duration::from_secs(1);

pub type Post = (Box<Batch>, Reply<Accepted>);

/// What one transaction is to do.
#[derive(Clone, Copy)]
struct Work<'a> {
    settlements: &'a [Settlement],
    detail: Detail,
    batches: &'a [&'a Batch],
    looks: &'a [QueueId],
    then: Then<'a>,
}

/// The outcomes that are not written yet, and the log's lines that are held back.
pub struct Groups {
    pub unwritten: Vec<Settlement>,
    pub held: Held,
}

impl Groups {
    /// Answers the posts. The error is what kept them, or every outcome, from being written.
    pub fn commit(&mut self, committer: &mut Committer, posts: Vec<Post>) -> Result<()> {
        let batches: Vec<&Batch> = posts.iter().map(|(batch, _)| &**batch).collect();
        let called = committer.claimer.room.next_in_line();
        let looks: Vec<QueueId> =
            called.iter().chain(committer.to_look_at.iter().take(LOOKS_AT_ONCE)).copied().collect();
        committer.to_look_at.extend(&called);
        let settlements = std::mem::take(&mut self.unwritten);
        let detail = if committer.space.is_out() { Detail::NoHistory } else { Detail::Full };
        let work =
            Work { settlements: &settlements, detail, batches: &batches, looks: &looks, then: Then::Claim(&called) };

        let mut rest = Ok(());
        let answers = match self.write(committer, work) {
            Err(error @ StoreError::Unreachable(_)) => {
                self.unwritten = settlements;
                Err(error)
            }
            Err(_) => {
                let alone = Work { settlements: &[], looks: &[], then: Then::Stop, ..work };
                let answers = if batches.is_empty() { Ok(Vec::new()) } else { self.write(committer, alone) };
                rest = self.write_each_queue(committer, settlements, &looks);
                answers
            }
            answers => answers,
        };
        let result = answers.as_ref().map(drop).map_err(StoreError::clone);
        let answers = answers.unwrap_or_else(|error| vec![Err(error); posts.len()]);
        let had_posts = !posts.is_empty();
        answer(committer, posts, answers);
        if had_posts { result } else { rest.and(result) }
    }

    /// Gives each queue transactions of its own, so that one queue's trouble stops no other. It fails if all do.
    fn write_each_queue(
        &mut self,
        committer: &mut Committer,
        settlements: Vec<Settlement>,
        looks: &[QueueId],
    ) -> Result<()> {
        let mut by_queue: BTreeMap<QueueId, Vec<Settlement>> = looks.iter().map(|queue| (*queue, Vec::new())).collect();
        for settlement in settlements {
            by_queue.entry(settlement.delivery.queue).or_default().push(settlement);
        }
        let (mut any_written, mut last) = (by_queue.is_empty(), Ok(()));
        for (queue, settlements) in by_queue {
            if !matches!(last, Err(StoreError::Unreachable(_))) {
                last = self.write_queue(committer, queue, &settlements);
            }
            match &last {
                Ok(()) => any_written = true,
                Err(error) => {
                    crate::warn_calmly!(queue, %error, "a trigger's deliveries wait until its rows can be written");
                    self.unwritten.extend(settlements);
                    committer.to_look_at.remove(&queue);
                    committer.timers.set(queue, Some(Instant::now() + REST));
                }
            }
        }
        if any_written { Ok(()) } else { last }
    }

    /// Writes less and less, until it works.
    fn write_queue(&mut self, committer: &mut Committer, queue: QueueId, settlements: &[Settlement]) -> Result<()> {
        let detail = if committer.space.is_out() { Detail::NoHistory } else { Detail::NoLog };
        let work = Work { settlements, detail, batches: &[], looks: &[queue], then: Then::Claim(&[]) };
        let mut result = self.write(committer, work);
        if settlements.is_empty() {
            return result.map(drop);
        }
        if matches!(result, Err(StoreError::Failed(_) | StoreError::Unreadable(_) | StoreError::NoSpace)) {
            result = self.write(committer, Work { detail: Detail::NoHistory, then: Then::Stop, ..work });
        }
        if result == Err(StoreError::NoSpace) {
            result = self.write(committer, Work { detail: Detail::OnlyEndings, then: Then::Stop, ..work });
        }
        result.map(drop)
    }

    fn write(&mut self, committer: &mut Committer, work: Work) -> Result<Vec<Result<Accepted>>> {
        let Work { settlements, detail, batches, looks, then } = work;
        let mut queues = BTreeSet::from_iter(looks.iter().copied());
        queues.extend(settlements.iter().map(|settlement| settlement.delivery.queue));
        queues.extend(batches.iter().flat_map(|batch| batch.queues()));
        for settlement in settlements {
            committer.claimer.holding.remove(&settlement.delivery.id);
        }
        let (replica, held) = (committer.claimer.replica, &mut self.held);
        let written = committer.transact(queues.into_iter().collect(), then, |transaction| {
            let lines = settle(transaction, settlements, replica, detail)?;
            let (to_hold, to_write): (Vec<_>, Vec<_>) = lines.into_iter().partition(|line| held.wants(line));
            table::append(transaction, &to_write)?;
            if let Then::Claim(_) = then {
                commit::unpack(transaction)?;
            }
            Ok((intake::enqueue(transaction, batches)?, to_hold))
        });
        match written {
            Ok((answers, to_hold)) => {
                for line in to_hold {
                    self.held.push(line);
                }
                // One that is gone was not locked, and so not taken off.
                for queue in looks {
                    committer.to_look_at.remove(queue);
                }
                Ok(answers)
            }
            Err(error) => {
                committer.claimer.holding.extend(settlements.iter().map(|settlement| settlement.delivery.id));
                Err(error)
            }
        }
    }

    /// Writes the lines that are held back. If that fails they are lost, as lines are that cannot be written at once.
    pub fn flush_log(&mut self, committer: &mut Committer) {
        let lines = self.held.take();
        let queues = BTreeSet::from_iter(lines.iter().map(|line| line.queue));
        if !lines.is_empty() && !committer.space.is_out() {
            let _ = committer.transact(queues.into_iter().collect(), Then::Claim(&[]), |transaction| {
                table::append(transaction, &lines)
            });
        }
    }
}

/// A refusal goes at once, and an acknowledgement once the disk has what it acknowledges.
fn answer(committer: &mut Committer, posts: Vec<Post>, answers: Vec<Result<Accepted>>) {
    let mut accepted = Vec::with_capacity(posts.len());
    for ((_, reply), answer) in posts.into_iter().zip(answers) {
        match answer {
            Ok(counts) => accepted.push((reply, counts)),
            refusal => drop(reply.send(refusal)),
        }
    }
    if accepted.is_empty() {
        return;
    }
    committer.syncer.after_sync(Box::new(move |synced| {
        for (reply, counts) in accepted {
            let _ = reply.send(synced.clone().map(|()| counts));
        }
    }));
}
