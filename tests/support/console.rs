//! The real `hookyard console`, and a browser for it.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use super::operator::spawn_bound;
use super::script::feed;
use super::*;

pub struct Console {
    child: Child,
    pub link: String,
    pub http: reqwest::Client,
}

impl Console {
    pub fn start(arguments: &[&str], kubeconfig: &Path, variables: &[(&str, &str)]) -> Self {
        let mut command = Command::new(BINARY);
        command.arg("console").args(arguments).env("KUBECONFIG", kubeconfig).envs(variables.iter().copied());
        let mut child = spawn_bound(command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()));
        let link = BufReader::new(child.stdout.take().unwrap()).lines().next().expect("it prints its link").unwrap();
        Self { child, link, http: http_client(None) }
    }

    pub fn of(kubeconfig: &Path) -> Self {
        Self::start(&["--no-open"], kubeconfig, &[])
    }

    /// `127.0.0.1:port`.
    pub fn host(&self) -> &str {
        self.link.split('/').nth(2).unwrap()
    }

    pub async fn get(&self, path: &str) -> Answer {
        Answer::to(self.http.get(format!("{}{path}", self.link))).await
    }

    /// As from one of its own pages.
    pub async fn post(&self, path: &str, form: &[(&str, &str)]) -> Answer {
        let body = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(form).finish();
        Answer::to(self.http.post(format!("{}{path}", self.link)).header("sec-fetch-site", "same-origin").body(body))
            .await
    }

    /// Runs a function of tests/browser/scenarios.py, which can also post events and run kubectl as the administrator.
    pub async fn browse(&self, scenario: &str, site: &Site, operator: &Operator, more: Value) {
        let given = json!({
            "link": self.link, "namespace": site.namespace, "receiver": site.receiver.url(""), "operator": operator.url,
            "operator_pid": operator.pid(), "token": site.token, "programs": site.cluster.keeper.facts["programs"], "more": more,
        });
        let mut python =
            site.cluster.command(&format!("{ROOT}/tools/python"), &["tests/browser/scenarios.py", scenario]);
        feed(python.env("PYTHONPATH", "tools"), given.to_string()).await.ok();
    }
}

impl Drop for Console {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}
