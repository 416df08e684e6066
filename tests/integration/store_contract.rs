//! What the store promises, asked of both databases.

use hookyard::api::{AttemptSummary, FailureReason, Phase};
use hookyard::event::Event;
use hookyard::pacing::Pace;
use hookyard::store::*;

use crate::support::database::sql;
use crate::support::*;

on_both_stores!(
    any_bytes_come_back_as_they_went_in,
    ids_are_remembered_for_a_day_within_their_scope,
    subjects_go_one_at_a_time_and_limits_hold,
    checkpoints_are_saved_with_their_events_or_not_at_all,
    an_old_term_and_a_stale_view_are_refused,
    a_letter_keeps_its_event_and_the_counters_add_up,
    old_attempts_expire,
    a_newer_schema_is_refused,
);

const PACE: Pace =
    Pace { max_in_flight: 100, interval: None, timeout: Duration::from_secs(60), ordered: true, breaker: None };

pub struct Fixture {
    pub store: Store,
    pub queue: QueueId,
    claims: Claims,
    address: String,
    folder: tempfile::TempDir,
}

async fn open(address: &str) -> Result<(Store, Claims)> {
    let options = Options {
        max_namespace_bytes: 1 << 30,
        max_store_bytes: None,
        attempt_log_limit: 1000,
        attempt_log_age: Duration::from_secs(3600),
    };
    Store::open(Location::parse(address).unwrap(), options).await
}

fn event(id: &str, subject: Option<&str>) -> Event {
    Event { subject: subject.map(str::to_owned), ..Event::new(id.to_owned(), "t".into(), "s".into(), "{}") }
}

fn ids(claims: &[Claim]) -> Vec<&str> {
    claims.iter().map(|claim| claim.event.id.as_str()).collect()
}

impl Fixture {
    pub async fn new(kind: StoreKind) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let address = match kind {
            StoreKind::Sqlite => folder.path().join("db").to_str().unwrap().to_owned(),
            StoreKind::Postgres => Postgres::shared().await.database().await,
        };
        Self::open(address, folder).await
    }

    async fn open(address: String, folder: tempfile::TempDir) -> Self {
        let mut opened;
        // The threads of a store that was just dropped may hold its lock a moment longer.
        until!({
            opened = open(&address).await;
            opened.is_ok()
        });
        let (store, claims) = opened.unwrap();
        let [uid, namespace, namespace_uid, name] = ["u", "shop", "ns", "t"].map(str::to_owned);
        let queue = store
            .register(vec![Registration {
                uid,
                namespace,
                namespace_uid,
                name,
                generation: 1,
                dead_letters: Default::default(),
            }])
            .await
            .unwrap()[0];
        Self { store, queue, claims, address, folder }
    }

    pub async fn reopen(self) -> Self {
        drop(self.store);
        Self::open(self.address, self.folder).await
    }

    fn batch(&self, events: impl IntoIterator<Item = Event>) -> Batch {
        let route = |event: Event| {
            let mut routed =
                NewEvent::new(Arc::new(event.clone()), Some(EventKey::new("ns", &event.source, &event.id)));
            routed.targets.push(Target {
                queue: self.queue,
                max_backlog: 10,
                ordered: true,
                unfiltered: false,
                once: None,
            });
            routed
        };
        Batch {
            namespace: "shop".into(),
            namespace_uid: "ns".into(),
            events: events.into_iter().map(route).collect(),
            ..Batch::default()
        }
    }

    async fn add(&self, events: impl IntoIterator<Item = Event>) -> usize {
        self.store.enqueue(self.batch(events)).await.unwrap().accepted
    }

    /// Waits for so many claims, and fails if there are more.
    pub async fn claim(&mut self, count: usize) -> Vec<Claim> {
        self.claim_at(PACE, count).await
    }

    async fn claim_at(&mut self, pace: Pace, count: usize) -> Vec<Claim> {
        self.store.serve(self.queue, Some(pace));
        let mut claims = Vec::new();
        until!({
            // A write returns only after those before it have handed out their claims.
            self.store.enqueue(Batch::default()).await.unwrap();
            claims.extend(std::iter::from_fn(|| self.claims.try_recv().ok()).flatten());
            claims.len() >= count
        });
        assert_eq!(claims.len(), count, "{:?}", ids(&claims));
        claims
    }

    pub async fn settle_all(&self, claims: Vec<Claim>, outcome: Outcome) {
        for claim in claims {
            let summary = AttemptSummary {
                event_id: claim.event.id.clone(),
                error: Some("a\0b".into()),
                ..AttemptSummary::default()
            };
            self.store.settle(Settlement::attempted(
                claim,
                outcome.clone(),
                AttemptRecord { summary, ..AttemptRecord::default() },
                None,
            ));
        }
        self.store.enqueue(Batch::default()).await.unwrap();
    }

    pub async fn attempts(&self) -> Vec<AttemptRecord> {
        self.store.flush_log().await;
        self.store
            .attempts(AttemptQuery { queue: self.queue, before: i64::MAX, limit: 1000, only_failures: false })
            .await
            .unwrap()
    }

    async fn publish(&self, term: Term, held: bool) -> Result<()> {
        self.store.publish(Publication { term, queue: self.queue, generation: 2, held, destination: None }).await
    }

    async fn state(&self) -> QueueState {
        self.store.queue(self.queue).await.unwrap().state
    }
}

