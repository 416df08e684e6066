//! Steady posts under a seeded run of faults, with a ledger. `make test` runs it briefly, and `make soak` at length.

use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};

use parking_lot::Mutex;
use rand::RngExt;
use rand::seq::SliceRandom;
use tokio::time::sleep;

use super::database::{assert_counters_add_up, refuse_inserts, sql};
use super::ledger::{Key, Ledger};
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
    /// 0, or the receiver's fault.
    mood: AtomicU8,
    refusals: Mutex<usize>,
    stop: AtomicBool,
}

fn key(data: &Value) -> Key {
    (data["subject"].as_u64().unwrap(), data["n"].as_u64().unwrap())
}

impl Trial {
    pub async fn start(store: StoreKind) -> Self {
        let site = Site::private(store).await;
        let machine = Machine::new(&site);
        let operators = each(0..if store == StoreKind::Postgres { 2 } else { 1 }, |_| start(&site, &machine)).await;
        let endless = json!({"backoff": {"limit": 1000, "initial": "100ms", "factor": 1}});
        site.trigger("filler", json!({"timeout": "2s", "retry": endless})).await;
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
        site.receiver.script(move |request| {
            let mut data = request.json();
            if let Some(trigger) = request.target.strip_prefix("/wide/") {
                data["subject"] = trigger.parse().unwrap();
            }
            let key = key(&data);
            let mood = if key.0 == FILLER || dice.random_bool(0.4) { receiving.mood.load(Relaxed) } else { 0 };
            let reply = match mood {
                _ if key.0 < SUBJECTS && key.1 % POISON == POISON - 1 => Reply::status(400),
                _ if key.0 == FILLER && mood == VolumeFillsInAnOutage as u8 => Reply::status(503),
                _ if mood == ReceiverFlaps as u8 => Reply::status(503),
                _ if mood == ReceiverHangs as u8 => Reply::held(),
                _ if mood == ReceiverResets as u8 => Reply::hang_up(),
                _ => Reply::status(200),
            };
            let mut ledger = receiving.ledger.lock();
            ledger.arrivals.push((key, request.header("webhook-id").to_owned()));
            ledger.delivered.extend((reply.status == 200 && !reply.held).then_some(key));
            reply
        });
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

    async fn inflict(&mut self, fault: Fault, kills: bool) {
        let lasts = Duration::from_millis(self.random.random_range(300..1500));
        let (site, keeper) = (&self.site, self.site.cluster.keeper.clone());
        match fault {
            Kill => {
                for _ in 0..3 {
                    sleep(Duration::from_millis(self.random.random_range(0..500))).await;
                    let victim = self.random.random_range(0..self.operators.len());
                    self.replace(victim).await;
                }
            }
            KillWhileWritingDeadLetter => {
                // With its status refused, a FailedDelivery stays half written until the kill.
                site.refuse_writes(&["faileddeliveries/status"]).await;
                let half_written = |object: &Value| object["status"].is_null();
                self.collect_dead_letters().await;
                until!(
                    site.kube.list(&site.path("FailedDelivery", "")).await.iter().any(half_written),
                    "{}",
                    site.logs()
                );
                let leads = each(&self.operators, |operator| operator.metric("hookyard_leader", "")).await;
                self.replace(leads.iter().position(|leads| *leads == 1.0).unwrap_or(0)).await;
                self.site.refuse_writes(&[]).await;
            }
            ApiServerKilled | ApiServerSlow => {
                keeper.tell(if fault == ApiServerKilled { "kill" } else { "pause" }).await;
                sleep(lasts * 2).await;
                keeper.tell(if fault == ApiServerKilled { "start" } else { "resume" }).await;
            }
            ApiServerRefuses => {
                site.refuse_writes(&["faileddeliveries", "faileddeliveries/status", "events"]).await;
                sleep(lasts).await;
                site.refuse_writes(&[]).await;
            }
            WritesFail => {
                self.fail_writes(true).await;
                let before = *self.shared.refusals.lock();
                until!(*self.shared.refusals.lock() > before + 50);
                self.fail_writes(false).await;
            }
            VolumeFillsInAnOutage => self.fill_volume(kills).await,
            WideBatch => {
                self.post_wide_batch().await;
                sleep(lasts / 4).await;
                self.maybe_kill(kills).await;
            }
            ReceiverFlaps | ReceiverHangs | ReceiverResets | Edits => {
                self.shared.mood.store(if fault == Edits { ReceiverFlaps } else { fault } as u8, Relaxed);
                for step in 0..4 {
                    site.secret("keys", json!({"TOKEN": unique("token-")})).await;
                    if fault == Edits {
                        let spec = json!({"url": site.receiver.url(&unique("ledger/")), "suspend": step == 1, "filter": if step == 2 { "true &&" } else { "true" }});
                        site.kube.patch(&site.path("WebhookTrigger", "ledger"), json!({"spec": spec})).await;
                    }
                    sleep(lasts / 4).await;
                }
                self.shared.mood.store(0, Relaxed);
            }
        }
    }

    /// The volume stays as small as it is until the backlog has drained.
    async fn fill_volume(&mut self, kills: bool) {
        if !self.site.store.starts_with("postgres") {
            self.machine.set(Dial::AdmitsCapacity, self.random.random_range(0..2));
            self.machine.set(Dial::Capacity, machine::folder_bytes(&self.site.store).max(24 << 20) + (8 << 20));
        }
        self.shared.mood.store(VolumeFillsInAnOutage as u8, Relaxed);
        let mut accepted = Vec::new();
        loop {
            let n = self.number(1).start;
            let data = json!({"subject": FILLER, "n": n, "pad": "x".repeat(200_000)});
            let answer = self.operators[0].try_post("filler&subject=s", data).await;
            match answer.status {
                202 => accepted.push((FILLER, n)),
                _ if answer.body.contains("out of space") => break,
                status => assert_eq!(status, 503, "{}", answer.body),
            }
        }
        self.shared.ledger.lock().acknowledged.extend(&accepted);
        self.maybe_kill(kills).await;
        self.shared.mood.store(0, Relaxed);
        until!(accepted.iter().all(|key| self.shared.ledger.lock().delivered.contains(key)), "{}", self.site.logs());
        self.machine.set(Dial::Capacity, 0);
    }

    async fn post_wide_batch(&mut self) {
        let numbers = self.number(WIDE_EVENTS);
        let event = |n: u64| {
            let mut event = cloud_event("wide", &n.to_string(), json!({"n": n, "pad": "x".repeat(2000)}));
            event["subject"] = "s".into();
            event
        };
        let batch = Vec::from_iter(numbers.clone().map(event));
        until!(self.operators[0].try_batch(&batch).await.status == 202);
        let keys = WIDE.flat_map(|trigger| numbers.clone().map(move |n| (trigger, n)));
        self.shared.ledger.lock().acknowledged.extend(keys);
    }

    fn number(&mut self, count: u64) -> std::ops::Range<u64> {
        self.numbered += count;
        self.numbered - count..self.numbered
    }

    async fn maybe_kill(&mut self, kills: bool) {
        if kills && self.random.random_bool(0.7) {
            self.replace(0).await;
        }
    }

    async fn fail_writes(&self, full: bool) {
        match self.site.store.starts_with("postgres") {
            true => refuse_inserts(&self.site.store, "deliveries", full).await,
            false => self.operators[0].limit_file_size(full.then_some(64 << 10)),
        }
    }

    async fn replace(&mut self, victim: usize) {
        drop(self.operators.remove(victim));
        self.operators.insert(victim, start(&self.site, &self.machine).await);
        self.shared.apis.lock()[victim] = self.operators[victim].api.clone();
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
    println!(
        "{} acknowledged, {} requests, {} delivered, {} dead letters",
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
            && ledger.arrivals.len() > ledger.delivered.len() + ledger.dead.len()
    );
}
