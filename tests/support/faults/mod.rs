//! Steady posts under a seeded run of faults, with a ledger. `make test` runs it briefly, and `make soak` at length.

mod inflict;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use rand::RngExt;
use rand::seq::SliceRandom;
use tokio::time::sleep;

use super::database::{assert_counters_add_up, refuse_inserts, sql};
use super::ledger::{Alert, Key, Ledger};
use super::operator::{Api, cloud_event};
use super::site::name_of;
use super::*;

const SUBJECTS: u64 = 16;
/// The receiver always refuses one event in this many, so that dead letters are made all the time.
const POISON: u64 = 50;
/// In the ledger, the events that fill the store are one subject, and each trigger of the wide batches is another.
const FILLER: u64 = 100;
const WIDE: std::ops::Range<u64> = 200..240;
const WIDE_EVENTS: u64 = 60;
/// The subjects of the trigger that has a circuit breaker.
const GUARDED: std::ops::Range<u64> = 300..308;
const ALERTING_OBJECTS: u64 = 12;
/// With PostgreSQL this stands for the volume.
const POSTGRES_LIMIT: &str = "--max-store-bytes=24Mi";
/// Logs of the usual length would go on filling for a whole soak, which would look like a leak.
const SHORT_LOG: &str = "--attempt-log-limit=100";

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
enum Fault {
    Kill,
    KillWhileWritingDeadLetter,
    ApiServerKilled,
    ApiServerSlow,
    ApiServerRefuses,
    WritesFail,
    VolumeFillsInAnOutage,
    WideBatch,
    ReceiverFlaps,
    ReceiverHangs,
    ReceiverResets,
    ReceiverThrottles,
    OutageOpensCircuit,
    AlertsFlap,
    Edits,
}

use Fault::*;

/// What the operator holds after a round.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub memory_mib: f64,
    pub open_files: usize,
    pub store_mib: f64,
}

pub struct Trial {
    site: Site,
    machine: Machine,
    operators: Vec<Operator>,
    shared: Arc<Shared>,
    random: rand::rngs::StdRng,
    posters: Vec<tokio::task::JoinHandle<()>>,
    /// How many events the faults themselves have posted.
    numbered: u64,
}

#[derive(Default)]
struct Shared {
    ledger: Mutex<Ledger>,
    apis: Mutex<Vec<Api>>,
    /// The receiver's fault.
    mood: Mutex<Option<Fault>>,
    refusals: Mutex<usize>,
    stop: AtomicBool,
}

fn key(data: &Value) -> Key {
    (data["subject"].as_u64().unwrap(), data["n"].as_u64().unwrap())
}

impl Shared {
    /// Most of the receiver's faults touch only the requests that are `unlucky`.
    fn answer(&self, request: &Received, unlucky: bool) -> Reply {
        let (mood, mut data, id) = (*self.mood.lock(), request.json(), request.header("webhook-id").to_owned());
        if let Some(trigger) = request.target.strip_prefix("/wide/") {
            data["subject"] = trigger.parse().unwrap();
        }
        let reply = match (mood, request.route()) {
            (_, "ledger") if key(&data).1 % POISON == POISON - 1 => Reply::status(400),
            (Some(VolumeFillsInAnOutage), "filler") | (Some(OutageOpensCircuit), "guarded") => Reply::status(503),
            (Some(ReceiverThrottles), _) => Reply::status(429).with("retry-after", 1),
            (Some(ReceiverFlaps), _) if unlucky => Reply::status(503),
            (Some(ReceiverHangs), _) if unlucky => Reply::held(),
            (Some(ReceiverResets), _) if unlucky => Reply::hang_up(),
            _ => Reply::status(200),
        };
        let (mut ledger, delivered) = (self.ledger.lock(), reply.status == 200 && !reply.held);
        if request.route() != "alerts" {
            ledger.arrivals.push((key(&data), id));
            ledger.delivered.extend(delivered.then(|| key(&data)));
        } else if delivered {
            let alert = ledger.alerts.entry(name_of(&data["object"]).to_owned()).or_default();
            alert.messages.push((data["operation"] == "Firing", id));
        }
        reply
    }
}

impl Trial {
    pub async fn start(store: StoreKind) -> Self {
        let site = Site::private(store).await;
        let machine = Machine::new(&site);
        let operators = each(0..if store == StoreKind::Postgres { 2 } else { 1 }, |_| start(&site, &machine)).await;
        let endless = json!({"backoff": {"limit": 1000, "initial": "100ms", "factor": 1}});
        site.trigger("filler", json!({"timeout": "2s", "retry": endless})).await;
        let breaker = json!({"circuitBreaker": {"failures": 5, "maxWait": "1s"}});
        site.trigger("guarded", json!({"timeout": "1s", "retry": endless, "delivery": breaker})).await;
        let alert =
            json!({"when": "object.?data.?value.orValue('') == 'bad'", "for": "100ms", "keepFiringFor": "50ms"});
        let resources = json!([{"apiVersion": "v1", "kind": "ConfigMap"}]);
        site.trigger("alerts", json!({"timeout": "1s", "retry": endless, "resources": resources, "alert": alert}))
            .await;
        let wide = |n: usize| {
            let url = site.receiver.url(&format!("wide/{}", WIDE.start + n as u64));
            json!({"url": url, "eventTypes": ["wide"], "timeout": "1s", "retry": endless})
        };
        site.triggers(&operators[0], "wide", WIDE.count(), wide).await;
        site.secret("keys", json!({"TOKEN": "token-0"})).await;
        let policy = json!({"schedule": ["20ms", "100ms", "300ms"]});
        let headers = json!({"X-Token": "{{ secret \"TOKEN\" }}"});
        site.trigger(
            "ledger",
            json!({"timeout": "1s", "retry": policy, "secretRefs": [{"name": "keys"}], "headers": headers}),
        )
        .await;

        let shared = Arc::<Shared>::default();
        *shared.apis.lock() = operators.iter().map(|operator| operator.api.clone()).collect();
        let (receiving, mut dice) = (shared.clone(), seeded());
        site.receiver.script(move |request| receiving.answer(request, dice.random_bool(0.4)));
        let posters = (0..SUBJECTS).map(|subject| tokio::spawn(post(shared.clone(), subject))).collect();
        Self { site, machine, operators, shared, random: seeded(), posters, numbered: 0 }
    }