async fn any_bytes_come_back_as_they_went_in(kind: StoreKind) {
    let extensions = [("k\0".to_owned(), "v\0\n".to_owned())].into();
    let odd = Event {
        extensions,
        data: Vec::from_iter((0..=255).cycle().take(1 << 20)).into(),
        type_: "\0".into(),
        ..event("a\0b", Some("\0\n"))
    };
    let fixture = Fixture::new(kind).await;
    fixture.add([odd.clone()]).await;
    let mut fixture = fixture.reopen().await;
    let claims = fixture.claim(1).await;
    assert!(*claims[0].event == odd);
    fixture.settle_all(claims, Outcome::Retry(Duration::ZERO)).await;
    assert_eq!(fixture.claim(1).await[0].progress.history[0].error.as_deref(), Some("a\0b"));
    assert_eq!(fixture.attempts().await[0].summary.event_id, "a\0b");
}

async fn ids_are_remembered_for_a_day_within_their_scope(kind: StoreKind) {
    let fixture = Fixture::new(kind).await;
    assert_eq!(fixture.add(["1", "1", "01", "\u{0}1", "101"].map(|id| event(id, None))).await, 4);
    let fixture = fixture.reopen().await;
    assert_eq!(fixture.add([event("1", None), Event { source: "other".into(), ..event("1", None) }]).await, 1);
    assert_ne!(EventKey::new("ns", "s", "1"), EventKey::new("other", "s", "1"));
    sql(&fixture.address, "UPDATE seen SET at = at - 86400000001").await;
    assert_eq!(fixture.add([event("1", None)]).await, 1);
    assert_eq!(fixture.store.sweep_seen(i64::MIN).await, Ok(None));
    assert_eq!(sql(&fixture.address, "SELECT count(*) FROM seen").await, 1);
}

async fn subjects_go_one_at_a_time_and_limits_hold(kind: StoreKind) {
    let mut fixture = Fixture::new(kind).await;
    fixture
        .add(
            [("a1", Some("a")), ("a2", Some("a")), ("x", None), ("b1", Some("b")), ("y", None)]
                .map(|(id, subject)| event(id, subject)),
        )
        .await;
    fixture.add([event("a3", Some("a"))]).await;
    assert!(matches!(
        fixture.store.enqueue(fixture.batch((0..5).map(|n| event(&n.to_string(), None)))).await,
        Err(StoreError::Full(_))
    ));
    let mut first = fixture.claim_at(Pace { max_in_flight: 2, ..PACE }, 2).await;
    assert_eq!(ids(&first), ["a1", "x"]);
    let second = fixture.claim(2).await;
    assert_eq!(ids(&second), ["b1", "y"]);
    fixture.settle_all(second.into_iter().chain(first.pop()).collect(), Outcome::Delivered).await;
    assert!(fixture.store.gauges().await.unwrap().ages[&fixture.queue] > 0);

    fixture.settle_all(first, Outcome::Retry(Duration::from_millis(50))).await;
    for (id, outcome) in [
        ("a1", Outcome::GiveUp(FailureReason::Rejected, String::new())),
        ("a2", Outcome::Dropped),
        ("a3", Outcome::Delivered),
    ] {
        let claims = fixture.claim(1).await;
        assert_eq!(ids(&claims), [id]);
        fixture.settle_all(claims, outcome).await;
    }
    let state = fixture.state().await;
    assert_eq!([state.pending, state.succeeded, state.failed, state.dropped], [0, 4, 1, 1]);
}

