//! The real binary as a process, and a client of its API.

use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use super::*;

pub struct Operator {
    child: Child,
    log: PathBuf,
    pub api: Api,
}

#[derive(Clone)]
pub struct Api {
    pub http: reqwest::Client,
    pub url: String,
    pub namespace: String,
    pub token: String,
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: http::HeaderMap,
    pub body: String,
}

impl Answer {
    /// The status is 0 if there was no answer.
    pub async fn to(request: reqwest::RequestBuilder) -> Self {
        let read = async {
            let response = request.send().await?;
            Ok(Self {
                status: response.status().as_u16(),
                headers: response.headers().clone(),
                body: response.text().await?,
            })
        };
        read.await.unwrap_or_else(|error: reqwest::Error| Self {
            status: 0,
            headers: Default::default(),
            body: format!("{error:?}"),
        })
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("{self:?}"))
    }

    #[track_caller]
    pub fn accepted(self) -> Value {
        assert_eq!(self.status, 202, "{}", self.body);
        self.json()
    }

    #[track_caller]
    pub fn refused(self, status: u16, cause: &str) {
        assert_eq!(self.status, status, "{}", self.body);
        assert_eq!(self.headers["content-type"], "application/problem+json");
        assert_eq!(self.json()["status"], status);
        assert_eq!(self.headers.contains_key("retry-after"), [429, 503].contains(&status));
        assert_has(text(&self.json()["detail"]), cause);
    }
}

/// The URL that an operator's log says it listens on.
pub fn url_in(log: &str) -> Option<String> {
    Some(format!("http://127.0.0.1:{}", log.split_once("127.0.0.1:")?.1.split_once(|c: char| !c.is_ascii_digit())?.0))
}

impl Api {
    pub fn new(site: &Site, url: String) -> Self {
        Self { http: http_client(None), url, namespace: site.namespace.clone(), token: site.token.clone() }
    }

    /// A post with no body and no token yet.
    pub fn bare(&self, query: &str) -> reqwest::RequestBuilder {
        self.http.post(format!("{}/v1/namespaces/{}/events?{query}", self.url, self.namespace))
    }

    pub fn request(&self, query: &str, content_type: &str) -> reqwest::RequestBuilder {
        self.bare(query).bearer_auth(&self.token).header("content-type", content_type)
    }

    /// `type_` may go on with further parameters, such as `&subject=a`.
    pub async fn try_post(&self, type_: &str, data: impl ToString) -> Answer {
        Answer::to(self.request(&format!("type={type_}"), "application/json").body(data.to_string())).await
    }

    pub async fn post(&self, type_: &str, data: impl ToString) -> Value {
        self.try_post(type_, data).await.accepted()
    }

    pub async fn try_batch(&self, events: &[Value]) -> Answer {
        Answer::to(self.request("", "application/cloudevents-batch+json").body(json!(events).to_string())).await
    }

    /// Posts events whose data is `{"n": …}`, in batches.
    pub async fn post_many(&self, type_: &str, numbers: std::ops::Range<usize>) {
        for some in Vec::from_iter(numbers).chunks(500) {
            self.try_batch(&Vec::from_iter(some.iter().map(|n| cloud_event(type_, &n.to_string(), json!({"n": n})))))
                .await
                .accepted();
        }
    }

    pub async fn get(&self, path: &str) -> Answer {
        Answer::to(self.http.get(format!("{}{path}", self.url)).bearer_auth(&self.token)).await
    }

    pub async fn attempts(&self, trigger: &str, rest: &str) -> Answer {
        self.get(&format!("/v1/namespaces/{}/triggers/{trigger}/attempts{rest}", self.namespace)).await
    }

    /// The sum of the series whose lines start with `prefix` and contain `label`.
    pub async fn metric(&self, prefix: &str, label: &str) -> f64 {
        let metrics = self.get("/metrics").await.body;
        metrics
            .lines()
            .filter(|line| line.starts_with(prefix) && line.contains(label))
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }
}

pub fn cloud_event(type_: &str, id: &str, data: Value) -> Value {
    json!({"specversion": "1.0", "source": type_, "type": type_, "id": id, "data": data})
}

impl std::ops::Deref for Operator {
    type Target = Api;

    fn deref(&self) -> &Api {
        &self.api
    }
}

impl Operator {
    /// Its settings are variables, so that `arguments` override them.
    pub fn spawn(site: &Site, arguments: &[&str], variables: &[(&str, &str)]) -> Self {
        Self::spawn_binary(BINARY, site, arguments, variables)
    }

