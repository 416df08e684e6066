//! What each fault does.

use super::*;

impl Trial {
    pub(super) async fn inflict(&mut self, fault: Fault, kills: bool) {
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
            ReceiverThrottles => self.hold_back(fault, "hookyard_trigger_paused", kills).await,
            OutageOpensCircuit => self.hold_back(fault, "hookyard_circuit_open", kills).await,
            AlertsFlap => self.flap_alerts(lasts, kills).await,
            WideBatch => {
                self.post_wide_batch().await;
                sleep(lasts / 4).await;
                self.maybe_kill(kills).await;
            }
            ReceiverFlaps | ReceiverHangs | ReceiverResets | Edits => {
                *self.shared.mood.lock() = Some(if fault == Edits { ReceiverFlaps } else { fault });
                for step in 0..4 {
                    site.secret("keys", json!({"TOKEN": unique("token-")})).await;
                    if fault == Edits {
                        let spec = json!({"url": site.receiver.url(&unique("ledger/")), "suspend": step == 1, "filter": if step == 2 { "true &&" } else { "true" }});
                        site.kube.patch(&site.path("WebhookTrigger", "ledger"), json!({"spec": spec})).await;
                    }
                    sleep(lasts / 4).await;
                }
                *self.shared.mood.lock() = None;
            }
        }
    }

    /// The volume stays as small as it is until the backlog has drained.
    async fn fill_volume(&mut self, kills: bool) {
        if !self.site.store.starts_with("postgres") {
            self.machine.set(Dial::AdmitsCapacity, self.random.random_range(0..2));
            self.machine.set(Dial::Capacity, machine::folder_bytes(&self.site.store).max(24 << 20) + (8 << 20));
        }
        *self.shared.mood.lock() = Some(VolumeFillsInAnOutage);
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
        *self.shared.mood.lock() = None;
        until!(accepted.iter().all(|key| self.shared.ledger.lock().delivered.contains(key)), "{}", self.site.logs());
        self.machine.set(Dial::Capacity, 0);
    }

    /// The receiver refuses until `metric` shows that the guarded trigger waits. Afterwards its backlog must flow unaided.
    async fn hold_back(&mut self, fault: Fault, metric: &str, kills: bool) {
        *self.shared.mood.lock() = Some(fault);
        let numbers = self.number(5);
        let keys = Vec::from_iter(GUARDED.flat_map(|subject| numbers.clone().map(move |n| (subject, n))));
        let batch = Vec::from_iter(keys.iter().map(|(subject, n)| {
            let mut event = cloud_event("guarded", &format!("{subject}-{n}"), json!({"subject": subject, "n": n}));
            event["subject"] = subject.to_string().into();
            event
        }));
        until!(self.operators[0].try_batch(&batch).await.status == 202);
        self.shared.ledger.lock().acknowledged.extend(&keys);
        until!(self.operators[0].metric(metric, "guarded").await == 1.0, "{}", self.site.logs());
        self.maybe_kill(kills).await;
        *self.shared.mood.lock() = None;
        until!(keys.iter().all(|key| self.shared.ledger.lock().delivered.contains(key)), "{}", self.site.logs());
    }

    /// It ends with timers running, which the next fault meets.
    async fn flap_alerts(&mut self, lasts: Duration, kills: bool) {
        for step in 0..40 {
            sleep(lasts / 40).await;
            let name = format!("c-{}", self.random.random_range(0..ALERTING_OBJECTS));
            let broken = self.random.random_bool(0.5);
            self.site.config_map(&name, if broken { "bad" } else { "good" }).await;
            self.shared.ledger.lock().alerts.entry(name).or_default().broken = broken;
            self.maybe_kill(kills && step == 20).await;
        }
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
}