async fn checkpoints_are_saved_with_their_events_or_not_at_all(kind: StoreKind) {
    let fixture = Fixture::new(kind).await;
    let (store, queue) = (&fixture.store, fixture.queue);
    let save = |count: usize, changes: &[(&str, Option<&'static str>)]| {
        let changes = changes.iter().map(|(name, state)| ((*name).to_owned(), state.map(Into::into))).collect();
        store.enqueue(Batch {
            checkpoints: Some(Checkpoints { queue, source: "s".into(), changes }),
            ..fixture.batch((0..count).map(|_| event(&unique(""), None)))
        })
    };
    save(1, &[("B", Some("1")), ("a", Some("1")), ("c", Some("1"))]).await.unwrap();
    save(1, &[("a", Some("2")), ("c", None)]).await.unwrap();
    save(9, &[("a", Some("3")), ("B", None)]).await.unwrap_err();
    let states = each(["B", "a", "c"], async |name| store.checkpoint_state(queue, "s", name).await.unwrap()).await;
    assert_eq!(states, [Some("1".into()), Some("2".into()), None]);
    assert_eq!(store.sources(queue).await.unwrap(), ["s"]);
    store.forget_source(store.begin_term().await.unwrap(), queue, "s").await.unwrap();
    assert_eq!(store.sources(queue).await.unwrap(), [""; 0]);
}

async fn an_old_term_and_a_stale_view_are_refused(kind: StoreKind) {
    let mut fixture = Fixture::new(kind).await;
    let store = fixture.store.clone();
    let (old, new) = (store.begin_term().await.unwrap(), store.begin_term().await.unwrap());
    assert_eq!(fixture.publish(old, false).await, Err(StoreError::Deposed));
    assert_eq!(
        store.enqueue(Batch { term: Some(old), ..fixture.batch([event("1", None)]) }).await,
        Err(StoreError::Deposed)
    );
    fixture.publish(new, true).await.unwrap();
    let Err(StoreError::Stale(version)) =
        store.enqueue(Batch { view: Some(0), ..fixture.batch([event("1", None)]) }).await
    else {
        panic!("not stale")
    };
    assert_eq!(
        store.enqueue(Batch { view: Some(version), ..fixture.batch([event("1", None)]) }).await.unwrap().accepted,
        1
    );
    fixture.claim(0).await;
    fixture.publish(new, false).await.unwrap();
    fixture.claim(1).await;
}

async fn a_letter_keeps_its_event_and_the_counters_add_up(kind: StoreKind) {
    let mut fixture = Fixture::new(kind).await;
    let (store, queue) = (fixture.store.clone(), fixture.queue);
    let term = store.begin_term().await.unwrap();
    fixture.add([event("1", None), event("2", None)]).await;
    let claims = fixture.claim(2).await;
    let delivery_id = claims[0].progress.id.clone();
    fixture.settle_all(claims, Outcome::GiveUp(FailureReason::Rejected, "no\0".into())).await;
    store.show_letters(term, vec![(queue, 1)]).await.unwrap();
    let letter = store.shown_letters(true, 0, 9).await.unwrap().remove(0);
    assert_eq!(
        (
            store.letter_named("other", "other", &letter.name).await.unwrap(),
            store.letter_event(&letter).await.unwrap().unwrap().id
        ),
        (None, "1".to_owned())
    );

    store
        .act_on_letters(
            term,
            vec![
                LetterRequest {
                    letter: letter.id,
                    action: LetterAction::Replay(Some(ReplayTarget { queue, ordered: true })),
                    value: "v".to_owned()
                };
                2
            ],
        )
        .await
        .unwrap();
    let replay = fixture.claim(1).await;
    assert_eq!((&replay[0].progress.id, replay[0].progress.attempts, replay[0].progress.retries), (&delivery_id, 1, 0));
    fixture.settle_all(replay, Outcome::Delivered).await;
    assert_eq!(store.letter_named("ns", "ns", &letter.name).await.unwrap().unwrap().phase, Phase::Resolved);

    store.request_bulk(term, queue, Bulk::Discard, "v", Default::default()).await.unwrap();
    while store.advance_bulk(term, queue, Bulk::Discard).await.unwrap() {}
    store.delete_letters(term, vec![letter.id]).await.unwrap();
    let after = store.queue(queue).await.unwrap();
    assert_eq!((after.bytes, after.resolved_bytes, after.state.letters), (0, 0, Default::default()));
    while store.erase(term, queue, true).await.unwrap() {}
    assert!(store.queues().await.unwrap().is_empty());
}

async fn old_attempts_expire(kind: StoreKind) {
    let mut fixture = Fixture::new(kind).await;
    for id in ["1", "2"] {
        fixture.add([event(id, None)]).await;
        let claims = fixture.claim(1).await;
        fixture.settle_all(claims, Outcome::Delivered).await;
    }
    sql(&fixture.address, "UPDATE attempts SET at = at - 3600000001 WHERE number = 1").await;
    assert_eq!(fixture.attempts().await.len(), 1);
    fixture.store.expire_attempts(&fixture.store.queue(fixture.queue).await.unwrap()).await.unwrap();
    assert_eq!(sql(&fixture.address, "SELECT count(*) FROM attempts").await, 1);
}

#[tokio::test]
async fn attempts_that_share_rows_are_read_in_pages_like_any() {
    let mut fixture = Fixture::new(StoreKind::Sqlite).await;
    let mut batch = fixture.batch((1..=300).map(|n| event(&n.to_string(), None)));
    for event in &mut batch.events {
        event.targets[0].max_backlog = 300;
    }
    fixture.store.enqueue(batch).await.unwrap();
    let claims = fixture.claim_at(Pace { max_in_flight: 300, ..PACE }, 300).await;
    // The writer is held up, so the outcomes make at most two groups.
    let blocker = rusqlite::Connection::open(&fixture.address).unwrap();
    until!(blocker.execute_batch("BEGIN IMMEDIATE").is_ok());
    for claim in claims {
        let summary = AttemptSummary { event_id: claim.event.id.clone(), status_code: Some(200), ..Default::default() };
        let record = AttemptRecord { summary, ..AttemptRecord::default() };
        fixture.store.settle(Settlement::attempted(claim, Outcome::Delivered, record, None));
    }
    drop(blocker);
    until!(fixture.state().await.pending == 0);
    assert!(sql(&fixture.address, "SELECT count(*) FROM attempts").await < 140);
    database::assert_counters_add_up(&fixture.address).await;
    for before in [301, 300, 200, 151, 8] {
        let query = AttemptQuery { queue: fixture.queue, before, limit: 7, only_failures: false };
        let page = fixture.store.attempts(query).await.unwrap();
        let found = Vec::from_iter(page.into_iter().map(|record| (record.id.unwrap(), record.summary.event_id)));
        assert_eq!(found, Vec::from_iter((before - 7..before).rev().map(|n| (n, n.to_string()))));
    }
}

async fn a_newer_schema_is_refused(kind: StoreKind) {
    let (site, operator) = Site::started_on(kind).await;
    operator.stop().await;
    sql(&site.store, "UPDATE meta SET number = 99 WHERE name = 'schema'").await;
    let mut refused = Operator::spawn(&site, &[], &[]);
    assert_eq!(refused.exit_code().await, Some(1));
    assert_has(refused.log(), "schema version 99, which is newer");
}

#[tokio::test]
async fn ids_that_came_under_load_are_remembered_through_rounds_failures_and_restarts() {
    let batch = |from: usize| {
        let shared = Arc::new(event("", None));
        let events =
            (from..from + 1000).map(|n| NewEvent::new(shared.clone(), Some(EventKey::new("ns", &n.to_string(), "id"))));
        Batch { events: events.collect(), ..Batch::default() }
    };
    let mut fixture = Fixture::new(StoreKind::Sqlite).await;
    for from in (0..400_000).step_by(1000) {
        if from == 100_000 {
            database::refuse_inserts(&fixture.address, "seen", true).await;
            fixture.store.enqueue(batch(from)).await.unwrap_err();
            database::refuse_inserts(&fixture.address, "seen", false).await;
        }
        assert_eq!(fixture.store.enqueue(batch(from)).await.unwrap().accepted, 1000);
    }
    assert!(sql(&fixture.address, "SELECT count(*) FROM seen_log").await < 300, "the log is trimmed");
    fixture = fixture.reopen().await;
    for from in (0..400_000).step_by(1000) {
        assert_eq!(fixture.store.enqueue(batch(from)).await.unwrap().duplicates, 1000, "from {from}");
    }
}
