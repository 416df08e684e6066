//! The table `activity`. An attempt is counted in its queue's row, which is written anyway, and moves here once a minute.

use std::collections::HashMap;

use super::table::Line;
use crate::store::db::{Driver, Json, params, record};
use crate::store::model::{Activity, QueueId, Tally};
use crate::store::transaction::Transaction;
use crate::store::{Result, Store};

record! {
    struct Stored { queue: QueueId, counts: Json<Activity> }
}

/// The lines' queues must be locked.
pub fn count(transaction: &mut Transaction, lines: &[Line]) -> Result<()> {
    let (now, mut ended) = (transaction.now, Vec::new());
    let present = Tally::minute_of(now);
    for line in lines {
        let minute = &mut transaction.queue(line.queue)?.state.minute;
        if minute.start != present.start {
            ended.push((line.queue, std::mem::replace(minute, present)));
        }
        *(if line.is_failure() { &mut minute.failed } else { &mut minute.succeeded }) += 1;
    }
    ended.retain(|(_, minute)| minute.total() > 0);
    if ended.is_empty() {
        return Ok(());
    }
    let mut stored = read(transaction.db, ended.iter().map(|(queue, _)| *queue).collect())?;
    let mut rows = Vec::with_capacity(ended.len());
    for (queue, minute) in ended {
        let mut activity = stored.remove(&queue).unwrap_or_default();
        activity.add(minute, now);
        rows.push(params![queue, serde_json::to_vec(&activity)?]);
    }
    let sql = "INSERT INTO activity VALUES ROWS ON CONFLICT (queue) DO UPDATE SET counts = excluded.counts";
    transaction.db.insert(sql, rows)
}

fn read(db: &mut dyn Driver, queues: Vec<QueueId>) -> Result<HashMap<QueueId, Activity>> {
    let sql = "SELECT queue, counts FROM activity WHERE queue = ANY($1)";
    Ok(db.select_readable::<Stored>(sql, params![queues])?.into_iter().map(|row| (row.queue, row.counts.0)).collect())
}

impl Store {
    pub async fn activity(&self, queues: Vec<QueueId>) -> Result<HashMap<QueueId, Activity>> {
        let queues = self.queues_by_id(queues).await?;
        self.read(move |db| {
            let (mut all, now) = (read(db, queues.iter().map(|queue| queue.id).collect())?, db.now()?);
            for queue in queues {
                let (activity, minute) = (all.entry(queue.id).or_default(), queue.state.minute);
                // It may have moved between the two reads.
                let has_moved = activity.minutes.iter().any(|tally| tally.start == minute.start);
                activity.add(if has_moved { Tally::default() } else { minute }, now);
            }
            Ok(all)
        })
        .await
    }
}