    /// Every fault once, in a random order. Without `kills` the processes live on, so that a leak would show.
    pub async fn round(&mut self, kills: bool) -> Sample {
        let mut faults = <Fault as clap::ValueEnum>::value_variants().to_vec();
        faults.shuffle(&mut self.random);
        for fault in faults.into_iter().filter(|fault| kills || ![Kill, KillWhileWritingDeadLetter].contains(fault)) {
            self.inflict(fault, kills).await;
            let before = self.shared.ledger.lock().acknowledged.len();
            until!(
                self.shared.ledger.lock().acknowledged.len() > before + 50,
                "no recovery from {fault:?}\n{}",
                self.site.logs()
            );
        }
        self.collect_dead_letters().await;
        self.site.receiver.forget();
        assert!(self.operators.iter_mut().all(Operator::is_running), "{}", self.site.logs());
        if self.site.store.starts_with("postgres") {
            // Autovacuum comes once a minute, so the size would otherwise tell only how many rounds ago that was.
            sql(&self.site.store, "VACUUM").await;
        }
        let (operator, store_bytes) =
            (&self.operators[0], self.operators[0].metric("hookyard_store_size_bytes", "").await);
        Sample { memory_mib: operator.memory("VmRSS"), open_files: operator.open_files(), store_mib: store_bytes / MIB }
    }

    /// Enters FailedDeliveries in the ledger and deletes them, as someone on call would.
    async fn collect_dead_letters(&self) {
        let mut objects = self.site.kube.list(&self.site.path("FailedDelivery", "")).await;
        objects.retain(|object| object["status"]["phase"] == "Pending");
        for object in &objects {
            let data = serde_json::from_str(text(&object["spec"]["event"]["data"])).unwrap();
            self.shared.ledger.lock().dead.entry(key(&data)).or_default().insert(name_of(object).to_owned());
        }
        each(&objects, async |object| self.site.kube.delete(&self.site.path("FailedDelivery", name_of(object))).await)
            .await;
    }

    /// Stops posting, waits until the store is empty, and returns the ledger.
    pub async fn finish(mut self) -> Ledger {
        self.shared.stop.store(true, Relaxed);
        futures::future::try_join_all(std::mem::take(&mut self.posters)).await.unwrap();
        let told = || self.shared.ledger.lock().alerts.values().all(Alert::is_told);
        until!(told(), "{:?}\n{}", self.shared.ledger.lock().audit(), self.site.logs());
        let left = "SELECT (SELECT count(*) FROM deliveries) + (SELECT count(*) FROM parcels) + (SELECT count(*) FROM letters)";
        until!(
            {
                self.collect_dead_letters().await;
                sql(&self.site.store, left).await == 0
            },
            "{}",
            self.site.logs()
        );
        assert_counters_add_up(&self.site.store).await;
        if !self.site.store.starts_with("postgres") {
            assert_eq!(
                sql(&self.site.store, "SELECT count(*) FROM pragma_integrity_check WHERE integrity_check <> 'ok'")
                    .await,
                0
            );
        }
        std::mem::take(&mut self.shared.ledger.lock())
    }
}

async fn start(site: &Site, machine: &Machine) -> Operator {
    let is_postgres = site.store.starts_with("postgres");
    machine.operator(site, if is_postgres { &[SHORT_LOG, POSTGRES_LIMIT] } else { &[SHORT_LOG] }).await
}

async fn post(shared: Arc<Shared>, subject: u64) {
    for n in (0..).take_while(|_| !shared.stop.load(Relaxed)) {
        let api = Some(shared.apis.lock().clone()).map(|mut apis| apis.swap_remove(n as usize % apis.len())).unwrap();
        match api
            .try_post(&format!("ledger&subject={subject}"), json!({"subject": subject, "n": n, "pad": "x".repeat(900)}))
            .await
            .status
        {
            202 => drop(shared.ledger.lock().acknowledged.insert((subject, n))),
            503 => *shared.refusals.lock() += 1,
            other => assert_eq!(other, 0, "a good post may be put off, and never refused"),
        }
        sleep(Duration::from_millis(50)).await;
    }
}

/// Fails on any broken promise, and on a run too thin to show one.
pub fn judge(ledger: &Ledger) {
    let findings = ledger.audit();
    let messages: usize = ledger.alerts.values().map(|alert| alert.messages.len()).sum();
    println!(
        "{} acknowledged, {} requests, {} delivered, {} dead letters, {messages} alerts' messages",
        ledger.acknowledged.len(),
        ledger.arrivals.len(),
        ledger.delivered.len(),
        ledger.dead.len()
    );
    assert!(
        findings.is_empty(),
        "{} broken promises, among them {:#?}",
        findings.len(),
        &findings[..findings.len().min(5)]
    );
    assert!(
        ledger.acknowledged.len() > 500
            && !ledger.dead.is_empty()
            && messages > 0
            && ledger.arrivals.len() > ledger.delivered.len() + ledger.dead.len()
    );
}