    pub fn spawn_binary(binary: &str, site: &Site, arguments: &[&str], variables: &[(&str, &str)]) -> Self {
        let log = site.folder.path().join(unique("operator-") + ".log");
        let mut command = Command::new(binary);
        command
            .arg("run")
            .args(arguments)
            .current_dir(site.folder.path())
            .env_clear()
            .env("KUBECONFIG", site.kubeconfig(site.cluster.port));
        let settings = [
            ("LISTEN", "127.0.0.1:0"),
            ("EGRESS_ALLOW", "127.0.0.0/8,::1"),
            ("STORE", &site.store),
            ("NAMESPACE", &site.namespace),
            ("INSTANCE", &site.instance),
            ("WATCH_NAMESPACES", &site.watched.join(",")),
        ];
        command.envs(settings.map(|(name, value)| (format!("HOOKYARD_{name}"), value))).envs(variables.iter().copied());
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(std::fs::File::create(&log).unwrap());
        Self { child: spawn_bound(&mut command), log, api: Api::new(site, String::new()) }
    }

    pub async fn listening(mut self) -> Self {
        until!(url_in(&self.log()).is_some() || !self.is_running());
        self.api.url = url_in(&self.log()).unwrap_or_else(|| panic!("{}", self.log()));
        self
    }

    pub async fn ready(self) -> Self {
        let mut operator = self.listening().await;
        until!(operator.get("/readyz").await.status == 200 || !operator.is_running(), "{}", operator.log());
        assert!(operator.is_running(), "{}", operator.log());
        operator
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn pid(&self) -> i32 {
        self.child.id() as i32
    }

    pub fn signal(&self, signal: i32) {
        assert_eq!(unsafe { libc::kill(self.pid(), signal) }, 0);
    }

    pub async fn exit_code(&mut self) -> Option<i32> {
        until!(!self.is_running(), "{}", self.log());
        self.child.wait().unwrap().code()
    }

    /// SIGTERM. Dropping it is SIGKILL.
    pub async fn stop(mut self) {
        self.signal(libc::SIGTERM);
        assert_eq!(self.exit_code().await, Some(0), "{}", self.log());
    }

    /// Makes every write to a file fail past this size, as a full disk would.
    pub fn limit_file_size(&self, bytes: Option<u64>) {
        let limit = libc::rlimit { rlim_cur: bytes.unwrap_or(libc::RLIM_INFINITY), rlim_max: libc::RLIM_INFINITY };
        assert_eq!(unsafe { libc::prlimit(self.pid(), libc::RLIMIT_FSIZE, &limit, std::ptr::null_mut()) }, 0);
    }

    /// `VmRSS` or `VmHWM`, in MiB.
    pub fn memory(&self, field: &str) -> f64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        status
            .lines()
            .find(|line| line.starts_with(field))
            .unwrap()
            .split_whitespace()
            .nth(1)
            .unwrap()
            .parse::<f64>()
            .unwrap()
            / 1024.0
    }

    /// Bytes so far: `wchar` is what it has passed to the kernel, and `write_bytes` what it has caused a disk to be given.
    pub fn written(&self, field: &str) -> f64 {
        let io = std::fs::read_to_string(format!("/proc/{}/io", self.pid())).unwrap();
        io.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(": ")).unwrap().parse().unwrap()
    }

    pub fn open_files(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/fd", self.pid())).unwrap().count()
    }

    pub fn cpu_time(&self) -> Duration {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.pid())).unwrap();
        Duration::from_millis(
            stat.rsplit(") ")
                .next()
                .unwrap()
                .split(' ')
                .skip(11)
                .take(2)
                .map(|ticks| ticks.parse::<u64>().unwrap() * 10)
                .sum(),
        )
    }
}

impl Drop for Operator {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
        // The log is about to be deleted with its site.
        if let (true, Ok(log)) = (std::thread::panicking(), std::fs::read_to_string(&self.log)) {
            let lines = Vec::from_iter(log.lines());
            eprintln!("The operator's log ends:\n{}", lines[lines.len().saturating_sub(20)..].join("\n"));
        }
    }
}

/// Spawns a process that dies with this thread, and that takes a file size limit as an error and not as a signal.
pub fn spawn_bound(command: &mut Command) -> Child {
    let bind = || {
        unsafe { (libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL), libc::signal(libc::SIGXFSZ, libc::SIG_IGN)) };
        Ok(())
    };
    unsafe { std::os::unix::process::CommandExt::pre_exec(command, bind) }.spawn().unwrap()
}
